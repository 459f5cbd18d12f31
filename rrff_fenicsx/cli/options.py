"""Options that several commands share."""

import ast
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.samples import array_source
from rrff_fenicsx.io.tables import spelled_numbers

Folder = Annotated[Path, Option("--output", "-o", help="The folder for the results.")]
SizeFactor = Annotated[float, Option(help="Scales the element sizes of a .geo mesh.")]
LocalCorrection = Annotated[
    bool, Option(help="Correct each node from its neighbourhood: more accurate, and slower.")
]
Seed = Annotated[int, Option(min=0, help="Seeds all random choices.")]


def _reading(description: str, *names: str) -> object:
    return Option(*names, help=description, rich_help_panel="Other programs' files")


Inputs = Annotated[str | None, _reading("The inputs, as FILE or FILE:KEY.")]
Outputs = Annotated[str | None, _reading("The outputs, as FILE or FILE:KEY.")]
Points = Annotated[str | None, _reading("Where the values are: FILE, FILE:KEY or 'grid'.")]
InputPoints = Annotated[str | None, _reading("As --points, for the inputs alone.")]
OutputPoints = Annotated[str | None, _reading("As --points, for the outputs alone.")]
Mesh = Annotated[str | None, _reading("The mesh that the values are on.")]
Parameters = Annotated[bool, _reading("The inputs are rows of numbers.", "--parameters")]
SamplesAxis = Annotated[Literal["first", "last"] | None, _reading("The axis that counts samples.")]
GridOrder = Annotated[array_source.GridOrder | None, _reading("How a grid was flattened.")]
Decimal = Annotated[spelled_numbers.Decimal | None, _reading("The decimal mark of a text file.")]
Header = Annotated[bool | None, _reading("Whether a text file's first row is a header.")]


def keyword_arguments(
    settings: list[str] | None, target: Callable, given: dict[str, Any]
) -> dict[str, Any]:
    """``given``, and each ``--set NAME=VALUE``, checked against what ``target`` takes."""
    arguments = dict(given)
    for setting in settings or []:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        try:
            value = math.inf if text == "inf" else ast.literal_eval(text)
        except (ValueError, SyntaxError):
            value = text
        arguments[name.replace("-", "_")] = value
    signature = inspect.signature(target)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        known = ", ".join(name for name in signature.parameters if name != "comm")
        raise InputError(
            f"{target.__qualname__} {error}. It takes: {known or 'nothing'}."
        ) from None
    return arguments
