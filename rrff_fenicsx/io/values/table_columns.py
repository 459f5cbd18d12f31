"""Chooses the columns of a table that a source means, and reads them as rows of numbers."""

import unicodedata
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays.array_axes import parameter_rows
from rrff_fenicsx.io.sources.sources import ReadOptions, is_in, split_pattern
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.column_patterns import coordinate_like, of_unlike_sizes
from rrff_fenicsx.io.tables.table import Table, by_position, counts_rows

_UNEVEN = 0.2  # Of the mean step. Printing few digits makes even steps differ by less.


class Numbers(NamedTuple):
    """Rows of numbers, shape ``(samples, n)``, of type object if some are named categories."""

    rows: np.ndarray
    headings: list[str] | None = None


def taken_columns(table: Table, options: ReadOptions) -> set[int]:
    """The columns that the call's other sources name, and those that name the runs."""
    taken = {column for path, column in options.name_columns if path == table.path}
    for source in options.others:
        if is_in(source, table.path) and (key := split_pattern(source)[1]):
            taken.update(table.headed(key.partition(":")[0]) or table.columns(key))
    return taken


def chosen_columns(
    table: Table, key: str | None, options: ReadOptions, *, of_points: bool = False
) -> list[int]:
    """The columns that ``key`` names, or else those of numbers that no other source names."""
    taken = taken_columns(table, options) if key is None else set()
    columns = table.columns(key, frozenset(taken), of_points=of_points)
    if key is None and (words := sorted(set(table.text) - taken)):
        options.notes.append(f"Left out of {table.path}, as text: column {table.listing(words)}.")
    if key is None and not of_points:
        for column in set(table.index_headed_columns()) - taken:
            _note_doubtful_index(table, column, column in columns, options)
    if not columns:
        free = [i for i in table.text if i not in taken]
        hint = f" For a category, write {table.path}:{table.listing(free[:1])}." if free else ""
        raise InputError(f"{table.path} has no column of numbers for the {options.role}.{hint}")
    return columns


def _note_doubtful_index(table: Table, column: int, kept: bool, options: ReadOptions) -> None:
    """Say what became of a column whose heading and values do not tell the same."""
    values, (name,) = table.values[:, column].real, table.headings([column])
    plainly, repeats = headings.is_plainly_index(name), len(np.unique(values)) < len(values)
    if kept and (plainly or not repeats):
        outcome = "is read as data, since its values do not number the rows"
    elif not (kept or counts_rows(np.sort(values)) or (plainly and _labels_rows(name, values))):
        outcome = "is left out as a row number"
    else:
        return
    options.notes.append(
        f"Column {name} of {table.path} {outcome}. To choose the columns, name them: FILE:a,b."
    )


def _labels_rows(name: str, numbers: np.ndarray) -> bool:
    """Any numbers may be a ``case id``. A ``cell number`` with wide gaps may be a count."""
    return not name or name.lower().endswith("id") or bool(np.ptp(numbers) < 2 * len(numbers))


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
        columns = matched_columns(table, key, options)
    else:
        columns = (
            list(range(len(wanted)))
            if key is None and table.names == wanted
            else chosen_columns(table, key, options)
        )
    empty = [i for i in columns if i not in table.text and np.isnan(table.values[:, i]).all()]
    if key is None and not wanted and 0 < len(empty) < len(columns) and len(table.values) > 1:
        options.notes.append(f"Left out of {table.path}, as empty: column {table.listing(empty)}.")
        columns = [column for column in columns if column not in empty]
    axis = options.samples_axis or ("first" if table.names or table.text else None)
    rows = table.values[:, columns]
    rows = parameter_rows(rows if rows.imag.any() else rows.real, axis, str(table.path))
    if axis == "last":
        return Numbers(rows)
    if key is None and len(columns) > 1:
        _note_positions(table, columns, options)
    if categories := [i for i, column in enumerate(columns) if column in table.text]:
        rows = rows.astype(object)
        for i in categories:
            rows[:, i] = [word or np.nan for word in table.text[columns[i]]]
            _note_spellings(table, columns[i], options)
    return Numbers(rows, table.names and table.headings(columns))


def _note_spellings(table: Table, column: int, options: ReadOptions) -> None:
    """Name categories that may be one, typed in two ways."""
    first: dict[str, str] = {}
    for word in dict.fromkeys(table.text[column]):
        plain = "".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".")
        if first.setdefault(plain, word) != word:
            options.notes.append(
                f"In {table.path}, {first[plain]!r} and {word!r} are read as two categories. If "
                "they are one, spell them alike."
            )


def headed_columns(table: Table, options: ReadOptions) -> list[list[int]]:
    """The columns under each of the model's headings. ``T`` is not ``t`` if it has both."""
    names, known = table.names or [], {*(options.headings or []), *options.other_headings}
    return [
        [i for i in table.headed(name, numerals=True) if names[i] == name or names[i] not in known]
        for name in options.headings or []
    ]


def matched_columns(table: Table, key: str | None, options: ReadOptions) -> list[int]:
    """The model's columns in its order. Only a key of numbers takes them by position."""
    wanted = list(options.headings or [])
    offered = list(range(table.values.shape[1])) if key is None else table.columns(key)
    found = [sorted(set(offered) & set(own)) for own in headed_columns(table, options)]
    if all(len(columns) == 1 for columns in found):
        chosen = [columns[0] for columns in found]
        accounted = {*table.index_columns(), *taken_columns(table, options)}
        accounted.update(i for name in options.other_headings for i in table.headed(name))
        if unused := sorted(set(offered) - set(chosen) - accounted):
            options.notes.append(
                f"Not among the model's {options.role}: column "
                f"{table.listing(unused)} of {table.path}."
            )
        return chosen
    if by_position(key) or table.headings(offered) == wanted:
        return offered
    name, columns = next(pair for pair in zip(wanted, found, strict=True) if len(pair[1]) != 1)
    several = bool(options.other_headings)
    example = f"--{options.role} NAME=FILE:1" if several else f"{table.path}:1-{len(wanted)}"
    raise InputError(
        f"The model's {options.role} {'include' if several else 'are'} {', '.join(wanted)}, but "
        f"{table.path} has {len(columns) or 'no'} columns headed {name!r} among "
        f"{table.listing(offered)}. Correct the headings, or list columns by number in the "
        f"model's order: {example}."
    )


def _note_positions(table: Table, columns: list[int], options: ReadOptions) -> None:
    """Say so where only one of the model and the table has headings."""
    if options.headings and not table.names:
        listed = ", ".join(options.headings)
        options.notes.append(f"Columns without headings are taken as the model's {listed}.")
    elif options.for_model and table.names and not options.headings:
        options.notes.append(
            f"The model has no headings, so its {options.role} are taken from {table.path} in "
            f"this order: {table.listing(columns)}. For another, name the columns: FILE:a,b."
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


def check_node_numbers(table: Table, options: ReadOptions) -> None:
    """Before rows are taken in the order of a mesh file: a column may number them otherwise."""
    for column in table.index_headed_columns():
        numbers, (name,) = table.values[:, column].real, table.headings([column])
        if not headings.numbers_places(name) or counts_rows(numbers):
            continue
        if (np.diff(numbers) <= 0).any():
            raise InputError(
                f"The rows of {table.path} are not in the order of column {name}. Add the columns "
                "x, y and z, or put the rows in the order of the mesh file and remove that column."
            )
        options.notes.append(f"Column {name} is not used: rows follow the order of the mesh file.")


def check_unused_axis(table: Table, options: ReadOptions) -> None:
    """Before rows are laid on an even grid: the first column may say where they belong."""
    first = table.values[:, 0].real
    steps = np.diff(first)
    if len(steps) < 2 or not (steps > 0).all() or counts_rows(first) or 0 in table.index_columns():
        return
    name = table.listing([0])
    remedy = (
        f"If it is the time, pass --times FILE:{name} for one of the runs. If it is a position, "
        "head it x. To ignore it, pass --points grid."
    )
    if np.ptp(steps) > _UNEVEN * steps.mean():
        raise InputError(f"Column {name} of {table.path} goes up in uneven steps. {remedy}")
    options.notes.append(f"Column {name} of the runs goes up, and is not used. {remedy}")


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
