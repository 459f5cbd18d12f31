"""Turns an array or a table, and its points, into samples or runs, on one process."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays import array_axes
from rrff_fenicsx.io.arrays.array_axes import Layout, SamplesAxis, Shape
from rrff_fenicsx.io.arrays.array_files import ArrayFile, Index, open_arrays, selected_shape
from rrff_fenicsx.io.arrays.point_arrays import (
    Points,
    find_points,
    fitting_points,
    is_points_key,
    other_readings,
    times_key,
)
from rrff_fenicsx.io.samples import table_samples
from rrff_fenicsx.io.samples.table_samples import Numbers
from rrff_fenicsx.io.sources.sources import (
    FIELD_SUFFIXES,
    GridOrder,
    ReadOptions,
    Role,
    Source,
    split_index,
    split_source,
    table_in,
)
from rrff_fenicsx.io.tables.column_patterns import coordinate_like
from rrff_fenicsx.io.tables.table import Table

Fits = Callable[[int], bool]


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


@dataclass
class _Array:
    """An array as its file has it, and what else the file says of it."""

    name: str
    shape: Shape
    read: Callable[[Index], np.ndarray]
    samples_axis: SamplesAxis | None
    own_points: Callable[[Fits], Points | None] = lambda _: None
    own_times: np.ndarray | None = None
    matlab: bool = False
    check_grid: Callable[[], None] = lambda: None


def read_numbers(source: Source, options: ReadOptions) -> Numbers:
    """Rows of parameters, or of results that are plain numbers."""
    path, key = split_source(source)
    if path.suffix.lower() in FIELD_SUFFIXES:
        raise InputError(f"{source} holds fields, where rows of numbers are needed.")
    if (table := table_in(path, options)) is not None:
        numbers = table_samples.table_numbers(table, key, options)
    else:
        array = _open(source, options)
        rows = array_axes.parameter_rows(array.read(()), array.samples_axis, array.name)
        numbers = Numbers(rows.astype(np.float64))
    require_finite(([x for x in row if not isinstance(x, str)] for row in numbers.rows), source)
    return numbers


def is_one_number_a_sample(source: Source, options: ReadOptions) -> bool:
    """Whether a file's array is a vector, or a single column."""
    shape = _open(source, options).shape
    return math.prod(shape[1:]) == 1 or (len(shape) == 2 and shape[0] == 1)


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
    array = _open(source, options, single)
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
    require_finite(values, source)
    return fields._replace(runs=[lambda: values])


def _runs(
    array: _Array,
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


def _times(array: _Array, run_shape: Shape, options: ReadOptions) -> np.ndarray:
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


def given_times(options: ReadOptions) -> np.ndarray | None:
    """The times that ``options`` list or name, if any."""
    times = options.times
    if times is None or (isinstance(times, str) and times in ("own", "even")):
        return None
    if not isinstance(times, np.ndarray):
        plain = replace(options, samples_axis="first", headings=None, others=())
        times = read_numbers(times, plain).rows
    if (
        times.dtype.kind not in "fiu"
        or times.size != max(times.shape, default=0)
        or not (np.diff(times.ravel()) > 0).all()
    ):
        raise InputError("--times must be one list of increasing numbers.")
    return times.ravel().astype(np.float64)


def _locate(
    array: _Array,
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


def require_finite(samples: Iterable, source: Source) -> None:
    """Raise if any of the samples has NaN or infinity."""
    bad = [i for i, sample in enumerate(samples) if not np.isfinite(sample).all()]
    if bad:
        listed = ", ".join(map(str, bad[:5])) + (f" and {len(bad) - 5} more" * (len(bad) > 5))
        raise InputError(
            f"{source} has NaN, infinite or missing values in sample {listed} (counting from 0)."
        )


def _open(source: Source, options: ReadOptions, single: bool = False) -> _Array:
    path, key = split_source(source)
    if (table := table_in(path, options)) is not None:
        return _from_table(table, key, options, str(source), single)
    file = open_arrays(path)
    assert file is not None
    array = _from_arrays(file, key, options, str(source))
    if not array.shape:  # One number, as a run's own file may have.
        array = replace(_as_one_sample(array), name=str(source))
    if 0 in array.shape:
        raise InputError(f"{source} holds no samples: its shape is {array.shape}.")
    return _as_one_sample(array) if single and not file.samples_first else array


def _as_one_sample(array: _Array) -> _Array:
    def read(index: Index) -> np.ndarray:
        return np.asarray(array.read(()))[None][index]

    name = f"{array.name}, taken as one sample (--samples-axis says it has many),"
    return replace(array, name=name, shape=(1, *array.shape), read=read, samples_axis="first")


def _from_arrays(file: ArrayFile, key: str | None, options: ReadOptions, name: str) -> _Array:
    key, index = (key, ()) if key in file.shapes else split_index(key)
    chosen = file.existing(key) if key else _only_key(file, options.role)
    try:
        shape = selected_shape(file.shapes[chosen], index)
    except IndexError as error:
        raise InputError(f"{name} does not fit the shape {file.shapes[chosen]}: {error}.") from None
    whole = cache(lambda: file.read(chosen, index))

    def read(part: Index) -> np.ndarray:
        return file.read(chosen, part) if part and file.partial and not index else whole()[part]

    def check_grid() -> None:
        if len(shape) == 2 and shape[0] > shape[1] and coordinate_like(whole(), lines=False):
            raise InputError(
                f"Some columns of {name} look like coordinates. If its rows are points, part them "
                "with keys such as FILE:[:,2:] and --points FILE:[:,:2]. If each row is a sample, "
                "pass --samples-axis first. For parameters, pass --parameters."
            )

    times = times_key(file, chosen)
    return _Array(
        name,
        shape,
        read,
        "first" if file.samples_first else options.samples_axis,
        lambda fits: find_points(file, chosen, options.role, fits),
        None if times is None or times == chosen else file.read(times).ravel().real.astype(float),
        file.matlab,
        check_grid,
    )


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


def _from_table(
    table: Table, key: str | None, options: ReadOptions, name: str, single: bool
) -> _Array:
    if table.coordinate_columns():
        found = table_samples.point_table(table, key, options, single)
        return _Array(
            name,
            found.values.shape[: -1 if found.values.shape[-1] == 1 else None],
            found.values.__getitem__,
            "first",
            lambda fits: fitting_points([found.points], str(table.path), fits),
            found.times,
        )
    columns = table_samples.chosen_columns(table, key, options)
    values = table_samples.numeric_values(table, columns)
    check = partial(table_samples.require_rows_are_samples, table, columns, key)
    array = _Array(name, values.shape, values.__getitem__, options.samples_axis, check_grid=check)
    return _as_one_sample(array) if single else array


def _given_points(
    points: Source | np.ndarray, options: ReadOptions, fits: Fits, array: _Array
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
            arrays = [np.real_if_close(table_samples.numeric_values(table, columns))]
        elif split_index(key)[1]:
            arrays = [_from_arrays(file, key, options, name).read(())]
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
