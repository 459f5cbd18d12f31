"""Fits any regressor to reduced coordinates, with held-out predictions."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.regression.tuning.auto import AutoRRFF
from rrff_fenicsx.regression.tuning.repeats import twins
from rrff_fenicsx.regression.tuning.tuned_model import Tuned, constant_fit

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass
class Foreign:
    """Another library's fitted regressor."""

    regressor: Any

    def predict(self, Z: np.ndarray) -> np.ndarray:
        return np.reshape(self.regressor.predict(Z), (len(Z), -1))


def fit_coordinates(
    regressor: Any, Z: np.ndarray, Y: np.ndarray, parameters: bool, comm: MPI.Comm | None
) -> Tuned:
    """Collective. The regressor itself is left as it was."""
    if isinstance(regressor, AutoRRFF):
        return regressor._tune(Z, Y, parameters, comm)
    if not (Z.any() and Y.any()):
        return constant_fit(Z, Y)
    distinct, groups = on_root(comm, lambda: twins(Z))
    chosen = np.random.default_rng(0).permutation(len(distinct))[
        : np.clip(len(distinct) // 5, 1, 1000)
    ]
    held, rest = distinct[chosen], ~np.isin(groups, chosen)
    predictions = fit_model(regressor, Z[rest], Y[rest], comm).predict(Z[held])
    return Tuned(fit_model(regressor, Z, Y, comm), held, predictions)


def fit_model(regressor: Any, Z: np.ndarray, Y: np.ndarray, comm: MPI.Comm | None) -> Any:
    """Collective."""
    if not isinstance(regressor, RRFF | KernelRidge):

        def fit_copy() -> Foreign:
            fitted = copy.deepcopy(regressor)
            fitted.fit(Z, Y)
            return Foreign(fitted)

        return on_root(comm, fit_copy)
    fitted = type(regressor)(**regressor.get_params())
    fitted._fit(Z, Y, comm)
    # Predictions are in double precision, so that they do not depend on the number of ranks.
    fitted._expansion.weights = np.ascontiguousarray(fitted._expansion.weights, dtype=float)
    return fitted._expansion
