"""Works out which axes of an array count its samples, its points and its components."""

import math
from typing import Literal, NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError

SamplesAxis = Literal["first", "last"]
Shape = tuple[int, ...]

_MAX_COMPONENTS = 9
_MAX_GUESSED_COMPONENTS = 3


class Layout(NamedTuple):
    """One reading of an array's axes. ``samples`` is None if the array is a single sample."""

    samples: SamplesAxis | None
    grid: Shape
    components: Shape = ()
    components_first: bool = False

    def arrange(self, array: np.ndarray, order: Literal["C", "F"] = "C") -> np.ndarray:
        """``array`` as ``(samples, points, *components)``, with its grid flattened in ``order``."""
        if self.samples == "last":
            array = np.moveaxis(array, -1, 0)
        size = math.prod(self.components)
        if self.components_first:
            array = np.moveaxis(array.reshape(-1, size, *self.grid), 1, -1)
        array = array.reshape(-1, *self.grid, size)
        if order == "F":
            array = array.transpose(0, *range(len(self.grid), 0, -1), -1)
        return array.reshape(len(array), -1, *self.components)


def layouts(shape: Shape, n_points: int, samples_axis: SamplesAxis | None) -> list[Layout]:
    """The likeliest readings of ``shape`` that have ``n_points`` points: none, one or several."""
    # Components come last (as NumPy users have them) or first (PyTorch's channels).
    tiers: list[list[tuple[SamplesAxis | None, bool]]] = [
        [("first", False), ("last", False), ("first", True)],
        [("last", True)],
        [(None, False)],
    ]
    for tier in tiers:
        found: dict[SamplesAxis | None, Layout] = {}
        for end, components_first in tier:
            if samples_axis and end and end != samples_axis:
                continue
            rest = _without_samples(shape, end)
            for count in range(min(3, len(rest))):
                cut = count if components_first else len(rest) - count
                grid, components = rest[:cut], rest[cut:]
                if components_first:
                    grid, components = components, grid
                if math.prod(grid) == n_points and math.prod(components) <= _MAX_COMPONENTS:
                    found.setdefault(end, Layout(end, grid, components, components_first))
        # A leading axis of length 1 is there to say that this is one vector or tensor field.
        if "first" in found and shape[0] == 1 and max(found["first"].components, default=1) <= 3:
            return [found["first"]]
        if found:
            return list(found.values())
    return []


def only_layout(found: list[Layout], shape: Shape, name: str) -> Layout:
    """The one reading in ``found``."""
    if len(found) > 1:
        raise _either_end(shape, name)
    return found[0]


def grid_layout(shape: Shape, samples_axis: SamplesAxis | None, name: str) -> Layout:
    """The reading of an array that has no points: samples on a grid of up to three axes."""
    if len(shape) == 1:
        return Layout(None, shape)
    if samples_axis is None:
        # The axes of a grid tend to be equal, which (64, 64, 1000) has at the wrong end.
        equal_start = shape[0] == shape[1] > 1
        if equal_start and (len(set(shape[:-1])) == 1 or len(shape) == 2):
            raise _either_end(shape, name)
    end = samples_axis or "first"
    rest = _without_samples(shape, end)
    layout = Layout(end, rest)
    if len(rest) > 1 and rest[-1] <= _MAX_GUESSED_COMPONENTS < min(rest[:-1]):
        layout = Layout(end, rest[:-1], rest[-1:])
    elif len(rest) > 1 and rest[0] <= _MAX_GUESSED_COMPONENTS < min(rest[1:]):
        layout = Layout(end, rest[1:], rest[:1], components_first=True)
    if not layout.grid:
        raise InputError(
            f"{name} has shape {shape}, which is one number a sample, and not a field. Pass "
            "--samples-axis if it is one sample."
        )
    if len(layout.grid) > 3:
        raise InputError(f"{name} has shape {shape}, too many axes for a grid. Pass --points.")
    return layout


def unit_grid(grid: Shape) -> np.ndarray:
    """Even points from 0 to 1 along each axis, x first, shape ``(*grid, len(grid))``."""
    return np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in grid), indexing="ij"), axis=-1)


def is_grid(points: np.ndarray, grid: Shape, order: Literal["C", "F"]) -> bool:
    """Whether flat points, folded into ``grid`` in ``order``, vary along one axis a coordinate."""
    tolerance = 1e-5 * np.ptp(points, axis=0)
    for column, small in zip(points.T, tolerance, strict=True):
        folded = column.reshape(grid, order=order)
        if sum(np.ptp(folded, axis=axis).max() > small for axis in range(len(grid))) > 1:
            return False
    return True


def parameter_rows(array: np.ndarray, samples_axis: SamplesAxis | None, name: str) -> np.ndarray:
    """``array`` as ``(samples, parameters)``."""
    if array.ndim > 2 or np.iscomplexobj(array):
        raise InputError(
            f"{name} is a {array.dtype} array of shape {array.shape}. Parameters must be a table "
            "of real numbers: leave out --parameters if it holds fields."
        )
    if array.ndim < 2:
        return array.reshape(-1, 1)
    if samples_axis is None and array.shape[0] == array.shape[1] > 1:
        raise _either_end(array.shape, name)
    return array.T if samples_axis == "last" else array


def _without_samples(shape: Shape, end: str | None) -> Shape:
    rest = {"first": shape[1:], "last": shape[:-1], None: shape}[end]
    return tuple(size for size in rest if size != 1)


def _either_end(shape: Shape, name: str) -> InputError:
    return InputError(
        f"{name} has shape {shape}, so it may be transposed: its samples may be along the first "
        "axis or the last. Pass --samples-axis first or --samples-axis last."
    )
