"""Notices a program that acts on Newton's count, as adaptive time steps do.

Such a program keeps to Newton's own steps. One that only prints or adds up the count need not.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from rrff_fenicsx.acceleration.steering.call_sites import only_logs

_SAME_FACTOR = 1e-9  # Two factors that differ by less come from one rule ...
_NO_FACTOR = 1e-6  # ... unless they are this near to 1, as with equal steps.


class Steering:
    """It does not communicate.

    Attributes:
        is_noticed: Whether this rank has seen the program act on a count.
        is_kept: Whether the program has taken a count, other than to print it.
        is_reported: Whether a count was in a report, which the program may or may not have read.
        count: That of the last solve, or None if that solve was not ours.
    """

    def __init__(self) -> None:
        self.is_noticed = self.is_kept = self.is_reported = False
        self.count: int | None = None
        self._inputs: deque[np.ndarray] = deque(maxlen=4)
        self._cause: int | None = None
        self._most_iterations = 0

    def solver_took(self, count: int, most_iterations: int) -> None:
        self.count, self._most_iterations = count, most_iterations

    def watch(self, count: int, *, is_kept: bool, of_newton: bool = True) -> int:
        """``count`` may also be that of the linear iterations, which follows Newton's."""
        self.is_kept |= is_kept
        return Count(count, self, self._most_iterations if of_newton else np.inf)

    def compare_inputs(self, inputs: np.ndarray) -> None:
        """Take the numbers that the program has set for the next solve.

        Floats, arrays and indices hide a use of the count. Then it still shows by its effect: after
        the same count, a time step or a load's increment changes by the same factor.
        """
        if self._inputs and self._inputs[-1].shape != inputs.shape:
            self._inputs.clear()
        self._inputs.append(inputs)
        if self._cause == self.count:
            values = np.array(self._inputs)
            self.is_noticed |= _is_geometric(values) or _is_geometric(np.diff(values, axis=0))
        self._cause = self.count


def _is_geometric(rows: np.ndarray) -> bool:
    """Whether the last three entries of any column are."""
    if len(rows) < 3:
        return False
    with np.errstate(all="ignore"):
        before, last = rows[-2:] / rows[-3:-1]
        repeats = abs(last - before) < _SAME_FACTOR
        return bool((repeats & (last.real > 0) & (abs(last - 1) > _NO_FACTOR)).any())


class Count(int):
    """An ``int`` that tells when it is compared, converted, or used other than in a sum.

    Any that we report lies between 0 and ``limit``, so a comparison with either tells nothing.
    """

    _steering: Steering
    _limit: float

    def __new__(cls, value: int, steering: Steering, limit: float = np.inf) -> Count:
        count = super().__new__(cls, value)
        count._steering, count._limit = steering, limit
        return count

    def __add__(self, other: Any) -> Any:
        total = super().__add__(other)
        return total if total is NotImplemented else Count(total, self._steering)

    def __int__(self) -> int:
        self._steering.is_noticed |= not only_logs(sys._getframe(1))
        return super().__int__()

    def __float__(self) -> float:
        self._steering.is_noticed |= not only_logs(sys._getframe(1))
        return super().__float__()

    def __reduce__(self) -> tuple:
        return int, (int(self),)

    __radd__, __hash__ = __add__, int.__hash__


def _noticing(name: str, *, compares: bool) -> Callable[..., Any]:
    def method(self: Count, *others: Any) -> Any:
        plain = compares and type(others[0]) is int
        if not (plain and not 0 < others[0] < self._limit):
            self._steering.is_noticed = True
        return getattr(int, name)(self, *others)

    return method


for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Count, f"__{_name}__", _noticing(f"__{_name}__", compares=True))
for _name in ("sub", "mul", "truediv", "floordiv", "mod", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Count, _method, _noticing(_method, compares=False))
setattr(Count, "__neg__", _noticing("__neg__", compares=False))  # noqa: B010
