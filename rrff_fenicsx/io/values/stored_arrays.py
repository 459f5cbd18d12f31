"""Opens one array of a file, or some columns of a table, with what the file says of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays.array_axes import SamplesAxis, Shape
from rrff_fenicsx.io.arrays.array_files import ArrayFile, Index, open_arrays, selected_shape
from rrff_fenicsx.io.arrays.point_arrays import (
    Points,
    find_points,
    fitting_points,
    is_points_key,
    times_key,
)
from rrff_fenicsx.io.sources.sources import (
    ReadOptions,
    Role,
    Source,
    split_index,
    split_source,
    table_in,
)
from rrff_fenicsx.io.tables.column_patterns import coordinate_like
from rrff_fenicsx.io.tables.table import Table
from rrff_fenicsx.io.values import table_columns
from rrff_fenicsx.io.values.point_tables import point_table

Fits = Callable[[int], bool]


@dataclass
class StoredArray:
    """An array as its file has it, and what else the file says of it."""

    name: str
    shape: Shape
    read: Callable[[Index], np.ndarray]
    samples_axis: SamplesAxis | None
    own_points: Callable[[Fits], Points | None] = lambda _: None
    own_times: np.ndarray | None = None
    matlab: bool = False
    check_grid: Callable[[], None] = lambda: None
    check_mesh_order: Callable[[], None] = lambda: None


def open_array(source: Source, options: ReadOptions, single: bool = False) -> StoredArray:
    path, key = split_source(source)
    if (table := table_in(path, options)) is not None:
        return _from_table(table, key, options, str(source), single)
    file = open_arrays(path)
    assert file is not None
    array = array_in_file(file, key, options, str(source))
    if not array.shape:  # One number, as a run's own file may have.
        array = replace(_as_one_sample(array), name=str(source))
    if 0 in array.shape:
        raise InputError(f"{source} holds no samples: its shape is {array.shape}.")
    return _as_one_sample(array) if single and not file.samples_first else array


def _as_one_sample(array: StoredArray) -> StoredArray:
    def read(index: Index) -> np.ndarray:
        return np.asarray(array.read(()))[None][index]

    name = f"{array.name}, taken as one sample (--samples-axis says it has many),"
    return replace(array, name=name, shape=(1, *array.shape), read=read, samples_axis="first")


def array_in_file(file: ArrayFile, key: str | None, options: ReadOptions, name: str) -> StoredArray:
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
    return StoredArray(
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
) -> StoredArray:
    clock = table.time_column()
    times = None if clock is None else table.values[:, clock].real
    if table.coordinate_columns():
        found = point_table(table, key, options, single)
        return StoredArray(
            name,
            found.values.shape[: -1 if found.values.shape[-1] == 1 else None],
            found.values.__getitem__,
            "first",
            lambda fits: fitting_points([found.points], str(table.path), fits),
            found.times,
        )
    if single and times is not None and len(times) > 1 and (np.diff(times) > 0).all():
        columns = table.columns(key, frozenset(table.time_columns()))
        if clock not in columns:  # Each row is a step of one run.
            run = table_columns.numeric_values(table, columns)[None]
            return StoredArray(name, run.shape, run.__getitem__, "first", own_times=times)
    columns = table_columns.chosen_columns(table, key, options)
    values = table_columns.numeric_values(table, columns)

    def check() -> None:
        table_columns.require_rows_are_samples(table, columns, key)
        if single and 0 not in columns:
            table_columns.check_unused_axis(table, options)

    array = StoredArray(name, values.shape, values.__getitem__, options.samples_axis)
    array.check_grid = check
    array.check_mesh_order = partial(table_columns.check_node_numbers, table, options)
    return _as_one_sample(array) if single else array
