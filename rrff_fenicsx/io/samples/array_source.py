"""Turns ``FILE:KEY`` and its points into an array with one sample a row, on one process."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.paths import existing_file
from rrff_fenicsx.io.samples import array_axes
from rrff_fenicsx.io.samples.array_axes import Layout, SamplesAxis
from rrff_fenicsx.io.samples.array_files import ArrayFile, open_arrays
from rrff_fenicsx.io.samples.point_arrays import Points, find_points, fitting_points, is_points_key
from rrff_fenicsx.io.tables.table_file import TextOptions, read_table

Source = str | os.PathLike[str]
Role = Literal["inputs", "outputs"]
GridOrder = Literal["c", "fortran"]


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file of samples. ``read_samples`` describes the fields."""

    role: Role = "inputs"
    samples_axis: SamplesAxis | None = None
    grid_order: GridOrder | None = None
    text: TextOptions = field(default_factory=TextOptions)

    def __post_init__(self) -> None:
        for flag, value, allowed in (
            ("--samples-axis", self.samples_axis, ("first", "last")),
            ("--grid-order", self.grid_order, ("c", "fortran")),
            ("--decimal", self.text.decimal, ("point", "comma")),
        ):
            if value is not None and value not in allowed:
                raise InputError(f"{flag} must be {' or '.join(allowed)}, not {value!r}.")


@dataclass
class _Array:
    """An array as its file has it, and a way to look for its points there."""

    values: np.ndarray
    samples_axis: SamplesAxis | None
    own_points: Callable[[Callable[[int], bool]], Points | None]
    matlab: bool = False


def split_source(source: Source) -> tuple[Path, str | None]:
    """The file and the key of ``FILE`` or ``FILE:KEY``. Either may contain colons."""
    text = os.fspath(source)
    for cut in [len(text), *(i for i in range(len(text) - 1, 0, -1) if text[i] == ":")]:
        if os.path.isfile(text[:cut]):
            return existing_file(text[:cut]), text[cut + 1 :] or None
    return existing_file(text.rpartition(":")[0] or text), None


def read_parameters(source: Source, options: ReadOptions) -> np.ndarray:
    """Rows of numbers, shape ``(samples, parameters)``."""
    array = _read(source, options, parameters=True)
    rows = array_axes.parameter_rows(array.values, array.samples_axis, str(source))
    return require_finite(rows.astype(np.float64), source)


def read_fields(
    source: Source,
    points: Source | np.ndarray | None,
    options: ReadOptions,
    mesh_counts: dict[str, int] | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Values ``(samples, points, *components)``, and their points ``(points, dim)``.

    Args:
        source: The values.
        points: Their points, ``"grid"`` for a unit grid, or None to look in the same file.
        options: What settles an ambiguous file.
        mesh_counts: Sizes of what a mesh offers in place of points, such as its cells. If the
            values fit one of them, and there are no points, None is returned for the points.
    """
    array, name = _read(source, options, parameters=False), str(source)
    shape = array.values.shape

    def readings(count: int) -> list[Layout]:
        return array_axes.layouts(shape, count, array.samples_axis)

    def fits(count: int) -> bool:
        return bool(readings(count))

    if points is None:
        found = array.own_points(fits)
    elif isinstance(points, str) and points == "grid":
        found = None
    else:
        found = _given_points(points, options, fits, f"{name} has shape {shape}")

    if found is not None:
        reading = array_axes.only_layout(readings(len(found.coordinates)), shape, name)
    elif mesh_counts:
        fitting = [it for count in set(mesh_counts.values()) for it in readings(count)]
        if not fitting:
            offered = ", ".join(f"{count} {what}" for what, count in mesh_counts.items())
            raise InputError(
                f"{name} has shape {shape}, which does not fit the mesh's {offered}. Check --mesh, "
                "or say where the values are with --points."
            )
        reading = array_axes.only_layout(fitting, shape, name)
    else:
        reading = array_axes.grid_layout(shape, array.samples_axis, name)
        grid = array_axes.unit_grid(reading.grid)
        found = Points(grid.reshape(-1, grid.shape[-1]), reading.grid)
    order = _flattening(reading.grid, found, array.matlab, options.grid_order, name)
    if order == "F" and found is not None and len(reading.grid) == 1:
        # The values are flat already, so it is the points that follow them.
        folded = found.coordinates.reshape(*found.grid, -1)
        found = Points(folded.reshape(len(found.coordinates), -1, order="F"), reading.grid)
    values = require_finite(reading.arrange(array.values, order), source)
    return values, None if found is None else found.coordinates


def require_finite(samples: np.ndarray, source: Source) -> np.ndarray:
    """``samples``, once none of its rows has NaN or infinity."""
    bad = [i for i, sample in enumerate(samples) if not np.isfinite(sample).all()]
    if bad:
        listed = ", ".join(map(str, bad[:5])) + (f" and {len(bad) - 5} more" * (len(bad) > 5))
        raise InputError(
            f"{source} has NaN, infinite or missing values in sample {listed} (counting from 0)."
        )
    return samples


def _read(source: Source, options: ReadOptions, *, parameters: bool) -> _Array:
    path, key = split_source(source)
    file = open_arrays(path)
    if file is None:
        array = _from_table(path, key, options, parameters=parameters)
    else:
        chosen = file.existing(key) if key else _only_key(file, options.role)
        array = _Array(
            file.read(chosen),
            "first" if file.samples_first else options.samples_axis,
            lambda fits: find_points(file, chosen, options.role, fits),
            file.matlab,
        )
    if array.values.size == 0 or array.values.ndim == 0:
        raise InputError(f"{source} holds no samples: its shape is {array.values.shape}.")
    return array


def _only_key(file: ArrayFile, role: Role) -> str:
    keys = [key for key, shape in file.shapes.items() if math.prod(shape) != 1]
    keys = [key for key in keys if not is_points_key(key, file.shapes[key])] or list(file.shapes)
    keys = [key for key in keys if key.lower() in (role, role[:-1])] or keys
    if len(keys) > 1:
        raise InputError(
            f"{file.path} has several arrays: {file.listing(keys)}. Name one with --{role} "
            f"FILE:KEY, such as --{role} {file.path}:{keys[0]}."
        )
    return keys[0]


def _from_table(path: Path, key: str | None, options: ReadOptions, *, parameters: bool) -> _Array:
    table = read_table(path, options.text)
    columns = table.columns(key)
    axes = table.coordinate_columns()
    samples = [column for column in columns if column not in axes]
    if parameters or not axes or not samples:
        headed = parameters and table.names is not None
        axis = options.samples_axis or ("first" if headed else None)
        return _Array(table.values[:, columns], axis, lambda _: None)
    # With columns x and y, each row is a point and each other column a sample.
    coordinates = np.real_if_close(table.values[:, axes])
    return _Array(
        table.values[:, samples],
        "last",
        lambda fits: fitting_points([coordinates], str(path), fits),
    )


def _given_points(
    points: Source | np.ndarray, options: ReadOptions, fits: Callable[[int], bool], context: str
) -> Points:
    if isinstance(points, np.ndarray):
        name, arrays = "the array given", [points]
    else:
        name, (path, key) = str(points), split_source(points)
        if (file := open_arrays(path)) is None:
            table = read_table(path, options.text)
            columns = (key is None and table.coordinate_columns()) or table.columns(key)
            arrays = [table.values[:, columns]]
        elif key or len(file.shapes) == 1:
            arrays = [file.read(k.strip()) for k in (key.split(",") if key else file.shapes)]
        elif found := find_points(file, "", options.role, fits):
            return found
        else:
            raise InputError(f"{path} has {file.listing()}. Name one with --points FILE:KEY.")
    if found := fitting_points(arrays, name, fits):
        return found
    shapes = " and ".join(str(array.shape) for array in arrays)
    axis = ", and --samples-axis" if options.samples_axis else ""
    raise InputError(
        f"{context}, which does not fit the points in {name}, of shape {shapes}. Check --points"
        f"{axis}. Inputs and outputs can have their own: --input-points, --output-points."
    )


def _flattening(
    grid: tuple[int, ...], points: Points | None, matlab: bool, given: GridOrder | None, name: str
) -> Literal["C", "F"]:
    """The order in which a grid of values runs through a list of points."""
    if len(grid) == 1:
        if points is None or len(points.grid) == 1 or not (matlab or given):
            return "C"
    elif points is not None and points.grid == grid:
        return "C"
    elif points is not None and given is None:
        c = array_axes.is_grid(points.coordinates, grid, "C")
        if c != array_axes.is_grid(points.coordinates, grid, "F"):
            return "C" if c else "F"
    if given is None and matlab:
        raise InputError(
            f"Of {name} and its points, one is a grid and one is flat, and MATLAB and NumPy "
            "flatten differently. Pass --grid-order fortran for MATLAB's A(:), or --grid-order c."
        )
    return "F" if given == "fortran" else "C"
