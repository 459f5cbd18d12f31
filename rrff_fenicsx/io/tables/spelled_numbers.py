"""Reads numbers as people, spreadsheets and Fortran spell them."""

import re
from collections.abc import Iterable
from typing import Literal

from rrff_fenicsx.errors import InputError

Decimal = Literal["point", "comma"]

MISSING = {"", "na", "n/a", "#n/a", "#nv", "null", "none", "#div/0!", "#num!", "#value!"}
_SIGNS = str.maketrans("\u2212\u2013", "--")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\xa0\u202f\u2009]\d{3})+(?:[.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}


def parse_number(cell: str, decimal: Decimal) -> float | complex | None:
    """The number in a cell, NaN for an empty or missing one, or None for other text."""
    text = cell.strip().translate(_SIGNS).lower()
    if text in MISSING:
        return float("nan")
    if "_" in text or text in ("i", "j"):
        return None
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    mark, grouping = ".," if decimal == "point" else ",."
    if grouping in text:
        whole, _, fraction = text.partition(mark)
        if grouping in fraction or not _GROUPED[grouping].fullmatch(whole):
            return None
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text.replace(grouping, "").replace(mark, "."))
    try:
        return float(text)
    except ValueError:
        # complex() would take an accountant's negative, (2.5), for a positive number.
        if not text.rstrip(")").endswith(("i", "j")):
            return None
        try:
            return complex(re.sub(r"i(\)?)$", r"j\1", re.sub(r" *([+-]) *", r"\1", text)))
        except ValueError:
            return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number, or a missing one, under either decimal mark."""
    return parse_number(cell, "point") is not None or parse_number(cell, "comma") is not None


def decimal_mark(
    cells: Iterable[tuple[int, str]], delimiter: str | None, given: Decimal | None, name: str
) -> Decimal:
    """The decimal mark that the first telling cell shows. ``cells`` come with their line numbers.

    Raises:
        InputError: All that there is to go by is like ``1,234``, and ``given`` is None.
    """
    doubtful = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            point, comma = (parse_number(cell, mark) is not None for mark in ("point", "comma"))
            if point != comma:
                return "point" if point else "comma"
            # Semicolons come from the countries where 1.234 is over a thousand.
            if point and doubtful is None and ("," in cell or delimiter == ";"):
                doubtful = line, cell
    if given is None and doubtful is not None:
        raise InputError(
            f"In {name}, line {doubtful[0]}, the mark in {doubtful[1]!r} may set off decimals or "
            "thousands. Name the decimal mark with --decimal point or --decimal comma."
        )
    return given or "point"
