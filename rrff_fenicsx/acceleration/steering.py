"""Notices a program that acts on Newton's count, as adaptive time steps do.

Such a program keeps to Newton's own steps. One that only prints or adds up the count need not.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_SAME_FACTOR = 1e-9
_IN_PLACE_ADD = next(i.arg for i in dis.Bytecode("a += 1") if i.opname == "BINARY_OP")


class Steering:
    """It does not communicate.

    Attributes:
        is_noticed: Whether this rank has seen the program act on a count.
        count: That of the last solve, or None if that solve was not ours.
    """

    def __init__(self) -> None:
        self.is_noticed = self._was_read = False
        self.count: int | None = None
        self.most_iterations = 0
        self._constants = self._factors = np.zeros(0)
        self._cause: int | None = None

    def solver_took(self, count: int, most_iterations: int) -> None:
        self.count, self.most_iterations = count, most_iterations

    def watch(self, count: int) -> int:
        self._was_read = True
        return Count(count, self)

    def compare_constants(self, constants: np.ndarray) -> None:
        """Take the Jacobian's Constants in a time step.

        Arithmetic in floats or NumPy hides a use of the count. Then it still shows by its effect:
        a Constant changes by the same factor after the same count.
        """
        if self._was_read and constants.shape == self._constants.shape:
            with np.errstate(all="ignore"):
                factors = constants / self._constants
            if self._cause == self.count and factors.shape == self._factors.shape:
                repeats = abs(factors - self._factors) < _SAME_FACTOR
                self.is_noticed |= bool((repeats & (abs(factors - 1) > 1e3 * _SAME_FACTOR)).any())
            self._factors, self._cause = factors, self.count
        self._constants = constants


class Count(int):
    """An ``int`` that tells when it is compared, converted, or used other than in a sum."""

    _steering: Steering

    def __new__(cls, value: int, steering: Steering) -> Count:
        count = super().__new__(cls, value)
        count._steering = steering
        return count

    def __add__(self, other: Any) -> Any:
        total = super().__add__(other)
        return total if total is NotImplemented else Count(total, self._steering)

    def __int__(self) -> int:
        self._note_conversion()
        return super().__int__()

    def __float__(self) -> float:
        self._note_conversion()
        return super().__float__()

    def _note_conversion(self) -> None:
        """NumPy converts a count that is only logged, as in ``counts[step] += count``."""
        caller = sys._getframe(2)
        operation, argument = caller.f_code.co_code[caller.f_lasti : caller.f_lasti + 2]
        adds = dis.opname[operation] == "BINARY_OP" and argument == _IN_PLACE_ADD
        self._steering.is_noticed |= not (adds or dis.opname[operation] == "STORE_SUBSCR")

    def __reduce__(self) -> tuple:
        return int, (int(self),)

    __radd__, __hash__ = __add__, int.__hash__


def _noticing(name: str, *, compares: bool) -> Callable[..., Any]:
    def method(self: Count, *others: Any) -> Any:
        # Any count that we report is above 0, and below the solver's limit.
        plain = compares and type(others[0]) is int
        if not (plain and not 0 < others[0] < self._steering.most_iterations):
            self._steering.is_noticed = True
        return getattr(int, name)(self, *others)

    return method


for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Count, f"__{_name}__", _noticing(f"__{_name}__", compares=True))
for _name in ("sub", "mul", "truediv", "floordiv", "mod", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Count, _method, _noticing(_method, compares=False))
setattr(Count, "__neg__", _noticing("__neg__", compares=False))  # noqa: B010
