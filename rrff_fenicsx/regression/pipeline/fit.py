"""Fits a pipeline to snapshots."""

from __future__ import annotations

from typing import Any

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, require_same, shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.progress import step
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.global_model.encoding import Encoder, categorical_coordinates
from rrff_fenicsx.regression.global_model.fit import GlobalFit, Task, fit_global
from rrff_fenicsx.regression.global_model.options import Options
from rrff_fenicsx.regression.global_model.sides import VectorSide, channel_columns
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.pipeline.held_out import HeldOut
from rrff_fenicsx.regression.pipeline.model import CALIBRATION_SAMPLES, Core, Pipeline
from rrff_fenicsx.regression.reduction.log_scale import WarpedSnapshots
from rrff_fenicsx.regression.reduction.output_scale import checked_bounds
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.trust.novelty import fit_novelty
from rrff_fenicsx.regression.trust.spread import Spread
from rrff_fenicsx.regression.tuning.folds import (
    apparent_runs,
    distinct_rows,
    group_means,
    group_numbers,
)
from rrff_fenicsx.regression.tuning.leave_one_out import mean_norm
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, Tuned

# So many modes of each input field stay in a model, used or not, for the explorer to vary it.
REMEMBERED_MODES = 4
_LEAST_NUGGET = 1e-9


def fit_pipeline(
    U: Snapshots,
    V: Snapshots,
    sides: tuple[VectorSide, VectorSide],
    regressor: Any,
    local_rounds: int,
    *,
    groups: Any = None,
    bounds: Any = None,
    failed: Snapshots | None = None,
) -> Pipeline:
    """Collective.

    Args:
        U: The inputs.
        V: The outputs.
        sides: What their vectors hold.
        regressor: An ``AutoRRFF``, or anything with ``fit`` and ``predict``.
        local_rounds: The most rounds of local correction.
        groups: A label for each sample. Those with the same one are held out together.
        bounds: The least and the greatest value of a prediction.
        failed: Inputs whose solves failed.
    """
    comm = sides[1].comm
    with shared_errors(comm):
        groups, bounds = group_numbers(groups, len(U)), checked_bounds(bounds)
    require_same(comm, None if groups is None else groups.tobytes(), "the groups")
    automatic = isinstance(regressor, AutoRRFF)
    options = regressor.options() if automatic else Options()
    task = Task(U, V, sides, options, None if automatic else regressor, groups, bounds)
    return fit_global(task, lambda fit: _completed(fit, task, failed, local_rounds))


def _completed(
    fit: GlobalFit, task: Task, failed: Snapshots | None, local_rounds: int
) -> tuple[Pipeline, float]:
    """Add the local correction, the bounds and the test for novelty.

    Returns:
        The pipeline, and the share of the error that the correction leaves.
    """
    U, V, sides, groups = task.U, task.V, task.sides, task.groups
    inputs, comm = sides[0], sides[1].comm
    encoder, Z, parameters = fit.inputs.encoder, fit.inputs.Z, fit.inputs.parameters
    columns, choices = channel_columns(inputs), fit.choices
    U = WarpedSnapshots(U, fit.warp, columns)
    if groups is None and (runs := on_root(comm, lambda: apparent_runs(Z, parameters))):
        choices["apparent_runs"] = runs

    step("measuring held-out errors")
    held_out = HeldOut(U, V, fit, sides, groups, CALIBRATION_SAMPLES)
    distinct = on_root(comm, lambda: distinct_rows(Z)[0])
    known = np.concatenate([held_out.rows, np.setdiff1d(distinct, held_out.rows)])[
        :CALIBRATION_SAMPLES
    ]
    lean = Encoder(encoder.mean, encoder.duals[:0], encoder.weights)
    novelty = fit_novelty(Z, known, _encoded(U, known, lean, inputs)[1], parameters)
    if isinstance(fit.model, Expansion):
        used = max(len(fit.model.centre), len(novelty.centre))
        kept = _kept_coordinates(encoder.duals, used, inputs)
        Z = Z[:, kept].copy()
        if len(kept) < len(encoder.duals):
            encoder.duals = encoder.duals[kept]
    failures = Z[:0]
    if failed is not None and len(failed):
        warped = WarpedSnapshots(failed, fit.warp, columns)
        failures = _encoded(warped, np.arange(len(failed)), encoder, inputs)[0]

    uncorrected = held_out.mean_error()
    corrects = local_rounds and not fit.by_label
    corrections = held_out.correct(local_rounds, task.options.seed) if corrects else []
    share = held_out.mean_error() / uncorrected if corrections else 1.0
    choices["local_rounds"] = max((len(c.state.networks) for c in corrections), default=0)
    if corrections:
        choices["local_gain"] = 1 - share
    step("calibrating")
    # Many modes fit their own samples better than fresh ones, which then seem too near the data.
    # Leaving the late modes out, and relying less on the spread, keeps bounds from being too tight.
    reliable = Z.shape[1] if parameters else max(4, len(known) // 8)
    exponents: tuple[float, ...]
    exponents = (0.4, 0.75, 1.1, 1.5) if Z.shape[1] <= reliable else (0.25, 0.5)
    spread = _spread(fit.main, Z[known], reliable)
    if fit.by_label and categorical_coordinates(encoder, inputs).all():
        # Whatever was tuned, known labels are exact, and new combinations are not.
        spread, exponents = _untuned_spread(Z[known], reliable, _LEAST_NUGGET), (1.0,)
    spreads = on_root(comm, lambda: spread.left_out(None if groups is None else groups[known]))
    unfitted = on_root(comm, lambda: _unfitted_share(fit, Z))
    predicted = sum(block.predicted for block in fit.blocks)
    core = Core(
        warp=fit.warp,
        model=fit.model,
        scale=fit.scale,
        blocks=fit.blocks,
        inputs=Z,
        # Many samples would make the coordinates that cannot be predicted most of the file.
        outputs=fit.Y if len(Z) <= SPECTRAL_LIMIT else fit.Y[:, :predicted].copy(),
        groups=np.empty(0, int) if groups is None else groups,
        failures=failures,
        corrections=[correction.state for correction in corrections],
        calibration=held_out.calibrate(spread, spreads[: len(held_out.rows)], exponents, unfitted),
        novelty=novelty,
        smoothed=bool(fit.smoothing),
        tuned_samples=len(Z),
        choices=choices,
    )
    return Pipeline(encoder, core, fit.decoder, sides, corrections), share


def _encoded(
    U: Snapshots, rows: np.ndarray, encoder: Encoder, side: VectorSide
) -> tuple[np.ndarray, np.ndarray]:
    Z, energies = np.empty((len(rows), len(encoder.duals))), np.empty(len(rows))
    for block in side.inner.blocks(len(rows), 1 << 21):
        with shared_errors(side.comm):
            values = U[rows[block]]
        Z[block], energies[block] = encoder(values, side.inner.comm)
    return Z, energies


def _unfitted_share(fit: GlobalFit, Z: np.ndarray) -> float:
    """The error on the training samples, over that on held-out ones."""
    rows, Y = fit.main.held[:CALIBRATION_SAMPLES], fit.Y
    fitted = fit.model.predict(Z[rows])
    own = Y[rows] - np.pad(fitted, [(0, 0), (0, Y.shape[1] - fitted.shape[1])])
    held = mean_norm(Y[rows] - fit.held_predictions[: len(rows)])
    # Held-out rows stand for their repeats, so the scatter among those is counted too.
    repeats = distinct_rows(Z)[1]
    scatter = mean_norm(Y - group_means(Y, repeats)[repeats])
    return min(max(mean_norm(own), scatter) / held, 1.0) if held else 0.0


def _spread(tuned: Tuned, Z: np.ndarray, n_modes: int) -> Spread:
    if not tuned.kernels:
        return _untuned_spread(Z, n_modes, 1e-3)
    main = tuned.kernels[0]
    metric, nugget = main.metric[:n_modes], np.clip(np.median(main.penalties[:3]), _LEAST_NUGGET, 1)
    return Spread(metric, Z[:, : len(metric)] @ metric, main.settings.nu, float(nugget))


def _untuned_spread(Z: np.ndarray, n_modes: int, nugget: float) -> Spread:
    size = np.sqrt(np.sum(Z**2) / len(Z)) or 1.0
    metric = np.eye(Z.shape[1], max(Z.shape[1], 1))[:n_modes] / size
    return Spread(metric, Z[:, : len(metric)] @ metric, 3.0, nugget)


def _kept_coordinates(duals: np.ndarray, used: int, inputs: VectorSide) -> np.ndarray:
    """Those that the model uses, and then the first of each input that it hardly uses."""
    kept = np.arange(used)
    for cloud in inputs.clouds:
        sizes = sum_over_ranks(inputs.inner.comm, duals[:, cloud.columns].any(axis=1).astype(float))
        kept = np.union1d(kept, np.flatnonzero(sizes)[:REMEMBERED_MODES])
    return kept
