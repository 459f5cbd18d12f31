"""One field of one file, as steps that are read one at a time, and the choice of that field."""

import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.fields.sites import Sites

_COMPLEX_PAIRS = (("real_(.+)", "imag_{}"), ("(.+)_real", "{}_imag"))


class Label(NamedTuple):
    """How a file shows a field: its name, its numbers a site, and their names if it has any."""

    name: str
    width: int
    components: tuple[str, ...] = ()


class Frame(NamedTuple):
    """One step's values, with a row for each site.

    Attributes:
        padding: How the file fills vectors up to 3 numbers and tensors up to 9: "dolfinx" or
            "corner" (see ``padding``), or None if the values have their true shape.
        label: If it is one array of a mesh file.
        apart: If pieces were joined at their common nodes, gives the frame with them left apart.
        jumps: Whether the pieces have different values at those nodes.
    """

    sites: Sites
    values: np.ndarray
    padding: str | None = None
    label: Label | None = None
    apart: Callable[[], "Frame"] | None = None
    jumps: bool = False


class Step(NamedTuple):
    """One step's time, if it has one, and the way to read it."""

    time: float | None
    read: Callable[[], Frame]


def chosen_arrays(
    names: Collection[str], path: Path, key: str | None, role: str
) -> list[list[str]]:
    """The arrays that ``key`` asks for: for each, its name, or those of its two complex parts."""
    fields = {name: [name] for name in names}
    for name in names:
        for real, imaginary in _COMPLEX_PAIRS:
            match = re.fullmatch(real, name)
            if match and match[1] not in names and imaginary.format(match[1]) in fields:
                fields[match[1]] = fields.pop(name) + fields.pop(imaginary.format(match[1]))
    if not fields:
        raise InputError(f"{path} holds a mesh and no functions. To use that mesh, pass --mesh.")
    if key is None and len(fields) == 1:
        return list(fields.values())
    known = {name: [name] for name in names} | fields
    wanted = [key] if key in known else [item.strip() for item in (key or "").split(",")]
    if key is None or not all(name in known for name in wanted):
        problem = "several functions" if key is None else f"no function called {key!r}"
        raise InputError(
            f"{path} has {problem}. Name one of {', '.join(fields)} with --{role} FILE:KEY."
        )
    return [known[name] for name in wanted if name is not None]


def joined(parts: list[list[Frame]], path: Path) -> Frame:
    """The frames of ``chosen_arrays`` as one, with the arrays as its components."""
    first = parts[0][0]
    if any(frame.sites.digest != first.sites.digest for part in parts for frame in part):
        raise InputError(f"The arrays chosen from {path} are not on the same nodes or cells.")
    if any(frame.values.shape != part[0].values.shape for part in parts for frame in part):
        raise InputError(f"The real and imaginary parts in {path} differ in their shape.")
    arrays = [p[0].values + 1j * p[1].values if len(p) > 1 else p[0].values for p in parts]
    frame = first._replace(values=arrays[0])
    if len(arrays) > 1:
        frame = Frame(first.sites, np.hstack([array.reshape(len(array), -1) for array in arrays]))
    elif first.label is not None and len(parts[0]) > 1:
        name = first.label.name
        whole = name[5:] if name.startswith("real_") else name.removesuffix("_real")
        frame = frame._replace(label=first.label._replace(name=whole))
    if first.apart is None:
        return frame

    def apart() -> Frame:
        return joined([[own.apart() if own.apart else own for own in part] for part in parts], path)

    return frame._replace(apart=apart, jumps=any(own.jumps for part in parts for own in part))


def held(sites: Sites, values: np.ndarray, time: float | None = None) -> Step:
    """A step that is in memory already."""
    return Step(time, partial(Frame, sites, values))
