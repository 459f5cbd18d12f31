"""Numbers that change with time: a table a run, many runs in one table, or an array."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.file_lists import FileList
from rrff_fenicsx.io.sources.name_values import natural_key
from rrff_fenicsx.io.sources.pairing import pair_with_rows
from rrff_fenicsx.io.sources.run_tables import apart_from, possible_counts
from rrff_fenicsx.io.sources.sources import ReadOptions, is_in, split_index, split_pattern, table_in
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.table import Table, stacked
from rrff_fenicsx.io.values.number_rows import checked_numbers, given_times
from rrff_fenicsx.io.values.stored_arrays import open_array
from rrff_fenicsx.io.values.table_columns import (
    Numbers,
    headed_columns,
    is_sweep,
    matched_columns,
    numeric_values,
    taken_columns,
)

_COST = re.compile("cpu|wall|clock|elapsed|exec|run|solve|comput", re.IGNORECASE)


class Run(NamedTuple):
    """One run's own times, and its values, shape ``(times, numbers)``."""

    name: str
    times: np.ndarray
    values: np.ndarray


class Histories(NamedTuple):
    """Runs of numbers, their headings, and the times that a model of them takes."""

    runs: list[Run]
    headings: list[str] | None
    times: np.ndarray


def read_histories(files: FileList, options: ReadOptions) -> Histories | Numbers | None:
    """The runs of a source, or None if it has no time. What is constant in each run is a row."""
    path, key = files.files[0], files.keys[0]
    if files.steps or (options.samples_axis == "first" and options.times is None):
        return None
    if (table := table_in(path, options)) is None:
        return _from_arrays(files, options)
    if is_sweep(table) or len(table.values) < 2:
        return None
    if files.order is not None:
        return _from_a_table_a_run(files, options)
    if (clock := table.time_column()) is None:
        return _at_given_times(table, files, options)
    if not (columns := _columns(table, key, clock, options)):
        return None
    apart = apart_from(path, options)
    if not (np.diff(table.values[:, clock].real) <= 0).any():
        alone = len(apart.beside) == len(options.beside)
        return _from_columns(table, columns, clock, key, options) if alone else None
    keyless = key is None and options.role == "inputs"
    keyless |= any(is_in(s, path) and not split_pattern(s)[1] for s in options.beside)
    # Then the time is one of the parameters, and each row is a sample.
    if (keyless and not _asked(options)) or len(table.values) in possible_counts(apart):
        return None
    runs = _runs_in_rows(table, clock)
    names = list(runs)
    paired = pair_with_rows(names, apart) if runs else None
    order = paired.runs if paired else range(len(names))
    named = [(f"{names[i]} of {path}", runs[names[i]]) for i in order]
    return _from_tables(named, columns, clock, options) if named else None


def _asked(options: ReadOptions) -> bool:
    return options.times is not None or options.over_time


def _columns(table: Table, key: str | None, clock: int, options: ReadOptions) -> list[int]:
    """Those that the source means. There are none if the time is read as one of the numbers."""
    taken = taken_columns(table, replace(options, others=options.beside))
    found = headed_columns(table, options)
    if found and all(len(own) == 1 for own in found):
        columns = [own[0] for own in found]
    elif len(found) > 1 or (found and key is None and options.other_headings):
        columns = matched_columns(table, key, options)
    elif key is not None:
        columns = table.columns(key)
    else:
        left_out = {clock, *table.time_columns(), *_run_columns(table), *table.text, *taken}
        columns = [i for i in range(table.values.shape[1]) if i not in left_out]
    return [] if clock in {*columns, *taken} else columns


def _run_columns(table: Table) -> list[int]:
    """The columns that number runs or rows."""
    names, numbering = table.names or [], table.index_columns()
    whole = table.index_headed_columns()
    return [i for i in whole if i in numbering or headings.is_plainly_index(names[i])]


def _from_a_table_a_run(files: FileList, options: ReadOptions) -> Histories | Numbers | None:
    first, key = options.table(files.files[0]), files.keys[0]
    named = _named_time_column(files, options)
    if (clock := _own_time_column(first) if named is None else named) is None:
        return _at_given_times(first, files, options)
    times, columns = first.values[:, clock].real, _columns(first, key, clock, options)
    if named is None:
        beside_points = bool(first.coordinate_columns())
        snapshots = 2 * len(np.unique(times)) <= len(times)
        thickness = first.headings([clock]) == ["t"] and (
            (beside_points and clock > 0) or (np.diff(times) < 0).any()
        )
        if thickness or (snapshots and (beside_points or np.ptp(times) == 0)):
            return None
    if not columns:
        return None
    runs = [(str(path), options.table(path)) for path in files.files]
    return _from_tables(runs, columns, clock, options)


def _own_time_column(run: Table) -> int | None:
    clock, names = run.time_column(), run.names or []
    if run.coordinate_columns() or (clock is not None and headings.is_clock(names[clock])):
        return clock
    likely = (i for i, name in enumerate(names) if headings.is_likely_clock(name))
    # Beside the steps, a later column may be the time that they took to compute.
    likely = (i for i in likely if clock is None or not _COST.search(names[i]))
    return next((i for i in likely if (np.diff(run.values[:, i].real) > 0).all()), clock)


def _named_time_column(files: FileList, options: ReadOptions) -> int | None:
    """Where the times are a column of one of the runs, each run has its own there."""
    if not isinstance(options.times, str | os.PathLike):
        return None
    name, key = split_pattern(options.times)
    if key is None or Path(name).resolve() not in {path.resolve() for path in files.files}:
        return None
    return options.table(Path(name)).columns(key)[0]


def _runs_in_rows(table: Table, clock: int) -> dict[str, Table]:
    """The runs of a table that has a row for each step of each, or none if it is not like that."""
    times = table.values[:, clock].real
    restarts = np.cumsum(np.diff(times, prepend=np.inf) <= 0)
    ways = [
        (table.headings([i])[0] + "_", table.values[:, i].real)
        for i in table.index_headed_columns()
    ]
    ways += [("", np.array(cells)) for cells in table.text.values()]
    for prefix, labels in [*ways, ("run_", restarts)]:
        distinct, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
        if len(counts) < 2 or counts.min() < 2 or np.ptp(times[firsts]) > 0.01 * np.ptp(times):
            continue
        groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
        if all((np.diff(times[rows]) > 0).all() for rows in groups):
            order = range(len(groups)) if prefix else np.argsort(firsts)
            names = [f"{prefix}{int(label)}" if prefix else str(label) for label in distinct]
            return {names[i]: table.rows(groups[i]) for i in order}
    numbered = [own for prefix, own in ways if prefix and headings.is_plainly_index(prefix[:-1])]
    if any(2 * len(np.unique(labels)) < len(labels) for labels in numbered):
        raise InputError(
            f"In {table.path}, the runs do not all start at one {table.listing([clock])} and go "
            "forward. Correct the rows, or pass --samples-axis first if each is a sample."
        )
    return {}


def _from_tables(
    runs: list[tuple[str, Table]], columns: list[int], clock: int, options: ReadOptions
) -> Histories | Numbers:
    starts = stacked([table.rows([0]) for _, table in runs])

    def is_steady(table: Table, column: int) -> bool:
        if column in table.text:
            return len(set(table.text[column])) == 1
        return bool((table.values[:, column] == table.values[0, column]).all())

    steady = (is_steady(table, column) for _, table in runs for column in columns)
    if not options.is_history and all(steady):
        key = ",".join(str(column + 1) for column in columns)
        return checked_numbers(starts, key, options)
    own = [Run(name, t.values[:, clock].real, numeric_values(t, columns)) for name, t in runs]
    return _histories(own, starts.names and starts.headings(columns), options)


def _from_columns(
    table: Table, columns: list[int], clock: int, key: str | None, options: ReadOptions
) -> Histories | None:
    """A table with a row for each time: one run as a model knows it, or a run in each column."""
    names, counts = table.headings(columns), possible_counts(options)
    times = table.values[:, clock].real
    if len(times) in counts and not (options.samples_axis == "last" or len(columns) in counts):
        return None
    if options.is_history and options.headings:
        if not all(headed_columns(table, options)):
            return None
        return _histories([Run(str(table.path), times, table.values[:, columns])], names, options)
    alike = key is not None or headings.of_one_quantity(names) or options.samples_axis == "last"
    counted = len(columns) in counts and len(times) not in counts
    if not (alike and (counted or options.samples_axis == "last" or _asked(options))):
        return None
    if len(set(map(headings.stem, names))) == 1 and "," not in (key or ""):
        columns = sorted(
            columns, key=lambda i: natural_key(table.headings([i])[0])
        )  # As files are.
        names = table.headings(columns)
    paired = pair_with_rows(names, options)
    values = numeric_values(table, columns)
    runs = [
        Run(f"Column {names[i]} of {table.path}", times, values[:, [i]])
        for i in (paired.runs if paired else range(len(columns)))
    ]
    return _histories(runs, None, options)


def _at_given_times(table: Table, files: FileList, options: ReadOptions) -> Histories | None:
    """A table without times of its own is read as an array is."""
    if options.role == "inputs" or table.coordinate_columns() or given_times(options) is None:
        return None
    if options.headings and len(options.headings) > 1:
        return None
    return _from_arrays(files, replace(options, notes=[]))


def _from_arrays(files: FileList, options: ReadOptions) -> Histories | None:
    """Arrays of one number at each of the times beside them, or of those that were given."""
    single = files.order is not None and options.samples_axis is None
    runs: list[Run] = []
    if split_index(files.keys[0])[1]:
        return None
    given = given_times(options) if options.role == "outputs" else None
    for source in files.sources():
        array = open_array(source, options, single)
        own = array.own_times if options.role == "outputs" or single or options.is_history else None
        shape = array.shape[::-1] if array.samples_axis == "last" else array.shape
        length = shape[1] if len(shape) > 1 and np.prod(shape[2:]) == 1 else 0
        times = next((t for t in (own, given) if t is not None and len(t) == length > 1), None)
        if times is None and runs:
            raise InputError(f"{source} is not one number at each time, as {files.files[0]} is.")
        if times is None or (shape[0] == length and array.samples_axis is None):
            return None
        values = array.read(())
        values = (values.T if array.samples_axis == "last" else values).reshape(-1, length, 1)
        names = [source] if single else [f"Run {i} of {source}" for i in range(len(values))]
        runs += [Run(name, times, rows) for name, rows in zip(names, values, strict=True)]
    return _histories(runs, None, options)


def _histories(runs: list[Run], names: list[str] | None, options: ReadOptions) -> Histories:
    if isinstance(options.times, str) and options.times == "even":
        runs = [run._replace(times=np.linspace(0, 1, len(run.times))) for run in runs]
    for name, times, values in runs:
        if len(times) < 2:
            raise InputError(f"{name} has one step, and a run needs two or more.")
        if (bad := ~np.isfinite(times)).any():
            raise InputError(f"{name} has no time in row {bad.argmax() + 1} of its numbers.")
        if not (forward := np.diff(times) > 0).all():
            step = forward.argmin()
            raise InputError(
                f"{name} has the time {times[step + 1]:g} after {times[step]:g}. If the solver was "
                "restarted there, remove the earlier rows that it repeated."
            )
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise InputError(f"{name} has a missing or infinite value at time {times[bad][0]:g}.")
        if values.imag.any():
            raise InputError(f"{name} is complex. Give real and imaginary parts a column each.")
    runs = [run._replace(values=run.values.real.astype(np.float64)) for run in runs]
    given = given_times(options)
    return Histories(runs, names, runs[0].times if given is None else given)
