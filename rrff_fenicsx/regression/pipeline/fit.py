"""Fits a pipeline to snapshots."""

from __future__ import annotations

from typing import Any

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.pipeline.any_regressor import fit_coordinates
from rrff_fenicsx.regression.pipeline.encoding import reduce_inputs, reduce_outputs, warp_inputs
from rrff_fenicsx.regression.pipeline.held_out import HeldOut
from rrff_fenicsx.regression.pipeline.model import Core, Encoder, Pipeline, Side, channel_columns
from rrff_fenicsx.regression.reduction.log_scale import Warp, WarpedSnapshots
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.trust.novelty import fit_novelty
from rrff_fenicsx.regression.trust.spread import Spread
from rrff_fenicsx.regression.tuning.auto import AutoRRFF, describe
from rrff_fenicsx.regression.tuning.repeats import twins
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, Tuned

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
    decoder, Y, field_weights = reduce_outputs(V, outputs, options.max_rank, options.seed)
    warp = Warp()
    if isinstance(regressor, AutoRRFF) and regressor.log_inputs:
        warp = warp_inputs(U, Y, inputs, options.max_rank, options.seed)
    U = WarpedSnapshots(U, warp, channel_columns(inputs))
    encoder, Z = reduce_inputs(U, inputs, options.max_rank, options.seed)
    tuned = fit_coordinates(regressor, Z, Y, parameters, comm)

    held = tuned.held[:_CALIBRATION_SAMPLES]
    distinct = on_root(comm, lambda: twins(Z)[0])
    known = np.concatenate([held, np.setdiff1d(distinct, held)])[:_CALIBRATION_SAMPLES]
    energies = _energies(U, known, encoder, inputs)
    novelty = fit_novelty(Z, known, energies, parameters)
    if isinstance(tuned.model, Expansion):
        used = max(len(tuned.model.centre), len(novelty.centre))
        encoder.duals, Z = _leading(encoder.duals, used), Z[:, :used].copy()

    judge = HeldOut(U, V, held, tuned.held_predictions, decoder, sides)
    uncorrected = judge.errors.copy()
    corrections = judge.correct(options.seed) if local_correction else []
    # Many modes fit their own samples better than fresh ones, which then seem too near the data.
    # Leaving the late modes out, and relying less on the spread, keeps bounds from being too tight.
    reliable = Z.shape[1] if parameters else max(4, len(known) // 8)
    exponents = (0.5, 1.0, 1.5, 2.0) if Z.shape[1] <= reliable else (0.25, 0.5)
    calibration = judge.calibrate(_spread(tuned, Z[known], reliable), exponents)
    choices = describe(tuned, warp) if isinstance(tuned.model, Expansion) else {}
    choices["local_rounds"] = max((len(c.state.networks) for c in corrections), default=0)
    if corrections:
        choices["local_gain"] = float(1 - judge.errors.mean() / uncorrected.mean())
    core = Core(
        warp=warp,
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


def _energies(U: Snapshots, rows: np.ndarray, encoder: Encoder, side: Side) -> np.ndarray:
    lean = Encoder(encoder.mean, encoder.duals[:0], encoder.weights)
    parts = []
    for block in side.inner.blocks(len(rows), 1 << 21):
        with shared_errors(side.comm):
            values = U[rows[block]]
        parts.append(lean(values, side.inner.comm)[1])
    return np.concatenate(parts)


def _spread(tuned: Tuned, Z: np.ndarray, n_modes: int) -> Spread:
    if tuned.settings is None or tuned.penalties is None:
        size = np.sqrt(np.sum(Z**2) / len(Z)) or 1.0
        metric, nu, nugget = np.eye(Z.shape[1], max(Z.shape[1], 1)) / size, 3.0, 1e-3
    else:
        metric, nu = np.asarray(tuned.model.metric), tuned.settings.nu
        nugget = float(np.clip(np.median(tuned.penalties[:3]), 1e-9, 1))
    metric = metric[:n_modes]
    return Spread(metric, Z[:, : len(metric)] @ metric, nu, nugget)


def _leading(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if count == len(rows) else rows[:count].copy()
