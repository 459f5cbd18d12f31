"""Finds and reads the coordinates that go with an array of samples."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays.array_files import ArrayFile

_WORDS = r"points|pts|coordinates|coords|nodes|vertices|positions|locations|grid|xyz|xy"
_POINTS_KEY = re.compile(rf"(?:(.+)[_ -])?(?:{_WORDS})(?:\d*|[_ -](.+))")
_AXIS_KEY = re.compile(r"(?:(?:grid|coords?)[_ -]?)?([xyz])(?:[_ -]?(?:coord\w*|grid))?")
_TIMES_KEY = re.compile(r"(?:t|ts|time|times|time_?steps)(?:[_ -]?(?:coord\w*|grid))?")
_OWNERS = {"x", "y", "a", "u", "f", "in", "out", "input", "output", "inputs", "outputs"}


class Points(NamedTuple):
    """Coordinates, shape ``(n, dim)``, and the grid that they were flattened from, in C order."""

    coordinates: np.ndarray
    grid: tuple[int, ...]


def fitting_points(
    arrays: list[np.ndarray], name: str, fits: Callable[[int], bool]
) -> Points | None:
    """The points in one array, or in one for each of x, y and z, if their count ``fits``.

    Separate arrays list each point's coordinate, or else the ticks along each axis of a grid.
    """
    if any(np.iscomplexobj(array) or not np.isfinite(array).all() for array in arrays):
        raise InputError(f"The points in {name} have NaN, infinite, missing or complex values.")
    arrays = [np.atleast_1d(array.squeeze()) for array in arrays]
    first = arrays[0]
    if len(arrays) == 1 and first.ndim > 1:
        readings = [first, np.moveaxis(first, 0, -1)]
    elif all(array.shape == first.shape for array in arrays):
        readings = [np.stack(arrays, axis=-1)]
    else:
        readings = []
    if all(array.ndim == 1 for array in arrays) and fits(math.prod(map(len, arrays))):
        readings.insert(0, np.stack(np.meshgrid(*arrays, indexing="ij"), axis=-1))
    for reading in readings:
        *grid, dim = reading.shape
        if 1 <= dim <= 3 and fits(math.prod(grid)):
            return Points(reading.reshape(-1, dim).astype(np.float64), tuple(grid))
    return None


def is_points_key(key: str, shape: tuple[int, ...]) -> bool:
    """Whether an array is, by its name and shape, coordinates and not samples."""
    name = _leaf(key)
    ticks = _AXIS_KEY.fullmatch(name) or _TIMES_KEY.fullmatch(name)
    return bool(_POINTS_KEY.fullmatch(name) or (ticks and _is_vector(shape)))


def find_points(file: ArrayFile, key: str, role: str, fits: Callable[[int], bool]) -> Points | None:
    """The points for the array ``key`` in its own file, or None if the file offers it none.

    Raises:
        InputError: The file offers points, and none or several of them fit.
    """
    own_words = {*_words(key), role, role[:-1], role[:-4]}
    named, general, axes = [], [], {}
    for other, shape in file.shapes.items():
        folder = other.rpartition("/")[0]
        if other == key or (folder and not key.startswith(folder) and _words(folder) & _OWNERS):
            continue
        # x_points belongs to x_train, and not to y_train.
        match = _POINTS_KEY.fullmatch(_leaf(other))
        owners = _words(match[1] or match[2] or "") if match else set()
        if match and (owners <= own_words if owners else folder and key.startswith(folder)):
            named.append([other])
        elif (axis := _AXIS_KEY.fullmatch(_leaf(other))) and _is_vector(shape):
            axes[axis[1]] = other
        elif match and not owners & _OWNERS:
            general.append([other])
    if "x" in axes:
        general.append([axes[axis] for axis in sorted(axes)])
    flags = f"--points or --{role[:-1]}-points"
    for candidates in (named, general):
        found = {}
        for keys in candidates:
            arrays = [file.read(k) for k in keys]
            if points := fitting_points(arrays, f"{file.path}:{keys[0]}", fits):
                found[",".join(keys)] = points
        if found:
            first, *others = found.values()
            if all(np.array_equal(first.coordinates, other.coordinates) for other in others):
                return first
            raise InputError(
                f"Several arrays in {file.path} may be the points of {key!r}: {', '.join(found)}. "
                f"Name one with {flags} FILE:KEY."
            )
    if offered := [k for keys in named + general for k in keys]:
        raise InputError(
            f"{file.path}:{key} has shape {file.shapes[key]}, which does not fit the points in "
            f"{file.listing(offered)}. Name its points with {flags} FILE:KEY, or 'grid' for a unit "
            f"grid.{other_readings(file.shapes[key], role)}"
        )
    return None


def other_readings(shape: tuple[int, ...], role: str) -> str:
    """Advice for an array that does not fit its points."""
    if len(shape) > 2:
        return (
            " If it has a time axis, name its times with --times FILE:KEY, or pick one step with "
            "a key such as KEY[:,-1]."
        )
    return " Pass --parameters if it holds parameters." if role == "inputs" else ""


def times_key(file: ArrayFile, key: str) -> str | None:
    """The vector of times beside the array ``key``, if the file has one."""
    found = [
        k
        for k, shape in file.shapes.items()
        if _TIMES_KEY.fullmatch(_leaf(k)) and _is_vector(shape)
    ]
    near = [k for k in found if k.rpartition("/")[0] == key.rpartition("/")[0]]
    return next(iter(near or found), None)


def _leaf(key: str) -> str:
    return key.rpartition("/")[2].lower()


def _words(key: str) -> set[str]:
    return set(re.findall(r"[a-z]+|\d+", key.lower()))


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) == 1
