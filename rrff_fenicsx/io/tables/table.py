"""A table that has been read, and the choice of its columns."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.tables import headings

_SPAN = re.compile(r"(\d+)(-?)(\d*)")
_FAILED_RUNS = 0.25  # The share of its numbers that a numbering may lack.


@dataclass
class Table:
    """The contents of a text file.

    Attributes:
        path: The file.
        values: Shape ``(rows, columns)``. NaN for an empty cell and in a column of text.
        names: Each column's heading, or None without a header.
        text: The cells of each column of text, by column.
    """

    path: Path
    values: np.ndarray
    names: list[str] | None
    text: dict[int, list[str]]

    def coordinate_columns(self) -> list[int]:
        """The columns that are headed as coordinates, in the order of their axes."""
        names = self.names or []
        return headings.coordinate_columns(
            ["" if i in self.text else n for i, n in enumerate(names)]
        )

    def index_headed_columns(self) -> list[int]:
        """The columns of whole numbers that are headed as a run's or a node's number."""
        return [
            i
            for i, name in enumerate(self.names or [])
            if (name or i == 0)
            and headings.is_index(name)
            and np.array_equal(self.values[:, i], self.values[:, i].real.round())
        ]

    def index_columns(self) -> list[int]:
        """Those of them whose values number the rows."""
        columns = self.index_headed_columns()
        named = zip(columns, self.headings(columns), strict=True)
        return [i for i, name in named if _numbers_rows(self.values[:, i].real, name)]

    def time_column(self) -> int | None:
        """The column that is headed as the time, or else as the step."""
        names = self.names or []
        filled = np.flatnonzero(np.isfinite(self.values[:, : len(names)]).any(axis=0)).tolist()
        clocks = [i for i in filled if headings.is_clock(names[i])]
        # Beside the time, t is a thickness, and the time within a step starts again.
        clocks.sort(key=lambda i: (names[i] == "t", names[i].lower().startswith("step")))
        return next(iter(clocks or [i for i in filled if headings.is_step_word(names[i])]), None)

    def time_columns(self) -> set[int]:
        """That one, and those that count its steps."""
        steps = {i for i, name in enumerate(self.names or []) if headings.is_step_word(name)}
        return steps | ({clock} if (clock := self.time_column()) is not None else set())

    def rows(self, chosen: Sequence[int] | np.ndarray) -> "Table":
        """The table of some rows."""
        text = {column: [cells[i] for i in chosen] for column, cells in self.text.items()}
        return Table(self.path, self.values[chosen], self.names, text)

    def cells(self, column: int) -> list[str]:
        """A column as text."""
        numbers = self.values[:, column].real
        return self.text.get(column) or ["" if np.isnan(x) else f"{x:.10g}" for x in numbers]

    def headings(self, columns: list[int]) -> list[str]:
        """The headings of some columns, or their numbers from 1 if there is no header."""
        return [self.names[i] if self.names else str(i + 1) for i in columns]

    def listing(self, columns: list[int]) -> str:
        """Some headings, for a message."""
        return ", ".join(self.headings(columns[:8])) + ", ..." * (len(columns) > 8)

    def columns(
        self, key: str | None, taken: frozenset[int] = frozenset(), *, of_points: bool = False
    ) -> list[int]:
        """The columns that ``key`` lists by heading, quantity, number or range.

        Without a key, all but an index, those of text, and those that are ``taken``. In a
        table ``of_points``, a first column that counts is a node's number, whatever its heading.
        """
        if key is not None:
            if whole := self.headed(key):  # A heading may have commas of its own.
                return whole
            return [column for item in key.split(",") for column in self._named(item.strip())]
        width = self.values.shape[1]
        free = [column for column in range(width) if column not in {*self.text, *taken}]
        name = None if self.names is None else self.names[0]
        if len(free) > 1:
            free = sorted(set(free) - set(self.index_columns())) or free
        if len(free) < 2 or free[0] != 0 or 0 in self.coordinate_columns():
            return free
        if counts_rows(self.values[:, 0]) or headings.is_time(name or ""):
            if of_points:
                return free[1:]
            raise InputError(
                f"The first column of {self.path} may be data, or only an index or a time. Write "
                f"{self.path}:2- to leave it out, or {self.path}:1- to keep it."
            )
        return free

    def headed(self, name: str, *, numerals: bool = False) -> list[int]:
        """The columns with this heading. Case and spaces count only if they have to."""
        if not numerals and _SPAN.fullmatch(name):
            return []
        names = self.names or []
        loose = [i for i, own in enumerate(names) if _squeezed(own) == _squeezed(name)]
        return [i for i in loose if names[i] == name] or loose

    def _named(self, item: str) -> list[int]:
        width, names = self.values.shape[1], self.names or []
        if span := _SPAN.fullmatch(item):
            first, last = int(span[1]), int(span[3] or (width if span[2] else span[1]))
            if 1 <= first <= last <= width:
                # A range passes over text, which a single number may ask for.
                return [i for i in range(first - 1, last) if not (span[2] and i in self.text)]
        elif found := self.headed(item):
            return found
        for short in (headings.quantity, headings.stem):
            if found := [i for i, name in enumerate(names) if short(name) == item]:
                return found
        headed = f", headed {self.listing(list(range(width)))}" if names else ""
        raise InputError(f"{self.path} has no column {item!r}. It has columns 1-{width}{headed}.")


def stacked(tables: list[Table]) -> Table:
    """The rows of several tables with the same columns, under the name of the first."""
    first = tables[0]
    for table in tables:
        if table.names != first.names or table.values.shape[1] != first.values.shape[1]:
            raise InputError(f"{table.path} has other columns than {first.path}.")
    text = {
        column: [cell for table in tables for cell in table.cells(column)]
        for column in set().union(*(table.text for table in tables))
    }
    return Table(first.path, np.vstack([table.values for table in tables]), first.names, text)


def by_position(key: str | None) -> bool:
    """Whether a key lists columns by their numbers alone."""
    return key is not None and all(_SPAN.fullmatch(item.strip()) for item in key.split(","))


def counts_rows(column: np.ndarray | list) -> bool:
    """Whether a column is 0, 1, 2, ... or 1, 2, 3, ..."""
    return (
        len(column) > 2
        and column[0] in (0, 1)
        and list(column) == [column[0] + i for i in range(len(column))]
    )


def _numbers_rows(column: np.ndarray, heading: str) -> bool:
    if not heading:  # Pandas's own, which repeats after tables are joined.
        return True
    if len(np.unique(column)) < len(column):
        return False
    from_the_start = column.min() >= 0 and (1 - _FAILED_RUNS) * column.max() <= len(column)
    return bool(
        headings.is_plainly_index(heading) or from_the_start or (np.diff(column) == 1).all()
    )


def _squeezed(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", name).lower().split())
