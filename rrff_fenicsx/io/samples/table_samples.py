"""Decides what the rows and columns of a table are: points and samples, or parameters."""

import os
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays.array_axes import parameter_rows
from rrff_fenicsx.io.sources.sources import ReadOptions, split_pattern
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.column_patterns import coordinate_like, of_unlike_sizes
from rrff_fenicsx.io.tables.table import Table, by_position


class Numbers(NamedTuple):
    """Rows of numbers, shape ``(samples, n)``, of type object if some are named categories."""

    rows: np.ndarray
    headings: list[str] | None = None


class PointTable(NamedTuple):
    """Values ``(samples, [times,] points, components)``, their points, and their times if any."""

    values: np.ndarray
    points: np.ndarray
    times: np.ndarray | None = None


def chosen_columns(table: Table, key: str | None, options: ReadOptions) -> list[int]:
    """The columns that ``key`` names, or else those of numbers that no other source names."""
    taken: set[int] = set()
    for name, other in map(split_pattern, options.others if key is None else ()):
        if other and os.path.isfile(name) and os.path.samefile(name, table.path):
            taken.update(table.headed(other.partition(":")[0]) or table.columns(other))
    columns = table.columns(key, frozenset(taken))
    if key is None and (words := sorted(set(table.text) - taken - table.file_columns)):
        options.notes.append(f"Left out of {table.path}, as text: column {table.listing(words)}.")
    if not columns:
        raise InputError(f"{table.path} has no column of numbers for the {options.role}.")
    return columns


def numeric_values(table: Table, columns: list[int]) -> np.ndarray:
    """The values of columns that must not be text."""
    if words := [column for column in columns if column in table.text]:
        raise InputError(f"In {table.path}, column {table.listing(words)} is text, not numbers.")
    return table.values[:, columns]


def is_sweep(table: Table) -> bool:
    """Whether a table of points has its parameters in its headings, as COMSOL writes them."""
    return bool(table.coordinate_columns()) and any(
        map(headings.swept_parameters, table.names or [])
    )


def table_numbers(table: Table, key: str | None, options: ReadOptions) -> Numbers:
    """One row of parameters or results a sample, in the order of a model's headings if given."""
    if is_sweep(table):
        table, key = _sweep_table(table, options), key or (None if options.headings else "1-")
    wanted = list(options.headings or [])
    if wanted and table.names and table.names != wanted and options.samples_axis != "last":
        columns = _matched(table, key, wanted, options)
    else:
        columns = (
            list(range(len(wanted)))
            if key is None and table.names == wanted
            else chosen_columns(table, key, options)
        )
    axis = options.samples_axis or ("first" if table.names or table.text else None)
    rows = table.values[:, columns]
    rows = parameter_rows(rows if rows.imag.any() else rows.real, axis, str(table.path))
    if axis == "last":
        return Numbers(rows)
    if categories := [i for i, column in enumerate(columns) if column in table.text]:
        rows = rows.astype(object)
        for i in categories:
            rows[:, i] = [word or np.nan for word in table.text[columns[i]]]
    return Numbers(rows, table.names and table.headings(columns))


def _matched(table: Table, key: str | None, wanted: list[str], options: ReadOptions) -> list[int]:
    offered = list(range(table.values.shape[1])) if key is None else table.columns(key)
    found = [sorted(set(offered) & set(table.headed(name, numerals=True))) for name in wanted]
    if all(len(columns) == 1 for columns in found):
        chosen = [columns[0] for columns in found]
        if unused := [
            i for i in offered if i not in chosen and not headings.is_index(table.headings([i])[0])
        ]:
            options.notes.append(
                f"Not among the model's {options.role}: column "
                f"{table.listing(unused)} of {table.path}."
            )
        return chosen
    if by_position(key) or table.headings(offered) == wanted:
        return offered
    name, columns = next(pair for pair in zip(wanted, found, strict=True) if len(pair[1]) != 1)
    raise InputError(
        f"The model's {options.role} are {', '.join(wanted)}, but {table.path} has "
        f"{len(columns) or 'no'} columns headed {name!r} among {table.listing(offered)}. Correct "
        f"the headings, or list columns by number in the model's order: "
        f"{table.path}:1-{len(wanted)}."
    )


def _sweep_table(table: Table, options: ReadOptions) -> Table:
    """The settings in a sweep's headings as a table, with a row for each sample."""
    swept = [s for s in map(headings.swept_parameters, table.names or []) if s]
    if any(list(settings) != list(swept[0]) for settings in swept):
        raise InputError(f"The headings of {table.path} do not all list the same parameters.")
    in_runs = options.times is not None or "t" not in (options.headings or ["t"])
    names = [name for name in swept[0] if name != "t" or not in_runs]
    if not names:
        raise InputError(f"{table.path} is one run: its headings vary nothing but the time.")
    rows = dict.fromkeys(tuple(settings[name] for name in names) for settings in swept)
    return Table(table.path, np.array(list(rows)), names, {})


def point_table(table: Table, key: str | None, options: ReadOptions, single: bool) -> PointTable:
    """The samples in a table with columns of coordinates. With ``single``, it is one sample."""
    axes, names = table.coordinate_columns(), table.names or []
    columns = [column for column in chosen_columns(table, key, options) if column not in axes]
    if key is None or by_position(key):
        letters = {headings.axis_of(names[i]) for i in axes}
        results = (i for i in columns if not headings.is_bookkeeping(names[i]))
        columns = [i for i in results if headings.axis_of(names[i]) not in letters]
    if not columns:
        raise InputError(
            f"{table.path} has coordinates, and no other column for the {options.role}."
        )
    values, points = numeric_values(table, columns).T, np.real_if_close(table.values[:, axes])
    chosen = table.headings(columns)
    if single and len({name.partition("@")[2] for name in chosen}) == 1:
        groups = [[i] for i in range(len(chosen))]
    elif all("@" in name for name in chosen):
        groups = _by_quantity(chosen, table)
    else:
        groups = [list(range(len(chosen)))]
        said_so = options.samples_axis or (key is not None and not by_position(key))
        if not (said_so or headings.of_one_quantity(chosen)):
            raise InputError(
                f"The columns of {table.path} look like different quantities, not samples of one: "
                f"{table.listing(columns)}. Name one, as in {table.path}:"
                f"{headings.stem(chosen[0]) or columns[0] + 1}, or pass --samples-axis last if "
                "each is a sample."
            )
    if len(groups) > 1 and key is None:
        found = [headings.quantity(chosen[group[0]]) for group in groups]
        raise InputError(
            f"{table.path} has several quantities: {', '.join(found[:12])}. Name one with "
            f"--{options.role} FILE:{found[0]}, or the components of one with commas between them."
        )
    values = np.stack([values[group] for group in groups], axis=-1)
    settings = [headings.swept_parameters(chosen[i]) for i in groups[0]]
    if options.times is not None and all("t" in own for own in settings):
        return _in_runs(values, points, settings, table)
    return PointTable(values, points)


def _by_quantity(names: list[str], table: Table) -> list[list[int]]:
    groups: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        groups.setdefault(name.partition("@")[0], []).append(i)
    if len({tuple(names[i].partition("@")[2] for i in group) for group in groups.values()}) > 1:
        raise InputError(f"The quantities in {table.path} are not given at the same parameters.")
    return list(groups.values())


def _in_runs(
    values: np.ndarray, points: np.ndarray, settings: list[dict[str, float]], table: Table
) -> PointTable:
    runs: dict[tuple[float, ...], list[int]] = {}
    for i, own in enumerate(settings):
        runs.setdefault(tuple(value for name, value in own.items() if name != "t"), []).append(i)
    times, *others = {tuple(settings[i]["t"] for i in run) for run in runs.values()}
    if others:
        raise InputError(
            f"The runs in {table.path} differ in their times. Export them at the same."
        )
    return PointTable(values[np.array(list(runs.values()))], points, np.array(times))


def require_rows_are_samples(table: Table, columns: list[int], key: str | None) -> None:
    """Refuse to lay the columns along a grid if they look like coordinates or quantities."""
    values, names = table.values[:, columns], table.headings(columns)
    listed = key is not None and not by_position(key)
    stems = [headings.stem(name) for name in names]
    unlike = not (listed or table.names is None or headings.of_one_quantity(names))
    axes = [columns[i] for i in coordinate_like(values)]
    if not (axes or unlike or of_unlike_sizes(values)):
        return
    if unlike and not axes and 1 <= stems.index(stems[-1]) <= 3 < len(stems):
        axes = columns[: stems.index(stems[-1])]
    what = (
        f"column {table.listing(axes)} may be coordinates"
        if axes
        else "the columns may be different quantities"
    )
    raise InputError(
        f"In {table.path}, {what}. If its rows are points, head the coordinates x, y and z, or "
        f"name them with --points {table.path}:{','.join(str(i + 1) for i in axes) or 'X,Y'}. If "
        "each row is a sample of a field, pass --samples-axis first. If each is a list of numbers, "
        "name the columns, as in FILE:a,b, or for inputs pass --parameters."
    )
