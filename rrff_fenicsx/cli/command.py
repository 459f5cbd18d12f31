"""What all commands have in common: nothing given is dropped, and advice names their flags."""

from typing import Any

from typer.core import TyperCommand

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.advice import advice_as_flags
from rrff_fenicsx.parallel.threads import blas_threads


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse an option that is given twice, of which the parser would keep the last."""
        given = self.make_parser(ctx).parse_args(args=list(args))[2]
        for option in given:
            if given.count(option) > 1 and not option.multiple:
                raise InputError(
                    f"{option.opts[0]} is given {given.count(option)} times. Give it once."
                )
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        flags = [flag for p in self.params for flag in (*p.opts, *p.secondary_opts)]
        with advice_as_flags(flags), blas_threads():
            return super().invoke(ctx)
