"""Words the advice in errors and warnings for the call that the user made: Python or a command."""

import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from rrff_fenicsx.errors import InputError

_WORDS = "first|last|c|fortran|point|comma|symmetric|full|even|own|grid"
_FLAG = re.compile(
    rf"(?<![\w-])--(no-)?([a-z][a-z-]*[a-z])(?: ({_WORDS}|\S*(?:FILE|:)\S*[^\s.,])\b)?"
)
_SWITCHES = ("parameters", "header", "varying_mesh")
_ARGUMENT = re.compile(r"\b([a-z_]+)=(True|False)?(?=[\s.,;]|$)")


def advice_as_arguments() -> AbstractContextManager[None]:
    """Within the block, ``--samples-axis first`` becomes ``samples_axis='first'``."""

    def argument(flag: re.Match[str]) -> str:
        name = flag[2].replace("-", "_")
        if name in _SWITCHES:
            return f"{name}={not flag[1]}" + (f" {flag[3]}" if flag[3] else "")
        return f"{name}={flag[3]!r}" if flag[3] else f"{name}="

    return _reworded(lambda text: _FLAG.sub(argument, text))


def advice_as_flags(flags: Collection[str]) -> AbstractContextManager[None]:
    """Within the block, ``groups=`` becomes ``--groups``, if that is one of the flags."""

    def flag(argument: re.Match[str]) -> str:
        name = f"--{'no-' * (argument[2] == 'False')}{argument[1].replace('_', '-')}"
        return name if name in flags else argument[0]

    return _reworded(lambda text: _ARGUMENT.sub(flag, text))


@contextmanager
def _reworded(reword: Callable[[str], str]) -> Iterator[None]:
    show = warnings.showwarning

    def show_reworded(message: Warning | str, category: type[Warning], *place: Any) -> None:
        show(category(reword(str(message))), category, *place)

    warnings.showwarning = show_reworded  # type: ignore[assignment]
    try:
        yield
    except (InputError, MemoryError) as error:
        if type(error) is MemoryError or isinstance(error, InputError):
            error.args = (reword(str(error)),)
        raise
    finally:
        warnings.showwarning = show
