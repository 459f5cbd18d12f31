"""Where a solve starts: from the candidate that has lately come nearest to the answers."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable

import numpy as np

from rrff_fenicsx.acceleration.predictor import Predictor
from rrff_fenicsx.fem.reduced.basis import Basis
from rrff_fenicsx.fem.reduced.equations import Equations

_LEARNED = ("nearest", "predicted")
_HOPELESS = 30
_RECONSIDER = 8  # Every so many calls, the candidates that lose are tried too.


class Starts:
    """The state, its extrapolations, the nearest earlier solution and RRFF's. Collective.

    A full residual for each would cost more than the best one saves, so they are judged
    afterwards, by their distance from the answer.

    Attributes:
        features: Those of the present call, if a learned start was offered.
    """

    def __init__(self, equations: Equations, basis: Basis) -> None:
        self._equations, self._unknowns, self._basis = equations, equations.unknowns, basis
        self.predictor = Predictor(self._unknowns.comm)
        self.errors: dict[str, deque[float]] = {}
        self._run: list[np.ndarray] = []  # The latest states of a loop that goes on from answers.
        self._offered: dict[str, np.ndarray] = {}
        self.features: np.ndarray | None = None
        self._calls = 0

    def typical_error(self, name: str) -> float:
        errors = self.errors.get(name)
        return sorted(errors)[len(errors) // 2] if errors else np.inf

    @property
    def wants_fit(self) -> bool:
        """Whether RRFF has enough new data, and is not far behind the best start."""
        errors = {name: self.typical_error(name) for name in self.errors}
        hopeless = errors.get("predicted", 0) > _HOPELESS * min(errors.values(), default=1)
        return self.predictor.is_due and not hopeless

    def note(self, name: str, errors: Iterable[float]) -> None:
        self.errors.setdefault(name, deque(maxlen=5)).extend(errors)

    def best(self, state: np.ndarray) -> tuple[str, np.ndarray]:
        """The name of the most promising start, and its values with the Dirichlet conditions."""
        self._calls += 1
        if not (self._run and not self._unknowns.norms(state - self._run[-1]).any()):
            self._run = [state]
        names = ["state", "linear", "quadratic"][: len(self._run)]
        names += _LEARNED[: bool(self.predictor.features) + self.predictor.is_fitted]
        chosen = min(names, key=lambda name: (self.typical_error(name), name != "nearest"))
        if self._calls % _RECONSIDER:
            close = 3 * self.typical_error(chosen)
            names = [n for n in names if self.typical_error(n) <= close or n not in self.errors]
        self.features = None
        if not self.predictor.features or set(names) & set(_LEARNED):
            features = self._equations.inputs.features(self._equations.values)
            self.features = features if np.isfinite(features).all() else None
        self._offered = {name: self._candidate(name, state) for name in names}
        return chosen, self._offered[chosen]

    @property
    def is_familiar(self) -> bool:
        """Whether RRFF has seen inputs like those of this call."""
        return self.features is not None and self.predictor.is_familiar(self.features)

    def judge(
        self, x: np.ndarray, scales: np.ndarray, error: float, y: np.ndarray | None, *, teach: bool
    ) -> None:
        """Take the answer of this call, its estimated error, and its coordinates if known."""
        for name, start in self._offered.items():
            distance = self._unknowns.relative(start - x, scales)
            self.note(name, [distance or error])
        if teach and self.features is not None:
            self.predictor.record(self.features, self._basis.project(x) if y is None else y)
        self._run = [*self._run[-2:], x] if self._offered else []
        self._offered, self.features = {}, None

    def _candidate(self, name: str, state: np.ndarray) -> np.ndarray:
        if name == "linear":
            x = 2 * state - self._run[-2]
        elif name == "quadratic":
            x = 3 * (state - self._run[-2]) + self._run[-3]
        elif name == "state" or self.features is None:
            x = state.copy()
        else:
            guess = self.predictor.nearest if name == "nearest" else self.predictor.predict
            x = self._basis.expand(guess(self.features))
        return self._equations.as_solver_would_leave(self._unknowns.with_conditions(x), state)
