"""Turns an array or a table, and its points, into samples or runs, on one process."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays import array_axes
from rrff_fenicsx.io.arrays.array_axes import Layout, SamplesAxis, Shape
from rrff_fenicsx.io.arrays.array_files import open_arrays
from rrff_fenicsx.io.arrays.point_arrays import (
    Points,
    find_points,
    fitting_points,
    other_readings,
)
from rrff_fenicsx.io.sources.sources import (
    FIELD_SUFFIXES,
    GridOrder,
    ReadOptions,
    Source,
    split_index,
    split_source,
)
from rrff_fenicsx.io.values import table_columns
from rrff_fenicsx.io.values.number_rows import given_times
from rrff_fenicsx.io.values.stored_arrays import Fits, StoredArray, array_in_file, open_array


class Fields(NamedTuple):
    """The samples in an array.

    Attributes:
        runs: Each reads values ``(n, points, *components)``: the steps of one run if there are
            times. Otherwise there is one, which reads all samples.
        points: Shape ``(points, dim)``, or None if the values follow a mesh's numbering.
        times: Of the steps, or None.
        on_unit_grid: Whether the points were made up.
    """

    runs: list[Callable[[], np.ndarray]]
    points: np.ndarray | None
    times: np.ndarray | None = None
    on_unit_grid: bool = False


def read_fields(
    source: Source,
    points: Source | np.ndarray | None,
    options: ReadOptions,
    mesh_counts: dict[str, int] | None = None,
    *,
    single: bool = False,
) -> Fields:
    """Find which axes count the samples, the times, the points and the components.

    Args:
        source: The values.
        points: Their points, ``"grid"`` for a unit grid, or None to look in the same file.
        options: What settles an ambiguous file.
        mesh_counts: Sizes of what a mesh offers in place of points, such as its cells.
        single: The file is one sample, or one run.
    """
    array = open_array(source, options, single)
    asked, refusal = options.times is not None and options.role == "outputs", None
    if options.times is not None or array.own_times is not None:
        try:
            runs = _runs(array, points, options, mesh_counts)
        except InputError as error:
            refusal = error  # A part need not have a time axis.
        else:
            # Unasked, an axis is taken for time only if the rest fits real points.
            if asked or not runs.on_unit_grid:
                return runs
    try:
        arrange, fields = _locate(array, points, options, mesh_counts)
    except InputError as error:
        raise (refusal if asked and refusal else error) from None
    values = arrange(array.read(()))
    return fields._replace(runs=[lambda: values])


def _runs(
    array: StoredArray,
    points: Source | np.ndarray | None,
    options: ReadOptions,
    mesh_counts: dict[str, int] | None,
) -> Fields:
    last = array.samples_axis == "last"
    count, shape = (
        (array.shape[-1], array.shape[:-1]) if last else (array.shape[0], array.shape[1:])
    )
    times = _times(array, shape, options)
    if len(shape) < 2 or len(times) < 2 or len(times) not in (shape[0], shape[-1]):
        raise InputError(
            f"{array.name} has shape {array.shape}, which is not runs of {len(times)} times. The "
            "time axis follows that of the runs, or is the last. Check --times."
        )
    end: SamplesAxis = "first" if shape[0] == len(times) else "last"
    steps = replace(array, name=f"A run of {array.name}", shape=shape, samples_axis=end)
    arrange, fields = _locate(steps, points, options, mesh_counts, several=True)

    def read(run: int) -> np.ndarray:
        return arrange(array.read((slice(None),) * len(shape) * last + (run,)))

    return fields._replace(runs=[partial(read, run) for run in range(count)], times=times)


def _times(array: StoredArray, run_shape: Shape, options: ReadOptions) -> np.ndarray:
    if isinstance(options.times, str) and options.times == "even":
        return np.linspace(0, 1, run_shape[0] if run_shape else 0)
    # A run's own times hold, and are interpolated to those that were given.
    if array.own_times is not None and len(array.own_times) in run_shape:
        return array.own_times
    if (given := given_times(options)) is not None:
        return given
    raise InputError(
        f"{array.name} has no times beside it that fit its shape {array.shape}. Pass --times "
        "FILE:KEY, or --times even for even steps from 0 to 1."
    )


def _locate(
    array: StoredArray,
    points: Source | np.ndarray | None,
    options: ReadOptions,
    mesh_counts: dict[str, int] | None,
    *,
    several: bool = False,
) -> tuple[Callable[[np.ndarray], np.ndarray], Fields]:
    """The map to ``(samples, points, *components)``, and where the values are.

    With ``several``, the array may not be read as a single sample.
    """
    shape, name = array.shape, array.name

    def readings(count: int) -> list[Layout]:
        found = array_axes.layouts(shape, count, array.samples_axis)
        return [reading for reading in found if reading.samples or not several]

    def fits(count: int) -> bool:
        return bool(readings(count))

    if points is None:
        found = array.own_points(fits)
    elif isinstance(points, str) and points == "grid":
        found = None
    else:
        found = _given_points(points, options, fits, array)

    on_unit_grid = found is None and not mesh_counts
    if found is not None:
        reading = array_axes.only_layout(readings(len(found.coordinates)), shape, name)
    elif mesh_counts:
        fitting = [it for count in set(mesh_counts.values()) for it in readings(count)]
        if not fitting:
            offered = ", ".join(f"{count} {what}" for what, count in mesh_counts.items())
            raise InputError(
                f"{name} has shape {shape}, which does not fit the mesh's {offered}. Check --mesh, "
                f"or say where the values are with --points.{other_readings(shape, options.role)}"
            )
        reading = array_axes.only_layout(fitting, shape, name)
        array.check_mesh_order()
    else:
        if options.samples_axis is None and points is None:
            array.check_grid()
        reading = array_axes.grid_layout(shape, array.samples_axis, name)
        grid = array_axes.unit_grid(reading.grid)
        found = Points(grid.reshape(-1, grid.shape[-1]), reading.grid)
    order = _flattening(reading.grid, found, array.matlab, options.grid_order, name)
    if order == "F" and found is not None and len(reading.grid) == 1:
        # The values are flat already, so it is the points that follow them.
        folded = found.coordinates.reshape(*found.grid, -1)
        found = Points(folded.reshape(len(found.coordinates), -1, order="F"), reading.grid)
    coordinates = None if found is None else found.coordinates
    return partial(reading.arrange, order=order), Fields([], coordinates, None, on_unit_grid)


def _given_points(
    points: Source | np.ndarray, options: ReadOptions, fits: Fits, array: StoredArray
) -> Points:
    if isinstance(points, np.ndarray):
        name, arrays = "the array given", [points]
    else:
        name, (path, key) = str(points), split_source(points)
        if path.suffix.lower() in FIELD_SUFFIXES:
            raise InputError(f"{path} is a mesh. Give it with --mesh, not --points.")
        if (file := open_arrays(path)) is None:
            table = options.table(path)
            columns = (key is None and table.coordinate_columns()) or table.columns(key)
            arrays = [np.real_if_close(table_columns.numeric_values(table, columns))]
        elif split_index(key)[1]:
            arrays = [array_in_file(file, key, options, name).read(())]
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
        f"{array.name} has shape {array.shape}, which does not fit the points in {name}, of shape "
        f"{shapes}. Check --points{axis}. The {options.role} can have their own: "
        f"--{options.role[:-1]}-points.{other_readings(array.shape, options.role)}"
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
