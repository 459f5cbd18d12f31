"""Reads rows of numbers, such as parameters, from tables and arrays."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays import array_axes
from rrff_fenicsx.io.sources.file_lists import FileList
from rrff_fenicsx.io.sources.sources import (
    FIELD_SUFFIXES,
    ReadOptions,
    Source,
    joined_source,
    split_source,
    table_in,
)
from rrff_fenicsx.io.tables.table import Table, stacked
from rrff_fenicsx.io.values import table_columns
from rrff_fenicsx.io.values.stored_arrays import open_array
from rrff_fenicsx.io.values.table_columns import Numbers


def all_numbers(files: FileList, options: ReadOptions) -> Numbers:
    """The rows of all files of a source."""
    _require_steady(files, options)
    if (table := _one_row_each(files, options)) is not None:
        return checked_numbers(table, files.keys[0], options)
    first, *rest = (read_numbers(source, options) for source in files.sources())
    one_each = files.order is not None and options.samples_axis is None
    if one_each and first.rows.shape[1] == 1 and first.headings is None:
        first, *rest = (Numbers(part.rows.T) for part in (first, *rest))  # One list a run.
    for path, part in zip(files.files[1:], rest, strict=True):
        if part.headings != first.headings or part.rows.shape[1] != first.rows.shape[1]:
            raise InputError(f"{path} has other columns than {files.files[0]}.")
    return first._replace(rows=np.vstack([part.rows for part in (first, *rest)]))


def _one_row_each(files: FileList, options: ReadOptions) -> Table | None:
    """Tables of one row as one table, in which it shows whether a column numbers the runs."""
    if len(files.files) < 2 or len(set(files.keys)) > 1:
        return None
    tables: list[Table] = []
    for path in files.files:
        table = table_in(path, options)
        if table is None or not table.names or len(table.values) != 1:
            return None
        tables.append(table)
    return stacked(tables)


def _require_steady(files: FileList, options: ReadOptions) -> None:
    for run, key in zip(files.steps, files.keys, strict=False):
        first, *rest = (read_numbers(joined_source(path, key), options).rows for path in run.files)
        if not all(np.array_equal(first, rows) for rows in rest):
            raise InputError(
                f"The numbers in {run.name} change from step to step. Save each run's as one table "
                "with a column of times, or pass --samples-axis first if each step is a sample."
            )


def checked_numbers(table: Table, key: str | None, options: ReadOptions) -> Numbers:
    """The rows of some columns, none of which lacks a value."""
    return _finite(table_columns.table_numbers(table, key, options), joined_source(table.path, key))


def _finite(numbers: Numbers, source: Source) -> Numbers:
    require_finite(([x for x in row if not isinstance(x, str)] for row in numbers.rows), source)
    return numbers


def read_numbers(source: Source, options: ReadOptions) -> Numbers:
    """Rows of parameters, or of results that are plain numbers."""
    path, key = split_source(source)
    if path.suffix.lower() in FIELD_SUFFIXES:
        raise InputError(f"{source} holds fields, where rows of numbers are needed.")
    if (table := table_in(path, options)) is not None:
        return checked_numbers(table, key, options)
    array = open_array(source, options)
    rows = array_axes.parameter_rows(array.read(()), array.samples_axis, array.name)
    return _finite(Numbers(rows.astype(np.float64)), source)


def is_one_number_a_sample(source: Source, options: ReadOptions) -> bool:
    """Whether a file's array is a vector, or a single column."""
    shape = open_array(source, options).shape
    return math.prod(shape[1:]) == 1 or (len(shape) == 2 and shape[0] == 1)


def given_times(options: ReadOptions) -> np.ndarray | None:
    """The times that ``options`` list or name, if any."""
    times = options.times
    if times is None or (isinstance(times, str) and times in ("own", "even")):
        return None
    if not isinstance(times, np.ndarray):
        plain = replace(options, samples_axis="first", headings=None, others=(), beside=())
        times = read_numbers(times, plain).rows
    if (
        times.dtype.kind not in "fiu"
        or times.size != max(times.shape, default=0)
        or not (np.diff(times.ravel()) > 0).all()
    ):
        raise InputError("--times must be one list of increasing numbers.")
    return times.ravel().astype(np.float64)


def require_finite(samples: Iterable, source: Source) -> None:
    """Raise if any of the samples has NaN or infinity."""
    bad = [i for i, sample in enumerate(samples) if not np.isfinite(sample).all()]
    if bad:
        listed = ", ".join(map(str, bad[:5])) + (f" and {len(bad) - 5} more" * (len(bad) > 5))
        raise InputError(
            f"{source} has NaN, infinite or missing values in sample {listed} (counting from 0)."
        )
