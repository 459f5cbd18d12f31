"""Tables with columns of coordinates, whose rows are points."""

from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.pairing import require_rows_agree
from rrff_fenicsx.io.sources.run_tables import apart_from, run_tables
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.table import Table, by_position
from rrff_fenicsx.io.values.table_columns import chosen_columns, numeric_values


class PointTable(NamedTuple):
    """Values ``(samples, [times,] points, components)``, their points, and their times if any."""

    values: np.ndarray
    points: np.ndarray
    times: np.ndarray | None = None


class _Steps(NamedTuple):
    """The times in a table, and the row of each point at each, shape ``(times, points)``."""

    times: np.ndarray
    rows: np.ndarray


def point_table(table: Table, key: str | None, options: ReadOptions, single: bool) -> PointTable:
    """The samples in a table with columns of coordinates. With ``single``, it is one sample."""
    axes, names = table.coordinate_columns(), table.names or []
    columns = [i for i in chosen_columns(table, key, options, of_points=True) if i not in axes]
    steps = _steps(table, axes, table.columns(key) if key and not by_position(key) else [])
    if key is None or by_position(key):
        columns = [i for i in columns if steps is None or i not in table.time_columns()]
        letters = {headings.axis_of(names[i]) for i in axes}
        numbering = table.index_headed_columns()
        results = (i for i in columns if not (i in numbering or headings.is_bookkeeping(names[i])))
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
    if not single and len(groups[0]) > 1:
        samples = [chosen[i] for i in groups[0]]
        require_rows_agree(samples, run_tables(apart_from(table.path, options)))
    values = np.stack([values[group] for group in groups], axis=-1)
    settings = [headings.swept_parameters(chosen[i]) for i in groups[0]]
    if steps is not None and len(steps.times) > 1:
        return PointTable(values[:, steps.rows], points[steps.rows[0]], steps.times)
    if options.times is not None and all("t" in own for own in settings):
        return _in_runs(values, points, settings, table)
    return PointTable(values, points)


def _steps(table: Table, axes: list[int], named: list[int]) -> _Steps | None:
    """Where a table has a column of times, and all its points at each of them."""
    if (clock := table.time_column()) is None or clock in named:
        return None
    own, points = table.values[:, clock].real, table.values[:, axes].real
    if not np.isfinite(own).all() and len(np.unique(points, axis=0)) < len(points):
        raise InputError(f"{table.path} has no time in row {np.isfinite(own).argmin() + 1}.")
    times, counts = np.unique(own, return_counts=True)
    if (counts == counts[0]).all():
        rows = np.lexsort([*points.T, own]).reshape(len(times), -1)
        if (points[rows] == points[rows[0]]).all():
            return _Steps(times, rows[:, np.argsort(rows[0])])
    if len(np.unique(points, axis=0)) == len(points) and counts.min() == 1:
        return None  # A result at each point, such as a thickness t or a time of arrival.
    raise InputError(
        f"{table.path} does not have the same points at each value of {table.listing([clock])}. "
        "Export all times at the same points, or each time to a file of its own."
    )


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
