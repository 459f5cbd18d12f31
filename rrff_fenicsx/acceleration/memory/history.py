"""The latest answers as backward differences, and their extrapolation."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.fem.solving.fields import Fields

DEPTH = 12
_DEGREES = range(8)
_ORDERS = (3, 6, 10)  # Of the autoregressions.
_RIDGE = 1e-11  # Relative. A Gram matrix resolves no more than this.
_FEWEST_FOR_PATH = 5
_TRIALS = 3  # The latest forecasts, which tell whether the path is smooth.
# Row j is the j-th backward difference in terms of the answers, latest first, and vice versa.
_BINOMIALS = np.array([[(-1) ** i * comb(j, i) for i in range(DEPTH)] for j in range(DEPTH)])


class _Rule(NamedTuple):
    """Forecasts the polynomial of this degree, plus a combination of the differences."""

    degree: int
    extra: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([[1], 1 + self.extra])

    @property
    def noise_gain(self) -> float:
        return float(abs(self.weights @ _BINOMIALS[: self.degree + 1]).sum())


class History:
    """All calls are collective.

    Attributes:
        differences: Row j is the j-th backward difference at the last answer.
        miss: That of the last extrapolation, relative to the step.
        is_smooth: Whether extrapolation has lately come much nearer than the last answer.
        is_path: Whether the answers have lately moved in steps that are short beside their way.
        is_known: Whether there have been enough answers to tell that.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._table = np.zeros((0, fields.size), fields.dtype)
        self._foretold: deque[bool] = deque(maxlen=_TRIALS)
        self.is_smooth, self.is_path, self.is_known = False, True, False
        self.restart()

    def __len__(self) -> int:
        return self._count

    @property
    def differences(self) -> np.ndarray:
        return self._table[: self._count]

    def restart(self) -> None:
        """Begin another path."""
        self._count, self.miss = 0, np.inf
        self._rules: dict[tuple[int, bool], _Rule] = {}
        self._misses: dict[tuple[int, bool], float] = {}

    def resume(self, answers: Sequence[np.ndarray], scales: np.ndarray) -> None:
        """Begin again from answers that were only put aside. The last few try the rules."""
        self.restart()
        for x in answers[:-_TRIALS]:
            self._push(x)
        for x in answers[-_TRIALS:]:
            self.append(x, scales)

    def _push(self, x: np.ndarray) -> None:
        if not len(self._table):
            self._table = np.zeros((DEPTH, len(x)), x.dtype)
        self._count, row = min(self._count + 1, DEPTH), x
        for stored in self.differences:
            stored[:], row = row, row - stored

    def append(self, x: np.ndarray, scales: np.ndarray) -> None:
        self._push(x)
        rows = self.differences
        if len(scales) > 1:
            rows = rows * np.sqrt(self._fields.weights(scales))
        gram = self._fields.sum(rows.conj() @ rows.T)
        self._judge_rules(gram)
        self._fit_rules(gram)
        if self._count >= _FEWEST_FOR_PATH:
            self.is_path, self.is_known = self.is_smooth or self._has_short_steps(gram), True

    def forecast(self, most_gain: float) -> tuple[np.ndarray, float] | None:
        """By the rule that came nearest last time, with its gain. None if that was no change."""
        keys = sorted(self._misses, key=self._misses.__getitem__)
        best = next((key for key in keys if self._rules[key].noise_gain <= most_gain), None)
        if self._count == 2:  # There has been no trial yet.
            best = (1, False)
        if best is None or best[0] == 0:
            return None
        rule = self._rules[best]
        return rule.weights @ self._table[: rule.degree + 1], rule.noise_gain

    def _judge_rules(self, gram: np.ndarray) -> None:
        """How far each rule's last forecast lay from the new answer."""
        chosen = min(self._misses, key=self._misses.__getitem__, default=(1, False))
        chosen = (1, False) if chosen[0] == 0 else chosen
        self._misses, lengths = {}, np.sqrt(abs(gram.diagonal())).tolist()
        for (degree, regresses), rule in self._rules.items():
            self._misses[degree, regresses] = lengths[degree + 1]
            if regresses:
                miss = -rule.extra @ _earlier(degree, self._count)
                miss[degree + 1] += 1
                self._misses[degree, True] = float(np.sqrt(abs(miss.conj() @ gram @ miss)))
        if len(self._misses) > 1:
            self.miss = self._misses[chosen] / (self._misses[0, False] or np.inf)
            self._foretold.append(0 < self.miss < T.foretold)
            self.is_smooth = 2 * sum(self._foretold) > max(len(self._foretold), 2)

    def _fit_rules(self, gram: np.ndarray) -> None:
        """An autoregression fits what the polynomial of its order missed last time."""
        degrees = [degree for degree in _DEGREES if degree < self._count]
        self._rules = {(degree, False): _Rule(degree, np.zeros(degree)) for degree in degrees}
        for order in (order for order in _ORDERS if order + 1 < self._count):
            earlier = _earlier(order, self._count)
            extra = solve_normal(earlier @ gram @ earlier.T, earlier @ gram[:, order + 1], _RIDGE)
            self._rules[order, True] = _Rule(order, extra)

    def _has_short_steps(self, gram: np.ndarray) -> bool:
        answers = _BINOMIALS[: self._count, : self._count]

        def lengths(rows: np.ndarray) -> np.ndarray:
            return np.sqrt(abs(np.einsum("ij,jk,ik->i", rows, gram, rows)))

        way = lengths(answers - answers[0]).max()
        return bool(np.mean(lengths(np.diff(answers, axis=0))) <= T.path_step * way)


@cache
def _earlier(count: int, among: int) -> np.ndarray:
    """Differences 1 to ``count`` at the answer before the last, in terms of the present ones."""
    return np.eye(count, among, 1) - np.eye(count, among, 2)


def solve_normal(gram: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """Normal equations, with a ridge that is relative to each column's own size."""
    sizes = np.sqrt(abs(gram.diagonal())) + 1e-150
    scaled = gram / sizes / sizes[:, None]
    scaled.flat[:: len(gram) + 1] += ridge
    return np.linalg.solve(scaled, right / sizes) / sizes
