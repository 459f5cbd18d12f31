"""Options that several commands share."""

import ast
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.parts import Structure

Folder = Annotated[Path, Option("--output", "-o", help="The folder for the results.")]
SizeFactor = Annotated[float, Option(help="Scales the element sizes of a .geo mesh.")]
LocalCorrection = Annotated[
    bool, Option(help="Correct each node from its neighbourhood: more accurate, and slower.")
]
Seed = Annotated[int, Option(min=0, help="Seeds all random choices.")]


def bounds_of(texts: list[str] | None, side: Any) -> Any:
    """``bounds`` from each ``--bounds [NAME=]LOW,HIGH``. An end may be empty."""
    structure, pairs = Structure.of(side), {}
    names = [""] if structure.kind == "single" else list(map(str, structure.names))
    for text in texts or []:
        name, _, ends = text.rpartition("=")
        if name not in names or name in pairs:
            form = "LOW,HIGH" if names == [""] else f"NAME=LOW,HIGH, for any of {', '.join(names)}"
            raise InputError(f"--bounds cannot take {text!r}. Give it once as {form}.")
        try:
            low, high = ends.split(",")
            pairs[name] = float(low or "-inf"), float(high or "inf")
        except ValueError:
            raise InputError(f"--bounds takes LOW,HIGH, such as 0,1, not {ends!r}.") from None
    return structure.join(map(pairs.get, names)) if pairs else None


def keyword_arguments(
    settings: list[str] | None, target: Callable, given: dict[str, Any]
) -> dict[str, Any]:
    """``given``, and each ``--set NAME=VALUE``, checked against what ``target`` takes."""
    arguments = dict(given)
    seen = set()
    for setting in settings or []:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        try:
            value = math.inf if text == "inf" else ast.literal_eval(text)
        except (ValueError, SyntaxError):
            value = text
        if (name := name.replace("-", "_")) in seen:
            raise InputError(f"--set gives {name} twice. Give it once.")
        seen.add(name)
        arguments[name] = value
    signature = inspect.signature(target)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        known = ", ".join(name for name in signature.parameters if name != "comm")
        raise InputError(
            f"{target.__qualname__} {error}. It takes: {known or 'nothing'}."
        ) from None
    return arguments
