"""Reads a table of numbers from CSV, TSV or plain text, as people save it."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.spelled_numbers import (
    MISSING,
    Decimal,
    decimal_mark,
    is_number,
    parse_number,
)
from rrff_fenicsx.io.tables.table import Table, counts_rows
from rrff_fenicsx.parallel.memory import require_memory

_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|%|//|```)+\s*")
_QUOTED = re.compile(r'"(?<![^,;\t\n]")(?:[^"]|"")*+"(?![^,;\t\n])')
_COMMA_NUMBER = re.compile(r"[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?")
# Such as 12 mm, 5% or a misprint. To leave these out as text would lose a parameter.
_NEARLY_NUMBER = re.compile(
    r"[^\w.]?[+-]?[.,]?\d[\d.,]*(?<![.,])(?:[eE][+-]?\d+)? *(?:[^\w.]|[a-zA-Z\xb5])[^\d._]{0,6}\d?"
)
_TIME_UNITS = ("s", "ms", "sec", "min", "h", "d")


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


def read_table(path: Path, options: TextOptions) -> Table:
    """Read a table, finding its encoding, delimiter, decimal mark, title and header.

    Raises:
        InputError: The file is not a table of numbers, or it is ambiguous.
    """
    require_memory(16 * path.stat().st_size, f"Reading {path}", "Save it as .npy or HDF5.")
    # An accent may be saved apart from its letter, which would make two names of one.
    text = unicodedata.normalize("NFC", decode(path.read_bytes()))
    if re.search(r"[\x00-\x08]", text[:4096]):
        raise InputError(f"{path} is not an .npy, .npz, .mat, HDF5, XDMF, VTK or CSV file.")
    lines = [(i, line) for i, line in _lines(text) if line.strip(' \t,;|"\xa0')]
    comments = [(i, line[m.end() :]) for i, line in lines if (m := _COMMENT.match(line))]
    lines = [(i, line) for i, line in lines if not _COMMENT.match(line)]
    delimiter = _delimiter(lines, options.decimal, path)
    rows = [_Row(i, _split(line, delimiter)) for i, line in lines]

    wordy = _text_columns(rows[len(rows) // 2 :]) if len(rows) > 1 else set()
    plain = ([c for i, c in enumerate(row.cells) if i not in wordy] for row in rows)
    start = next((i for i, cells in enumerate(plain) if _is_data(cells)), None)
    if start is None and wordy and wordy.issuperset(range(len(rows[0].cells))):
        start = 1  # Names of files or of groups, under a header.
    if start is None:
        raise InputError(f"{path} holds no rows of numbers.")
    above = [(i, line) for i, line in sorted(comments + lines[:start]) if i < rows[start].line]
    rows, last = rows[start:], _split(above[-1][1], delimiter) if above else []
    width = max(_filled_width(row.cells) for row in rows)
    if all(len(row.cells) >= _filled_width(last) for row in rows):
        width = max(width, _filled_width(last))  # A headed column may be empty.
    names = _header([line for _, line in above], delimiter, width, 0 in wordy or _numbered(rows))
    if names is None and len(rows) > 1 and _numeric_header(rows, options.header, path):
        names, rows = rows[0].cells[:width], rows[1:]
    wordy = _text_columns(rows) if names or len(rows) > 1 else set()
    if names is None:  # With no heading to go by, a stray word is more likely a misprint.
        wordy = {i for i in wordy if sum(bool("".join(r.cells[i : i + 1])) for r in rows) > 1}
    text_columns: dict[int, list[str]] = {column: [] for column in sorted(wordy) if column < width}
    for row in rows:
        if not wordy.issuperset(range(len(row.cells), width)):
            longest = max(rows, key=lambda row: _filled_width(row.cells))
            raise InputError(
                f"In {path}, line {row.line} has {counted(len(row.cells), 'column')}, and line "
                f"{longest.line} has {width}. The file may be truncated."
            )
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
        for column, words in text_columns.items():
            words.append(row.cells[column])
            row.cells[column] = "nan"
    cells = ((row.line, cell) for row in rows for cell in row.cells)
    decimal = decimal_mark(cells, delimiter, options.decimal, str(path))
    values = np.array([_numbers(row, decimal, path) for row in rows])
    return Table(path, values, names and names[:width], text_columns)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines with their numbers. A quoted cell, such as a note, may have line breaks."""
    number = 1
    for line in _QUOTED.sub(lambda cell: cell[0].replace("\n", "\v"), text).split("\n"):
        yield number, line.replace("\v", " ")
        number += 1 + line.count("\v")


def _text_columns(rows: list[_Row]) -> set[int]:
    """The columns that have words, and no number."""
    found = set()
    for column in range(max(len(row.cells) for row in rows)):
        filled = False
        for cell in (row.cells[column] for row in rows if column < len(row.cells)):
            if cell.lower() in MISSING:
                continue
            if is_number(cell) or _NEARLY_NUMBER.fullmatch(cell):
                break
            filled = True
        else:
            if filled:
                found.add(column)
    return found


def _delimiter(lines: list[tuple[int, str]], decimal: Decimal | None, path: Path) -> str | None:
    """The delimiter of the last lines, which are past any title. None stands for spaces."""
    last = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines[len(lines) // 2 :][-50:]]
    for mark in ";\t|":
        if sum(mark in line.strip("\t") for line in last) > len(last) / 2:
            return mark
    # In a short table, the last lines still have the header.
    starts = (i for i, line in enumerate(last) if _COMMA_NUMBER.fullmatch(line.split()[0]))
    if (start := next(starts, 0)) and not any("," in line for line in last[:start]):
        last = last[start:]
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
    if not filled or headings.is_index(filled[0]):
        return False
    if headings.axis_of(filled[0]) or headings.is_time(filled[0]):
        return False
    if is_number(filled[0]):
        return 2 * sum(map(is_number, filled)) >= len(filled)
    misprinted = re.match(r"[+-]?[.,]?\d", filled[0]) or len(filled) > 2
    return bool(misprinted) and len(filled) > 1 and all(map(is_number, filled[1:]))


def _header(
    above: list[str], delimiter: str | None, width: int, labelled: bool
) -> list[str] | None:
    """The last line over the data that is as wide, or an earlier one that names coordinates."""
    wide = []
    for i, line in enumerate(above, 1):
        line = re.sub(r'^\s*\((".*")\)\s*$', r"\1", line)  # Fluent's report files.
        cells = _split(line, delimiter)
        readings = [headings.rejoined(cells, delimiter), cells, re.split(r"\s{2,}", line.strip())]
        if i == len(above):
            readings.append(headings.rejoined(line.split(), None))
            if labelled:  # R leaves out the heading of its row names.
                readings.append(["", *cells])
        # A remark, such as "Length unit: m", can be as wide as the table by chance.
        if not re.match(r"[^@(\[,;\t]*:\s+(?!0\b)", line):
            wide += [names for names in readings if _filled_width(names) == width][:1]
    if named := [names for names in wide if headings.coordinate_columns(names)]:
        return named[-1]
    # Coordinates must not pass for samples because the other headings are missing or spaced.
    words = re.split(r"[\s,;|]+", above[-1].strip()) if above else []
    axes = list(itertools.takewhile(headings.axis_of, words))[:width]
    if headings.coordinate_columns(axes):
        return axes + [str(i + 1) for i in range(len(axes), width)]
    # A row of units may follow the headings.
    if len(wide) > 1 and headings.is_clock(wide[-2][0]) and wide[-1][0] in _TIME_UNITS:
        return wide[-2]
    return next((n for n in wide[::-1] if not _are_units(n)), wide[-1]) if wide else None


def _are_units(names: list[str]) -> bool:
    return all(re.fullmatch(r"|-+|[(\[].*[)\]]", name) for name in names)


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
    return counts_rows([parse_number(row.cells[0], "point") for row in rows])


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
