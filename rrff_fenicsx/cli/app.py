"""The table of commands."""

from typing import Annotated

import typer

from rrff_fenicsx import __version__
from rrff_fenicsx.cli.command import Command
from rrff_fenicsx.cli.demo import demo
from rrff_fenicsx.cli.explore import explore
from rrff_fenicsx.cli.generate import generate
from rrff_fenicsx.cli.model_commands import calibrate, evaluate, fit, info
from rrff_fenicsx.cli.predict import predict
from rrff_fenicsx.cli.report import report
from rrff_fenicsx.cli.reproduce import reproduce

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    demo,
    generate,
    fit,
    calibrate,
    evaluate,
    report,
    explore,
    predict,
    info,
    reproduce,
):
    app.command(cls=Command)(command)


@app.command()
def run() -> None:
    """Run a DOLFINx program unedited, and answer its solves sooner."""
    # Only for the list of commands: main() takes this one before the others are imported.


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rrff-fenicsx {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Surrogate models for FEniCSx. All commands but explore also run under mpirun."""
