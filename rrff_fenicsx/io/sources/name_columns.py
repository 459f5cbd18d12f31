"""Finds the columns of a table whose values, or words, are in the names of the runs."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.io.sources.name_values import NameField, words
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.table import Table


class Link(NamedTuple):
    """A column that the names repeat. Equal codes mean equal values, and -1 is in no name.

    Attributes:
        rows: The code of each row.
        names: The code of each name.
        field: Where the names have it, unless the column is text.
        certain: Whether more than the values says that the two are one quantity.
    """

    column: int
    rows: np.ndarray
    names: np.ndarray
    field: NameField | None = None
    certain: bool = True

    @property
    def shared(self) -> int:
        """How many rows could have a name of their own."""
        return (Counter(self.rows.tolist()) & Counter(self.names.tolist())).total()

    @property
    def is_complete(self) -> bool:
        return self.shared == len(self.rows) == len(self.names)

    @property
    def is_mostly_shared(self) -> bool:
        return 2 * self.shared > min(len(self.rows), len(self.names))


def run_number_link(table: Table, fields: list[NameField]) -> Link | None:
    """A column such as ``run`` or ``id`` that has the numbers in the names."""
    for column in table.index_headed_columns():
        ids, (heading,) = table.values[:, column].real, table.headings([column])
        if not heading or len(set(ids)) < len(ids):  # Pandas's own row numbers name no files.
            continue
        for field in sorted(fields, key=lambda field: not field.is_headed(heading)):
            if not (field.usual and field.is_whole and len(field.levels) == len(field.values)):
                continue
            link = _link(column, ids, field, rounded=False)
            nested = link.shared == min(len(ids), len(field.levels))
            # Rows from 0 beside files from 1 are in step.
            if nested or (link.is_mostly_shared and not (np.diff(ids) == 1).all()):
                return link
    return None


def value_links(table: Table, names: Sequence[str], fields: list[NameField]) -> list[Link]:
    """The columns that the names spell by heading, or whose values they clearly have."""
    numbering = table.index_columns()
    columns = {
        i: column.real
        for i, column in enumerate(table.values.T)
        if i not in numbering and np.isfinite(column).any()
    }
    links = []
    for i, column in columns.items():
        heading = table.names[i] if table.names else ""
        headed = [field for field in fields if field.is_headed(heading)]
        headed = [field for field in headed if field.has_case_of(heading)] or headed
        own = [_link(i, column, field, rounded=not field.is_counter) for field in headed]
        # T_0, T_1, ... may be runs of the field T, beside a parameter T.
        counts = any(field.usual and field.is_counter for field in headed)
        if own := [link for link in own if link.is_mostly_shared or not counts]:
            exact = [_link(i, column, field, rounded=False) for field in headed]
            links.append(max([*exact, *own], key=lambda link: link.shared))
    for link in links:
        del columns[link.column]
    for field in [f for f in fields if all(f is not link.field for link in links)]:
        links += filter(None, (_unheaded(i, column, field) for i, column in columns.items()))
    # Of two spellings, such as a-5 for 5 or for -5, the one that fits the column better holds.
    best = {link.column: link.shared for link in sorted(links, key=lambda link: link.shared)}
    links = [link for link in links if link.shared == best[link.column]]
    return links + list(filter(None, (_word_link(table, i, names) for i in table.text)))


def _link(number: int, column: np.ndarray, field: NameField, *, rounded: bool) -> Link:
    names = np.searchsorted(field.levels, field.values)
    rows, known = np.full(len(column), -1), np.isfinite(column)
    rows[known] = field.levels_of(column[known], rounded=rounded)
    return Link(number, rows, names, field)


def _unheaded(number: int, column: np.ndarray, field: NameField) -> Link | None:
    """With no heading to go by, the values must agree by more than chance."""
    numbers_runs = field.is_whole and headings.is_run_word(field.label)
    if numbers_runs and field.is_consecutive:
        return None
    link = _link(number, column, field, rounded=False)._replace(certain=False)
    may_count = numbers_runs or field.is_consecutive
    counts = numbers_runs or field.is_counter
    if link.is_complete or (field.usual and link.is_mostly_shared and not counts):
        return link
    if may_count or len(np.unique(column)) != len(field.levels):
        return None
    link = _link(number, column, field, rounded=True)._replace(certain=False)
    return link if link.is_complete else None


def _word_link(table: Table, column: int, names: Sequence[str]) -> Link | None:
    """A column of categories, if each name has one of them, as ``steel_T300`` does."""
    labels = [tuple(words(cell)) for cell in table.text[column]]
    codes = {label: i for i, label in enumerate(dict.fromkeys(labels)) if label}
    lengths = sorted({len(label) for label in codes}, reverse=True)
    found = []
    for name in map(words, names):
        spans = ({tuple(name[i : i + n]) for i in range(len(name))} for n in lengths)
        own = next(filter(None, (span & codes.keys() for span in spans)), set())
        if len(own) != 1:
            return None
        found.append(codes[own.pop()])
    if len(set(found)) < 2:
        return None
    return Link(column, np.array([codes.get(label, -1) for label in labels]), np.array(found))
