"""Fits one method to one trial's data, on one rank."""

from __future__ import annotations

import time
import warnings
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import ExtrapolationWarning
from rrff_fenicsx.fem.transfer.interpolation import Transfer
from rrff_fenicsx.fem.transfer.point_space import space_from_points
from rrff_fenicsx.regression.arrays.measures import relative_error
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.reproduction.cases import NUS, Case
from rrff_fenicsx.reproduction.data import arrays, grid_points, two_thirds
from rrff_fenicsx.surrogate import Surrogate

ALPHAS = 10.0 ** np.arange(-6, 2)
_NUGGET = 1e-10


class Outcome(NamedTuple):
    """The error in percent, the fit's processor seconds, and the first test prediction."""

    error: float
    seconds: float
    example: list[float]


def published_method(
    method: str, nu: float, case: Case, train: Dataset, test: Dataset, seed: int
) -> Outcome:
    """One of ``METHODS``, or ``"Kernel"``, with the paper's parameters."""
    i = NUS.index(nu)
    alpha = case.alpha[i] if method.startswith("RRFF") else 0
    model: Any = RRFF(case.n_features, case.sigma[i], alpha, nu, case.p[i], seed)
    if method == "Kernel":
        model = KernelRidge(case.sigma[i], _NUGGET, nu)
    (X, Y), (X_test, Y_test) = arrays(train), arrays(test)
    if not method.endswith("FEM"):
        seconds = _timed_fit(model, X, Y)
        return _outcome(model.predict(X_test), Y_test, seconds)

    points = grid_points(train.output_space)
    seen = two_thirds(grid_points(train.input_space), case.thin_by_axis)
    learned, rows = two_thirds(points, case.thin_by_axis), slice(case.fem_train)
    seconds = _timed_fit(model, X[rows].take(seen, axis=1), Y[rows].take(learned, axis=1))
    coarse = space_from_points(points[learned], comm=MPI.COMM_SELF)
    # On some grids a corner lies outside the coarse mesh, and takes the nearest value.
    recover = Transfer(coarse.space, train.output_space, outside="nearest")
    predicted = [recover(coarse.function(y)).x.array.real for y in model.predict(X_test[:, seen])]
    return _outcome(np.array(predicted), Y_test, seconds)


def defaults(train: Dataset, test: Dataset) -> Outcome:
    surrogate = Surrogate(train.input_space, train.output_space)
    seconds = _timed_fit(surrogate, train)
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        predicted = [v.x.array.real for v in surrogate.predictions(test.inputs)]
    return _outcome(np.array(predicted), arrays(test)[1], seconds)


def alpha_curve(nu: float, case: Case, train: Dataset, test: Dataset) -> list[float]:
    """RRFF's test errors over ``ALPHAS``. Large problems use 1000 samples and 1500 features."""
    i = NUS.index(nu)
    n_train, n_features = (1000, 1500) if case.large else (case.train, case.n_features)
    (X, Y), (X_test, Y_test) = arrays(train[:n_train]), arrays(test[:200])
    models = (RRFF(n_features, case.sigma[i], alpha, nu, case.p[i]) for alpha in ALPHAS)
    return [100 * relative_error(model.fit(X, Y).predict(X_test), Y_test) for model in models]


def _timed_fit(model: Any, *data: Any) -> float:
    began = time.process_time()
    model.fit(*data)
    return time.process_time() - began


def _outcome(predicted: np.ndarray, true: np.ndarray, seconds: float) -> Outcome:
    return Outcome(100 * relative_error(predicted, true), seconds, predicted[0].tolist())
