"""The regressor that chooses everything from the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import blocks, require_number
from rrff_fenicsx.regression.methods.estimator import Estimator
from rrff_fenicsx.regression.reduction.log_scale import Warp, WarpedSnapshots
from rrff_fenicsx.regression.reduction.pod import (
    InnerProduct,
    Snapshots,
    column_statistics,
    decompose,
)
from rrff_fenicsx.regression.tuning.scale_choice import VALUES_A_CHANNEL, choose_warp, trial_rows
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, Tuned, tune

if TYPE_CHECKING:
    from mpi4py import MPI

_PARAMETER_COLUMNS = 15


class AutoRRFF(Estimator):
    """Reduce by POD, add a linear term, learn the frequency law, and tune by leave-one-out.

    Up to 15 input columns are taken as separate parameters, each with its own scale. More are
    taken as a field. The result does not depend on the units or the origin of the data.

    Args:
        seed: Seeds the folds and the random features.
        max_rank: The most POD modes of the inputs, and of the outputs.
        metric_rounds: The most rounds of learning the frequency law; 0 turns it off.
        n_features: The number of random features. They replace the exact kernel above 2500
            samples, unless it proves better.
        log_inputs: Whether to try a logarithmic scale for inputs whose values are skewed.

    Attributes:
        choices_: What was chosen, by name.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        max_rank: int = 400,
        metric_rounds: int = 4,
        n_features: int = 2048,
        log_inputs: bool = True,
    ) -> None:
        self.seed = seed
        self.max_rank = max_rank
        self.metric_rounds = metric_rounds
        self.n_features = n_features
        self.log_inputs = log_inputs

    def _fit(self, X: np.ndarray, Y: np.ndarray) -> None:
        self._check(len(X))
        parameters, y_mean = X.shape[1] <= _PARAMETER_COLUMNS, column_statistics(Y)[0]
        modes, targets = decompose(Y, y_mean, InnerProduct(Y.shape[1]), self.max_rank, self.seed)
        columns = [slice(i, i + 1) for i in range(X.shape[1])] if parameters else [slice(None)]
        warp = Warp()
        if self.log_inputs:
            rows = trial_rows(len(X), self.seed)
            stride = 1 + len(rows) * X.shape[1] // VALUES_A_CHANNEL
            values = [X[:, channel][:, ::stride][rows] for channel in columns]
            warp = choose_warp(
                X,
                targets,
                columns,
                values,
                lambda U: self._reduce(U, X.shape[1])[2],
                parameters=parameters,
                seed=self.seed,
            )
        x_mean, encoder, Z = self._reduce(WarpedSnapshots(X, warp, columns), X.shape[1])
        tuned = self._tune(Z, targets, parameters)
        self._model, self.choices_ = tuned.model, describe(tuned, warp)
        self._warp, self._columns = warp, columns
        self._x_mean, self._encoder = x_mean, encoder[: len(tuned.model.centre)].copy()
        self._y_mean, self._modes = y_mean, modes[: tuned.model.weights.shape[1]].copy()

    def _predict(self, X: np.ndarray) -> np.ndarray:
        Y = np.empty((len(X), len(self._y_mean)))
        for rows in blocks(len(X), max(X.shape[1], Y.shape[1]), 1 << 23):
            Z = (self._warp(X[rows], self._columns) - self._x_mean) @ self._encoder.T
            np.add(self._model.predict(Z) @ self._modes, self._y_mean, out=Y[rows])
        return Y

    def _reduce(self, X: Snapshots, n_columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the rows that give coordinates, and the coordinates."""
        mean, variance = column_statistics(X)
        if n_columns > _PARAMETER_COLUMNS:
            return mean, *decompose(X, mean, InnerProduct(n_columns), self.max_rank, self.seed)
        encoder = standardiser(mean, variance)
        return mean, encoder, (X[:] - mean) @ encoder.T

    def _check(self, n_samples: int) -> None:
        require_number("seed", self.seed, whole=True, zero=True)
        require_number("max_rank", self.max_rank, whole=True)
        require_number("metric_rounds", self.metric_rounds, whole=True, zero=True)
        require_number("n_features", self.n_features, whole=True)
        if not isinstance(self.log_inputs, bool | np.bool_):
            raise InputError(f"log_inputs must be True or False, not {self.log_inputs!r}.")
        if n_samples < 2:
            raise InputError(f"Fitting needs at least 2 samples, and there is {n_samples} sample.")
        side = n_samples if n_samples <= SPECTRAL_LIMIT else self.n_features + self.max_rank
        require_memory(
            8 * (6 * side**2 + 4 * n_samples * min(self.max_rank, n_samples)),
            f"Tuning on {n_samples} samples",
            "Lower max_rank or n_features, or use fewer samples.",
        )

    def _tune(
        self, Z: np.ndarray, Y: np.ndarray, parameters: bool, comm: MPI.Comm | None = None
    ) -> Tuned:
        with shared_errors(comm):
            self._check(len(Z))
        return tune(
            Z,
            Y,
            parameters=parameters,
            rounds=self.metric_rounds,
            n_features=self.n_features,
            seed=self.seed,
            comm=comm,
        )


def standardiser(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Rows that pick each varying column and divide it by its standard deviation."""
    varying = np.sqrt(variance) > 1e-14 * np.abs(mean)
    return np.eye(len(mean))[varying] / np.sqrt(variance[varying])[:, None]


def describe(tuned: Tuned, warp: Warp) -> dict[str, Any]:
    model = tuned.model
    choices: dict[str, Any] = {
        "method": "exact kernel" if model.terms.radial else "random features",
        "terms": len(model.terms),
        "input_modes": len(model.centre),
        "output_modes": model.weights.shape[1],
    }
    if not model.weights.size:
        return choices | {"method": "constant"}
    if tuned.settings is None or tuned.penalties is None or tuned.stage_errors is None:
        return choices
    used = tuned.penalties[: model.weights.shape[1]]
    return choices | {
        "log_inputs": len(warp.channels),
        "kernels": 1 + len(model.others),
        "nu": tuned.settings.nu,
        "sigma": tuned.settings.sigma,
        "linear_weight": tuned.settings.linear,
        "metric_rounds": len(tuned.stage_errors) - 1,
        "metric_rank": tuned.settings.rank,
        "smallest_penalty": float(used.min()),
        "largest_penalty": float(used.max()),
    }
