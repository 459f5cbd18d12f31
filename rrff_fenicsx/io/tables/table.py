"""A table that has been read, and the choice of its columns."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.tables import headings

_SPAN = re.compile(r"(\d+)(-?)(\d*)")


@dataclass
class Table:
    """The contents of a text file.

    Attributes:
        path: The file.
        values: Shape ``(rows, columns)``. NaN for an empty cell and in a column of text.
        names: Each column's heading, or None without a header.
        text: The cells of each column of text, by column.
        file_columns: The columns that were found to name the files of samples.
    """

    path: Path
    values: np.ndarray
    names: list[str] | None
    text: dict[int, list[str]]
    file_columns: set[int] = field(default_factory=set)

    def coordinate_columns(self) -> list[int]:
        """The columns that are headed as coordinates, in the order of their axes."""
        names = self.names or []
        return headings.coordinate_columns(
            ["" if i in self.text else n for i, n in enumerate(names)]
        )

    def index_columns(self) -> list[int]:
        """The columns of whole numbers that are headed as a run's or a node's number."""
        return [
            i
            for i, name in enumerate(self.names or [])
            if (name or i == 0)
            and headings.is_index(name)
            and np.array_equal(self.values[:, i], self.values[:, i].real.round())
        ]

    def headings(self, columns: list[int]) -> list[str]:
        """The headings of some columns, or their numbers from 1 if there is no header."""
        return [self.names[i] if self.names else str(i + 1) for i in columns]

    def listing(self, columns: list[int]) -> str:
        """Some headings, for a message."""
        return ", ".join(self.headings(columns[:8])) + ", ..." * (len(columns) > 8)

    def columns(self, key: str | None, taken: frozenset[int] = frozenset()) -> list[int]:
        """The columns that ``key`` lists by heading, quantity, number or range.

        Without a key, all but an index, those of text, and those that are ``taken``.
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
            if self.coordinate_columns():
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


def _squeezed(name: str) -> str:
    return "".join(name.lower().split())
