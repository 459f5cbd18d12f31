"""Checks that runs which no column names may be paired in the natural order of their names."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.name_values import NameField, name_fields, without_numbers
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.table import Table

REMEDY = "Correct the names or the table, or list the file names in a column of the table."
_FEWEST_TO_COMPARE = 4  # Three values are often in even steps by chance.
_PRINTED = 1e-3  # Of a column's range: what a table loses by printing few digits.


def require_no_gap(names: Sequence[str], source: str) -> None:
    """Refuse a numbering from which a run is missing, since later ones would take its row."""
    fields = [field for field in name_fields(names) if field.usual]
    counters = [field for field in fields if headings.is_run_word(field.label)]
    if len(fields) > 1:
        fields = [field for field in counters if len(field.levels) == len(names)]
    if not fields or not fields[0].is_whole:
        return
    if len(counters) != 1 and len({_without_digits(name) for name in names}) > 1:
        return
    order = np.argsort(fields[0].values, kind="stable")
    gaps = np.diff(fields[0].values[order])
    if not gaps.all() and len({_without_digits(name) for name in names}) > 1:
        return  # Several series, each with its own numbers.
    step = max(gaps.min(), 1) if len(gaps) > 1 else 1  # Every tenth step is no gap.
    for gap, (before, after) in zip(gaps, pairwise(order), strict=True):
        if gap != step:
            raise InputError(
                f"The numbering of {source} has a {'gap' if gap else 'repeat'}: {names[after]} "
                f"follows {names[before]}, so later samples would be paired wrongly. Restore what "
                "is missing, or list the file names in a column of the parameter table."
            )


def require_same_runs(first: Sequence[str], second: Sequence[str]) -> None:
    """Refuse two lists of files, paired in turn, whose names say that they are different runs."""
    if len(first) != len(second):
        return
    ours, theirs = ([f for f in name_fields(names) if f.usual] for names in (first, second))
    for field in ours:
        if any(np.array_equal(field.values, other.values) for other in theirs):
            continue
        for other in theirs:
            reordered = np.array_equal(np.sort(field.values), np.sort(other.values))
            # The output of a step may be the next step, in whole numbers or in time.
            later = np.array_equal(field.values[1:], other.values[:-1])
            is_value = not (_numbers_the_runs(field) or headings.is_time(field.label) or later)
            own_levels = other.levels_of(field.values, rounded=True)
            wrong = np.flatnonzero(own_levels != np.searchsorted(other.levels, other.values))
            if len(wrong) and (reordered or (is_value and field.label == other.label)):
                raise InputError(
                    f"{first[wrong[0]]} would be paired with {second[wrong[0]]}. Name both in "
                    "columns of one table, and give each as TABLE:COLUMN."
                )


def require_row_order(
    table: Table, names: Sequence[str], fields: list[NameField], options: ReadOptions
) -> None:
    """Natural order is that of the rows only if the names count the runs.

    ``fields`` are the numbers of the names, in the usual spelling.
    """
    if not fields:
        _require_no_odd_name(names)
        options.notes.append(
            f"No column of {table.path} has names such as {names[-1]}. Its rows are taken to be "
            "in alphabetical order of those."
        )
        return
    distinct = [field for field in fields if len(field.levels) == len(names)]
    if not any(map(_only_counts, distinct)):
        for field in fields:
            _require_same_order_as_column(table, names, field)
    if not any(map(_numbers_the_runs, fields)):
        problem = f"Names such as {names[-1]} carry values that no column of {table.path} has"
        # Numbers that go up in even steps, such as 10, 20, 30, may still be a numbering.
        even = any(f.is_whole and len(set(np.diff(f.levels))) == 1 for f in fields)
        if options.role == "outputs" and not even:
            raise InputError(f"{problem}, so they cannot be paired with its rows. {REMEDY}")
        options.notes.append(f"{problem}. Its rows are taken to be in increasing order of those.")
    for i, heading in enumerate(table.names or []):
        headed = any(f.is_headed(heading) for f in fields) and i not in table.index_headed_columns()
        if headed or any(_may_be_meant(table, i, field) for field in distinct):
            options.notes.append(
                f"The numbers in names such as {names[-1]} are not those of column "
                f"{heading or i + 1} of {table.path}, row by row. They are taken to count the rows."
            )


def _require_no_odd_name(names: Sequence[str]) -> None:
    """Among ``nu_0.1`` and ``nu_0.2``, nothing says where ``baseline`` belongs."""
    forms = [without_numbers(name) for name in names]
    ((usual, count),) = Counter(forms).most_common(1)
    if 1 < count < len(names) <= 2 * count:
        odd = next(name for name, form in zip(names, forms, strict=True) if form != usual)
        raise InputError(
            f"{odd} is not named like the other runs, such as {names[forms.index(usual)]}, so its "
            f"row is not known. {REMEDY}"
        )


def _require_same_order_as_column(table: Table, names: Sequence[str], field: NameField) -> None:
    """Refuse numbers that are a column's in other units, or its levels, but in other rows."""
    if len(names) < _FEWEST_TO_COMPARE:
        return
    found = []
    for i, column in enumerate(table.values.real.T):
        if i in table.index_columns() or not (np.isfinite(column).all() and np.ptp(column)):
            continue
        if len(field.levels) < len(names):  # One axis of a grid.
            groups = [np.unique(own, return_counts=True)[1] for own in (column, field.values)]
            if sorted(groups[0]) == sorted(groups[1]):
                if len(set(zip(column, field.values, strict=True))) == len(field.levels):
                    return
                found.append(i)
            continue
        for values in (column, 1 / column) if column.all() else (column,):
            if _proportional(values, field.values):
                return
            # A shuffled even design is proportional to any numbering, but seldom by a power of ten.
            decades = np.log10(np.ptp(values) / np.ptp(field.levels))
            by_chance = field.is_consecutive and abs(decades - round(decades)) > _PRINTED
            if _proportional(np.sort(values), field.levels) and not by_chance:
                found.append(i)
    if found:
        raise InputError(
            f"A number in names such as {names[-1]} may stand for column "
            f"{table.listing(found[:1])} of {table.path}, whose rows are in another order. {REMEDY}"
        )


def _proportional(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether they differ by a positive factor and an offset."""
    scaled = [(own - own.min()) / np.ptp(own) for own in (first, second)]
    return bool(np.allclose(scaled[0], scaled[1], 0, _PRINTED))


def _may_be_meant(table: Table, column: int, field: NameField) -> bool:
    """Whether a column has the numbers that count the runs in other rows, as ``DP 3`` or 0.003."""
    values = table.values[:, column].real
    if column in table.text:
        own = [f.values for f in name_fields(table.text[column]) if f.usual]
        values = own[0] if len(own) == 1 else values
    elif headings.is_run_word(field.label) and column not in table.index_headed_columns():
        return False
    if not (field.is_counter and np.isfinite(values).all() and values.max() > 0):
        return False
    if len(np.unique(values)) < len(values) or (np.diff(values) > 0).all():
        return False
    scaled = values / 10 ** np.round(np.log10(values.max() / field.levels[-1]))
    all_but_one = np.isin(field.levels, values).sum() >= max(len(values), _FEWEST_TO_COMPARE) - 1
    return bool(all_but_one or np.allclose(np.sort(scaled), field.levels))


def _only_counts(field: NameField) -> bool:
    """Whether it counts the runs, even if a column goes up in even steps too."""
    by_word = field.is_consecutive and headings.is_run_word(field.label)
    return field.is_counter or by_word or headings.is_step_word(field.label)


def _numbers_the_runs(field: NameField) -> bool:
    """Whether it may only count: in steps of one, or after a word such as ``run`` or ``step``."""
    counts = headings.is_run_word(field.label) or headings.is_step_word(field.label)
    return field.is_consecutive or (field.is_whole and (counts or not field.label))


def _without_digits(name: str) -> str:
    return "".join(letter for letter in name if not letter.isdigit())
