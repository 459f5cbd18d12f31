"""From a problem's inputs to the coordinates of its solution: by RRFF, or the nearest solve."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.parallel.collective import on_root

if TYPE_CHECKING:
    from rrff_fenicsx.regression.methods.expansion import Expansion

MOST_RECORDS = 600
_MOST_DIRECTIONS, _FEWEST_RECORDS, _GROWTH = 24, 8, 0.3
_NUS, _RECORDS_FOR_LENGTHS = (5, math.inf), 200


class Embedding(NamedTuple):
    """The leading principal directions of the features, each of about unit spread."""

    floors: np.ndarray  # Positive for the features that go on a logarithmic scale, else NaN.
    centre: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray) -> Embedding:
        low, high = features.min(axis=0), features.max(axis=0)
        floors = np.where((low > 0) & (high > 2 * low), low / 10, np.nan)
        features = _scaled(features, floors)
        centre, spread = features.mean(axis=0), features.std(axis=0)
        varies = spread > 1e-12 * abs(centre)
        standard = (features - centre)[:, varies] / spread[varies] / np.sqrt(len(features))
        _, sizes, axes = np.linalg.svd(standard, full_matrices=False)
        count = min(_MOST_DIRECTIONS, np.sum(sizes > 0.02 * sizes.max(initial=0)))
        directions = np.zeros((len(centre), max(count, 1)))
        if count:
            # Not quite whitened: a Constant must count beside a field, but noise must not.
            lengths = sizes[:count] ** 0.9 * sizes[0] ** 0.1
            directions[varies] = axes[:count].T / lengths / spread[varies, None]
        return cls(floors, centre, directions)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return (_scaled(features, self.floors) - self.centre) @ self.directions


def _scaled(features: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return np.where(floors > 0, np.log(np.maximum(features, floors)), features)


class Fit(NamedTuple):
    """Predicts ``mean + model(embedding(features)) @ modes``, for features within a range."""

    embedding: Embedding
    model: Expansion
    modes: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Predictor:
    """Keeps the latest solves' features and coordinates, the same on every rank.

    Attributes:
        misses: The relative errors of the latest ``"nearest"`` and ``"predicted"`` starts.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.features: deque[np.ndarray] = deque(maxlen=MOST_RECORDS)
        self.coordinates: deque[np.ndarray] = deque(maxlen=MOST_RECORDS)
        self._embedded: deque[np.ndarray] = deque(maxlen=MOST_RECORDS)
        self._embedding: Embedding | None = None
        self._fit: Fit | None = None
        self._since_embedding = self._since_fit = 0
        self.misses: dict[str, deque[float]] = {
            n: deque(maxlen=5) for n in ("nearest", "predicted")
        }

    def usual_miss(self, name: str) -> float:
        misses = self.misses[name]
        return sorted(misses)[len(misses) // 2] if misses else np.inf

    @property
    def is_fitted(self) -> bool:
        return self._fit is not None

    @property
    def is_due(self) -> bool:
        """Whether enough is new to fit again."""
        count = len(self.features)
        return count >= _FEWEST_RECORDS and self._since_fit >= _GROWTH * count

    def record(self, features: np.ndarray, coordinates: np.ndarray) -> None:
        self.features.append(features)
        self.coordinates.append(coordinates)
        self._since_fit += 1
        self._since_embedding += 1
        if self._since_embedding >= _GROWTH * len(self.features):
            self._embedding = None
        elif self._embedding is not None:
            self._embedded.append(self._embedding(features))

    def change_basis(self, change: np.ndarray) -> None:
        turned = padded(self.coordinates, len(change)) @ change
        self.coordinates = deque(turned, MOST_RECORDS)
        self._fit, self._since_fit = None, len(turned)

    def nearest(self, features: np.ndarray) -> np.ndarray:
        """Collective."""
        if self._embedding is None:
            known = np.array(self.features)
            self._embedding = on_root(self._comm, lambda: Embedding.of(known))
            self._embedded, self._since_embedding = deque(self._embedding(known), MOST_RECORDS), 0
        return self.coordinates[_nearest(np.array(self._embedded), self._embedding(features))]

    def nearest_of(self, known: np.ndarray, features: np.ndarray) -> int:
        """Which of these rows of features is nearest. It needs a fit."""
        assert self._fit is not None
        return _nearest(self._fit.embedding(known), self._fit.embedding(features))

    def predict(self, features: np.ndarray) -> np.ndarray:
        fit = self._fit
        assert fit is not None
        y = fit.mean + fit.model.predict(fit.embedding(features)[None])[0] @ fit.modes
        return y.view(self.coordinates[-1].dtype)

    def is_familiar(self, features: np.ndarray) -> bool:
        """Whether every feature lies in the range that RRFF was fitted on."""
        fit = self._fit
        return fit is not None and bool(((fit.low <= features) & (features <= fit.high)).all())

    def fit(self, weights: np.ndarray) -> None:
        """With a length for each direction, and for coordinates of these weights. Collective.

        For so few records, RRFF's limit of infinitely many features is the cheapest to solve.
        """
        self._fit = on_root(self._comm, lambda: self._tune(weights))
        self._since_fit = 0

    def _tune(self, weights: np.ndarray) -> Fit:
        # Imported late: SciPy takes a tenth of a short program's time to load.
        from rrff_fenicsx.regression.tuning.kernel_fits import Solution, solve_spectral
        from rrff_fenicsx.regression.tuning.kernel_search import Settings
        from rrff_fenicsx.regression.tuning.leave_one_out import mean_norm
        from rrff_fenicsx.regression.tuning.metric import likeliest_scales
        from rrff_fenicsx.regression.tuning.metric_choice import search_outputs

        features, Y = np.array(self.features), padded(self.coordinates, len(weights))
        Y, weights = Y.view(float), np.repeat(weights, Y.itemsize // 8)
        embedding, mean = Embedding.of(features), Y.mean(axis=0)
        left, sizes, modes = np.linalg.svd((Y - mean) * weights, full_matrices=False)
        spread = np.linalg.norm(sizes) / np.sqrt(len(Y)) or 1.0
        Z, Y = embedding(features), left * (sizes / spread)
        some = np.random.default_rng(0).permutation(len(Z))[:_RECORDS_FOR_LENGTHS]

        def solved(nu: float) -> Solution:
            metric = np.diag(likeliest_scales(Z[some], search_outputs(Y[some]), nu))
            return solve_spectral(Z, Y, metric, Settings(len(metric), nu=nu))

        best = min(map(solved, _NUS), key=lambda solution: mean_norm(solution.residuals))
        low, high = features.min(axis=0), features.max(axis=0)
        margin = 0.02 * (high - low) + 1e-12 * abs(high)
        modes *= spread / weights
        return Fit(embedding, best.model, modes, mean, low - margin, high + margin)


def _nearest(points: np.ndarray, point: np.ndarray) -> int:
    return int(((points - point) ** 2).sum(axis=1).argmin())


def padded(rows: deque[np.ndarray], width: int) -> np.ndarray:
    """Coordinates from when the basis was smaller, as one matrix."""
    matrix = np.zeros((len(rows), width), rows[0].dtype if rows else float)
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix
