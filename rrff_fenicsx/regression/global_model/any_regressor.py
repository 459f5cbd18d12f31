"""Fits a regressor of the user's choice to reduced coordinates, with held-out predictions."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.regression.tuning.folds import distinct_rows
from rrff_fenicsx.regression.tuning.tuned_model import Tuned, constant_fit

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass
class Foreign:
    """Another library's fitted regressor."""

    regressor: Any

    def predict(self, Z: np.ndarray) -> np.ndarray:
        return np.reshape(self.regressor.predict(Z), (len(Z), -1))


def fit_and_hold_out(
    regressor: Any, Z: np.ndarray, Y: np.ndarray, groups: np.ndarray | None, comm: MPI.Comm | None
) -> Tuned:
    """A fifth of the samples, or of the groups, is held out of a second fit. Collective."""
    if not (Z.any() and Y.any()):
        return constant_fit(Z, Y)
    distinct, repeats = on_root(comm, lambda: distinct_rows(Z))
    units = np.arange(len(distinct))
    if groups is not None and len(np.unique(groups[distinct])) > 1:
        units = np.unique(groups[distinct], return_inverse=True)[1]
    rng, count = np.random.default_rng(0), units.max() + 1
    chosen = np.isin(units, rng.permutation(count)[: np.clip(count // 5, 1, 1000)])
    held, rest = rng.permutation(distinct[chosen]), ~chosen[repeats]
    predictions = fit_model(regressor, Z[rest], Y[rest], comm).predict(Z[held])
    return Tuned(fit_model(regressor, Z, Y, comm), held, predictions)


def fit_model(regressor: Any, Z: np.ndarray, Y: np.ndarray, comm: MPI.Comm | None) -> Any:
    """Collective. The regressor itself is left as it was."""
    if not isinstance(regressor, RRFF | KernelRidge):

        def fit_copy() -> Foreign:
            fitted = copy.deepcopy(regressor)
            fitted.fit(Z, Y)
            return Foreign(fitted)

        return on_root(comm, fit_copy)
    model = type(regressor)(**regressor.get_params()).expansion(Z, Y, comm)
    # Predictions are in double precision, so that they do not depend on the number of ranks.
    model.weights = np.ascontiguousarray(model.weights, dtype=float)
    return model.steadied(Z, Y)
