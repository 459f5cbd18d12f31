"""Fits a pipeline to snapshots."""

from __future__ import annotations

from typing import Any

import numpy as np

from rrff_fenicsx.collective import on_root, shared_errors
from rrff_fenicsx.regression.auto import AutoRRFF, describe
from rrff_fenicsx.regression.calibration import Calibration, best_exponent, safe_ratio
from rrff_fenicsx.regression.coordinates import reduce_inputs, reduce_outputs
from rrff_fenicsx.regression.duplicates import twins
from rrff_fenicsx.regression.expansion import Expansion
from rrff_fenicsx.regression.local.correction import Correction
from rrff_fenicsx.regression.local.training import (
    FEWEST_SAMPLES,
    Examples,
    learn_correction,
    n_examples,
    n_validation,
)
from rrff_fenicsx.regression.novelty import fit_novelty
from rrff_fenicsx.regression.pipeline import Core, Decoder, Encoder, Pipeline, Side
from rrff_fenicsx.regression.reduction import Snapshots
from rrff_fenicsx.regression.regressors import fit_coordinates
from rrff_fenicsx.regression.spread import Spread
from rrff_fenicsx.regression.tuning import SPECTRAL_LIMIT, Tuned

_CALIBRATION_SAMPLES = 1000


def fit_pipeline(
    U: Snapshots, V: Snapshots, sides: tuple[Side, Side], regressor: Any, local_correction: bool
) -> Pipeline:
    """Collective."""
    (inputs, outputs), comm = sides, sides[1].comm
    options = regressor if isinstance(regressor, AutoRRFF) else AutoRRFF()
    with shared_errors(comm):
        options._check(len(U))
    parameters = not inputs.clouds
    encoder, Z = reduce_inputs(U, inputs, options.max_rank, options.seed)
    decoder, Y, field_weights = reduce_outputs(V, outputs, options.max_rank, options.seed)
    tuned = fit_coordinates(regressor, Z, Y, parameters, comm)

    held = tuned.held[:_CALIBRATION_SAMPLES]
    distinct = on_root(comm, lambda: twins(Z)[0])
    known = np.concatenate([held, np.setdiff1d(distinct, held)])[:_CALIBRATION_SAMPLES]
    energies = _energies(U, known, encoder, inputs)
    novelty = fit_novelty(Z, known, energies, parameters)
    if isinstance(tuned.model, Expansion):
        used = max(len(tuned.model.centre), len(novelty.centre))
        encoder.duals, Z = _leading(encoder.duals, used), Z[:, :used].copy()

    judge = _HeldOut(U, V, held, tuned.held_predictions, decoder, sides)
    uncorrected = judge.errors.copy()
    corrections = judge.correct(options.seed) if local_correction else []
    calibration = judge.calibrate(_spread(tuned, Z[known]))
    choices = describe(tuned) if isinstance(tuned.model, Expansion) else {}
    choices["local_rounds"] = max((len(c.state.networks) for c in corrections), default=0)
    if corrections:
        choices["local_gain"] = float(1 - judge.errors.mean() / uncorrected.mean())
    core = Core(
        model=tuned.model,
        inputs=Z,
        # Many samples would make the coordinates that cannot be predicted most of the file.
        outputs=Y if len(Y) <= SPECTRAL_LIMIT else Y[:, : tuned.held_predictions.shape[1]].copy(),
        field_weights=field_weights,
        settings=tuned.settings,
        penalties=tuned.penalties,
        corrections=[correction.state for correction in corrections],
        calibration=calibration,
        novelty=novelty,
        choices=choices,
    )
    return Pipeline(encoder, core, decoder, sides, corrections)


class _HeldOut:
    """The samples that were predicted without their outputs, and their L2 errors."""

    def __init__(
        self,
        U: Snapshots,
        V: Snapshots,
        rows: np.ndarray,
        coordinates: np.ndarray,
        decoder: Decoder,
        sides: tuple[Side, Side],
    ) -> None:
        self._U, self._V, self._rows, self._coordinates = U, V, rows, coordinates[: len(rows)]
        self._decoder, (self._inputs, self._outputs) = decoder, sides
        self._comm, self._inner = self._outputs.comm, self._outputs.inner
        self._corrected: Examples | None = None
        self.errors, self._true_norms, self._norms = np.empty((3, len(rows)))
        self._optimism = np.ones(len(rows))
        for block in self._inner.blocks(len(rows), 1 << 21):
            self._measure(block, *self._pair(block))

    def correct(self, seed: int) -> list[Correction]:
        """Learn the local correction, and make the errors those of the corrected model."""
        count = n_examples(len(self._rows), self._inner.size)
        if count < FEWEST_SAMPLES:
            return []
        with shared_errors(self._comm):
            examples = Examples(self._U[self._rows[:count]], *self._pair(slice(count), False))
        clouds = self._inputs.clouds, self._outputs.clouds
        profile = np.array([self._decoder.mean, self._decoder.deviation])
        learned = [
            learn_correction(i, *clouds, examples, profile, seed, self._comm)
            for i in range(len(clouds[1]))
        ]
        if not any(learned):
            return []
        self._corrected, before = examples, self.errors.copy()
        self._measure(slice(count), examples.predictions, examples.outputs)
        ratios, unseen = safe_ratio(self.errors, before)[:count], n_validation(count)
        # The correction does better on the samples that trained it than on others.
        self._optimism[unseen:count] = max(1, ratios[:unseen].mean() / ratios[unseen:].mean())
        self.errors *= self._optimism
        self.errors[count:] *= np.resize(ratios[:unseen], len(before) - count)
        return [correction for correction in learned if correction]

    def calibrate(self, spread: Spread) -> Calibration:
        """Also sets the decoder's pointwise error. The spread's points begin with these samples."""
        spreads = on_root(self._comm, spread.left_out)[: len(self._rows)]
        exponent = best_exponent(self.errors, spreads)
        difficulty = spreads**exponent
        count = len(self._corrected.outputs) if self._corrected else len(self._rows)
        squares = np.zeros_like(self._decoder.mean)
        for block in self._inner.blocks(count, 1 << 21):
            P, V = [x[block] for x in self._corrected[1:]] if self._corrected else self._pair(block)
            squares += (self._optimism[block] / difficulty[block]) ** 2 @ (P - V) ** 2
        self._decoder.error = np.sqrt(squares / count)
        relative = safe_ratio(self.errors, self._true_norms)
        defined = np.isfinite(relative)
        scores = np.where(
            defined, np.where(defined, relative, 0) * self._norms / difficulty, np.inf
        )
        mean = float(relative[defined].mean()) if defined.any() else np.inf
        return Calibration(spread, exponent, np.sort(scores), mean)

    def _pair(self, block: slice, share_errors: bool = True) -> tuple[np.ndarray, np.ndarray]:
        with shared_errors(self._comm if share_errors else None):
            return self._decoder(self._coordinates[block]), self._V[self._rows[block]]

    def _measure(self, block: slice, P: np.ndarray, V: np.ndarray) -> None:
        self.errors[block] = self._inner.norms(P - V)
        self._true_norms[block], self._norms[block] = self._inner.norms(V), self._inner.norms(P)


def _energies(U: Snapshots, rows: np.ndarray, encoder: Encoder, side: Side) -> np.ndarray:
    lean = Encoder(encoder.mean, encoder.duals[:0], encoder.weights)
    parts = []
    for block in side.inner.blocks(len(rows), 1 << 21):
        with shared_errors(side.comm):
            values = U[rows[block]]
        parts.append(lean(values, side.inner.comm)[1])
    return np.concatenate(parts)


def _spread(tuned: Tuned, Z: np.ndarray) -> Spread:
    if tuned.settings is None or tuned.penalties is None:
        size = np.sqrt(np.sum(Z**2) / len(Z)) or 1.0
        metric, nu, nugget = np.eye(Z.shape[1], max(Z.shape[1], 1)) / size, 3.0, 1e-3
    else:
        metric, nu = np.asarray(tuned.model.metric), tuned.settings.nu
        nugget = float(np.clip(np.median(tuned.penalties[:3]), 1e-9, 1))
    return Spread(metric, Z[:, : len(metric)] @ metric, nu, nugget)


def _leading(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if count == len(rows) else rows[:count].copy()
