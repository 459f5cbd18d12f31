"""Reads a table of numbers from CSV, TSV or plain text, as people save it."""

import csv
import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.io.tables.spelled_numbers import Decimal, decimal_mark, is_number, parse_number
from rrff_fenicsx.parallel.memory import require_memory

_INDEX_NAME = re.compile(
    r"|#|unnamed: 0|(?:sample|node|point|case|run|row)?[ _]?(?:id|index|idx|no\.?|nr\.?|number)?"
)
_TIME_NAME = re.compile(r"(?:t|time|step|timestep)(?: ?[(\[].*)?")
_COORDINATE_NAME = re.compile(r"([xyz])(?:[ _-]?coord\w*)?(?: ?[(\[].*)?|(?:points|coords):([012])")
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|%|//|```)+\s*")
_COMMA_NUMBER = re.compile(r"[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?")


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class TextOptions:
    """What settles a text file that can be read in two ways. Clear files ignore it.

    Attributes:
        decimal: The decimal mark, where ``1,234`` or ``1.234`` is all there is to go by.
        header: Whether a first row that counts 0, 1, 2, ... is a header.
    """

    decimal: Decimal | None = None
    header: bool | None = None


@dataclass
class Table:
    """The numbers of a text file.

    Attributes:
        path: The file.
        values: Shape ``(rows, columns)``. NaN for an empty cell and in a column of labels.
        names: Each column's heading, or None without a header.
        labelled: Whether the first column is text.
    """

    path: Path
    values: np.ndarray
    names: list[str] | None
    labelled: bool

    def coordinate_columns(self) -> list[int]:
        """The columns headed x, y and z, in that order. A y or z alone is not a coordinate."""
        axes: dict[int, int] = {}
        for column, name in enumerate(self.names or []):
            if match := _COORDINATE_NAME.fullmatch(name.lower()):
                axes.setdefault("xyz".index(match[1]) if match[1] else int(match[2]), column)
        return [axes[axis] for axis in sorted(axes)] if 0 in axes else []

    def columns(self, key: str | None) -> list[int]:
        """The columns that ``key`` lists by heading, number or range, or all but an index."""
        if key is not None:
            return [column for item in key.split(",") for column in self._named(item.strip())]
        first, width = self.values[:, 0], self.values.shape[1]
        name = None if self.names is None else self.names[0].lower()
        if width == 1 or 0 in self.coordinate_columns():
            return list(range(width))
        if self.labelled or (name is not None and _INDEX_NAME.fullmatch(name)):
            return list(range(1, width))
        if _counts(first) or _TIME_NAME.fullmatch(name or ""):
            raise InputError(
                f"The first column of {self.path} may be data, or only an index or a time. Write "
                f"{self.path}:2- to leave it out, or {self.path}:1- to keep it."
            )
        return list(range(width))

    def _named(self, item: str) -> list[int]:
        width, names = self.values.shape[1], self.names or []
        if span := re.fullmatch(r"(\d+)(-?)(\d*)", item):
            first, last = int(span[1]), int(span[3] or (width if span[2] else span[1]))
            if 1 <= first <= last <= width:
                return list(range(first - 1, last))
        elif found := [i for i, name in enumerate(names) if name.lower() == item.lower()]:
            return found
        headed = f", headed {', '.join(names[:8])}{', ...' * (width > 8)}" if names else ""
        raise InputError(f"{self.path} has no column {item!r}. It has columns 1-{width}{headed}.")


def read_table(path: Path, options: TextOptions) -> Table:
    """Read a table, finding its encoding, delimiter, decimal mark, title and header.

    Raises:
        InputError: The file is not a table of numbers, or it is ambiguous.
    """
    require_memory(16 * path.stat().st_size, f"Reading {path}", "Save it as .npy or HDF5.")
    text = decode(path.read_bytes())
    if re.search(r"[\x00-\x08]", text[:4096]):
        raise InputError(f"{path} is not an .npy, .npz, .mat, HDF5, XDMF or CSV file.")
    lines = [(i, line) for i, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\xa0')]
    comments = [(i, line[m.end() :]) for i, line in lines if (m := _COMMENT.match(line))]
    lines = [(i, line) for i, line in lines if not _COMMENT.match(line)]
    delimiter = _delimiter(lines, options.decimal, path)
    rows = [_Row(i, _split(line, delimiter)) for i, line in lines]

    labelled = len(rows) > 1 and all(
        len(row.cells) > 1 and not is_number(row.cells[0]) for row in rows[len(rows) // 2 :]
    )
    start = next((i for i, row in enumerate(rows) if _is_data(row.cells[labelled:])), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers.")
    above = [_Row(i, _split(line, delimiter)) for i, line in comments if i < rows[start].line]
    above, rows = sorted(above + rows[:start]), rows[start:]
    width = max(_filled_width(row.cells) for row in rows)
    if above and all(len(row.cells) >= _filled_width(above[-1].cells) for row in rows):
        width = max(width, _filled_width(above[-1].cells))  # A headed column may be empty.
    if above and len(above[-1].cells) == width - 1 and (labelled or _numbered(rows)):
        above[-1].cells.insert(0, "")  # R leaves out the heading of its row names.
    names = _header(above, width)
    if names is None and len(rows) > 1 and _numeric_header(rows, options.header, path):
        names, rows = rows[0].cells[:width], rows[1:]
    for row in rows:
        if len(row.cells) < width:
            longest = max(rows, key=lambda row: _filled_width(row.cells))
            raise InputError(
                f"In {path}, line {row.line} has {len(row.cells)} columns, and line "
                f"{longest.line} has {width}. The file may be truncated."
            )
        row.cells[width:] = []
        if labelled:
            row.cells[0] = "nan"
    cells = ((row.line, cell) for row in rows for cell in row.cells)
    decimal = decimal_mark(cells, delimiter, options.decimal, str(path))
    values = np.array([_numbers(row, decimal, path) for row in rows])
    return Table(path, values, names and names[:width], labelled)


def _delimiter(lines: list[tuple[int, str]], decimal: Decimal | None, path: Path) -> str | None:
    """The delimiter of the last lines, which are past any title. None stands for spaces."""
    last = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines[len(lines) // 2 :][-50:]]
    for mark in ";\t|":
        if sum(mark in line.strip("\t") for line in last) > len(last) / 2:
            return mark
    with_commas = [line for line in last if "," in line]
    if not with_commas:
        return None
    body = [line for _, line in lines if '"' not in line and _is_data(line.split(",")[:1])]
    if not all(_COMMA_NUMBER.fullmatch(word) for line in last + body for word in line.split()):
        return ","
    if all(len(line.split()) > 1 for line in last):
        return None
    # Each line is like 3,25: one number or two. A header tells, by having a comma or none.
    headers = [line for _, line in lines[:5] if not _is_data(line.split(","))]
    if decimal is None and headers:
        return "," if "," in headers[-1] else None
    if decimal is None:
        raise InputError(
            f"In {path}, {with_commas[0]!r} may be one number or two. Pass --decimal comma for "
            "one, or --decimal point for two."
        )
    return "," if decimal == "point" else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter) if delimiter else re.split(r"[ \t]+", line.strip())
    else:
        line = line if delimiter else line.strip().replace("\t", " ")
        try:
            cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def _filled_width(cells: list[str]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _is_data(cells: list[str]) -> bool:
    """Titles and headers start with text. A row of numbers with a misprint is still data."""
    filled = [cell for cell in cells if cell]
    if not filled or _INDEX_NAME.fullmatch(filled[0].lower()):
        return False
    if _COORDINATE_NAME.fullmatch(filled[0].lower()) or _TIME_NAME.fullmatch(filled[0].lower()):
        return False
    if is_number(filled[0]):
        return 2 * sum(map(is_number, filled)) >= len(filled)
    misprinted = re.match(r"[+-]?[.,]?\d", filled[0]) or len(filled) > 2
    return bool(misprinted) and len(filled) > 1 and all(map(is_number, filled[1:]))


def _header(above: list[_Row], width: int) -> list[str] | None:
    """The last row over the data that is as wide, or an earlier one that names coordinates."""
    wide = [row.cells for row in above if _filled_width(row.cells) == width]
    named = [cells for cells in wide if any(_COORDINATE_NAME.fullmatch(c.lower()) for c in cells)]
    if wide:
        return (named or wide)[-1]
    # Coordinates must not pass for samples because the other headings are missing or spaced.
    words = " ".join(above[-1].cells).lower().split() if above else []
    axes = list(itertools.takewhile(_COORDINATE_NAME.fullmatch, words))[:width]
    return axes + [str(i + 1) for i in range(len(axes), width)] if axes else None


def _numeric_header(rows: list[_Row], given: bool | None, path: Path) -> bool:
    """Whether the first row only numbers the columns, as pandas does."""
    cells = rows[0].cells[: _filled_width(rows[0].cells)]
    cornered = len(cells) > 1 and not is_number(cells[0] or "corner")
    if cornered and not cells[0] and _numbered(rows[1:]):
        return True
    numbers = cells[cornered:]
    if not all(cell.isdecimal() for cell in numbers):
        return False
    if [int(cell) for cell in numbers] not in (
        [*range(len(numbers))],
        [*range(1, len(numbers) + 1)],
    ):
        return False
    if cornered and not cells[0]:
        return True
    if given is None and len(numbers) < 3:
        # Too short to look like counting, unless the rest is spelled quite differently.
        below = [cell for row in rows[1:] for cell in row.cells[cornered : len(cells)]]
        if numbers[0] != "0" or any(cell.isdecimal() for cell in below):
            return False
    if given is None:
        raise InputError(
            f"In {path}, line {rows[0].line} counts {', '.join(numbers[:3])}, so it may be a "
            "header. Pass --header to skip it, or --no-header to keep it."
        )
    return given


def _numbered(rows: list[_Row]) -> bool:
    return _counts([parse_number(row.cells[0], "point") for row in rows])


def _counts(column: np.ndarray | list) -> bool:
    return (
        len(column) > 2
        and column[0] in (0, 1)
        and list(column) == [column[0] + i for i in range(len(column))]
    )


def _numbers(row: _Row, decimal: Decimal, path: Path) -> np.ndarray:
    joined = ";".join(row.cells)
    if not any(mark in joined for mark in ("_", "," if decimal == "point" else ".")):
        try:
            return np.array(joined.replace(",", ".").split(";"), dtype=float).reshape(
                len(row.cells)
            )
        except ValueError:
            pass
    numbers = [parse_number(cell, decimal) for cell in row.cells]
    if None in numbers:
        column = numbers.index(None)
        raise InputError(
            f"In {path}, line {row.line}, column {column + 1}, {row.cells[column][:40]!r} is not a "
            f"number with a decimal {decimal}. Correct it, or remove that row or column."
        )
    return np.array(numbers)
