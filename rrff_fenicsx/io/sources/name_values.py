"""The numbers that the names of files and folders carry, as ``nu_1e-05`` and ``angle_-7.5`` do."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.io.tables import headings

_EXPONENT = r"(?:e[+-]?\d{1,3}(?!\d))?"
_FREE_MINUS = r"(?<![^\W_])-"  # In run-3, the dash only separates.
_MINUS_WORD = r"(?<![a-z])(?:minus|neg)_?|(?<=[_=-])[mn]"
# The usual spelling, and then those of people who keep points and signs out of their names.
_SPELLINGS = [
    re.compile(rf"(?P<minus>{minus})?(?P<digits>{digits}{_EXPONENT})")
    for minus, digits in (
        (_FREE_MINUS, r"\d+(?:\.\d+)?"),
        ("-", r"(?:\d+(?:[.,p]\d+)?|(?<=[_=-])\.\d+)"),
        (f"{_FREE_MINUS}|{_MINUS_WORD}", r"\d+(?:[.,p]\d+)?"),
        (f"{_FREE_MINUS}|{_MINUS_WORD}", r"\d+(?:[._]\d+)?"),
    )
]
_EXACT = 1e-5  # Relative. The format %g prints six digits.


class Token(NamedTuple):
    """A number in a name, and the span of its text."""

    value: Decimal
    start: int
    end: int


@dataclass(frozen=True)
class NameField:
    """A number that each of some names has in the same place.

    Attributes:
        numbers: One a name, with the digits that were printed.
        prefix: What precedes it in the first name.
        usual: Whether it is read in the usual spelling, unlike ``m0p5`` for -0.5.
    """

    numbers: tuple[Decimal, ...]
    prefix: str
    usual: bool

    @cached_property
    def before(self) -> list[str]:
        return words(self.prefix)

    @cached_property
    def values(self) -> np.ndarray:
        return np.array(self.numbers, dtype=float)

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct values, in increasing order."""
        return np.unique(self.values)

    @property
    def label(self) -> str:
        """The word before it: ``nu`` in ``runs/nu_0.1``."""
        return self.before[-1] if self.before else ""

    @property
    def is_whole(self) -> bool:
        return bool((self.levels >= 0).all() and (self.levels == self.levels.round()).all())

    @property
    def is_consecutive(self) -> bool:
        return self.is_whole and bool((np.diff(self.levels) == 1).all())

    @property
    def is_counter(self) -> bool:
        """Whether it goes 0, 1, 2, ... or 1, 2, 3, ..., as run numbers do."""
        return self.is_consecutive and self.levels[0] <= 1

    def is_headed(self, heading: str) -> bool:
        """Whether the words before it spell a column's heading, less its unit."""
        wanted = "".join(words(headings.quantity(heading)))
        return any("".join(self.before[i:]) == wanted for i in range(len(self.before)))

    def has_case_of(self, heading: str) -> bool:
        """Whether it follows the heading letter for letter, which tells ``d`` from ``D``."""
        return re.sub(r"[\W_]+$", "", self.prefix).endswith(headings.quantity(heading))

    def levels_of(self, column: np.ndarray, *, rounded: bool) -> np.ndarray:
        """The index in ``levels`` of each value of a column, or -1.

        With ``rounded``, either may have been printed with fewer digits than the other.
        """
        nearest = np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, column)
        levels = self.levels[nearest]
        # The second term is for a zero that was computed, such as 5.6e-17.
        allowed = _EXACT * abs(levels) + 1e-14 * abs(self.levels).max() * (levels == 0)
        if self.is_whole:
            allowed = np.minimum(allowed, np.maximum(0.5, 1e-7 * levels))
        if rounded:
            printed = [Decimal(repr(value)) for value in column.tolist()]
            allowed = np.max(
                [allowed, _rounding(self.numbers, levels), _rounding(printed, column)], axis=0
            )
        return np.where(abs(column - levels) <= allowed, nearest, -1)


def words(text: str) -> list[str]:
    """The runs of letters and digits, in lower case."""
    return re.findall(r"[^\W_]+", text.lower())


def tokens(name: str, spelling: re.Pattern[str] = _SPELLINGS[0]) -> list[Token]:
    """The numbers in a name."""
    return [
        Token(Decimal("-" * bool(m["minus"]) + re.sub("[,p_]", ".", m["digits"])), *m.span())
        for m in spelling.finditer(name.lower())
    ]


def without_numbers(name: str) -> str:
    """What the names of one series share."""
    return _SPELLINGS[0].sub("#", re.sub("[+-]", "", name.lower()))


def natural_key(name: str) -> tuple[list[object], str]:
    """Sorts ``run2`` before ``run10``, and ``a_-7.5`` before ``a_1e-05``."""
    key: list[object] = []
    end = 0
    for token in tokens(name):
        key += [name[end : token.start].lower(), token.value]
        end = token.end
    return [*key, name[end:].lower()], name


def name_fields(names: Sequence[str]) -> list[NameField]:
    """The numbers in which the names differ: from left to right, in each spelling in turn."""
    fields: dict[tuple, NameField] = {}
    for spelling in _SPELLINGS:
        found = [tokens(name, spelling) for name in names]
        if len({len(own) for own in found}) > 1:
            found = _with_common_labels(names, found)
        for place in zip(*found, strict=True):
            numbers = tuple(token.value for token in place)
            if len(set(numbers)) > 1:
                field = NameField(numbers, names[0][: place[0].start], spelling is _SPELLINGS[0])
                fields.setdefault((numbers, field.label), field)
    return list(fields.values())


def _with_common_labels(names: Sequence[str], found: list[list[Token]]) -> list[list[Token]]:
    """The numbers whose word is in all names, unlike 6061 in ``Al6061_T3`` and ``steel_T4``."""
    labelled = [
        {"".join(words(name[: token.start])[-1:]): token for token in own}
        for name, own in zip(names, found, strict=True)
    ]
    common = [label for label in labelled[0] if all(label in own for own in labelled)]
    return [[own[label] for label in common] for own in labelled]


def _rounding(printed: Iterable[Decimal], values: np.ndarray) -> np.ndarray:
    """Half a unit in the last place, for a format with fixed decimals or with fixed digits."""
    spelled = [number.as_tuple() for number in printed]
    place = min(int(number.exponent) for number in spelled)
    digits = max(len(number.digits) for number in spelled)
    leading = np.floor(np.log10(np.maximum(abs(values), 1e-300)))
    return 0.500001 * 10.0 ** np.maximum(place, leading - digits + 1)
