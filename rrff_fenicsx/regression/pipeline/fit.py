"""Fits a pipeline to snapshots."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, require_same, shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.progress import step
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.global_model.encoding import Encoder
from rrff_fenicsx.regression.global_model.fit import GlobalFit, Options, fit_global
from rrff_fenicsx.regression.global_model.sides import Side, channel_columns
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.pipeline.held_out import HeldOut
from rrff_fenicsx.regression.pipeline.model import Core, Pipeline
from rrff_fenicsx.regression.reduction.log_scale import WarpedSnapshots
from rrff_fenicsx.regression.reduction.output_scale import LOG, checked_bounds
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.trust.novelty import fit_novelty
from rrff_fenicsx.regression.trust.spread import Spread
from rrff_fenicsx.regression.tuning.folds import apparent_runs, group_numbers, twins
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, Tuned

_CALIBRATION_SAMPLES = 1000
# So many modes of each input field stay in a model, used or not, for the explorer to vary it.
REMEMBERED_MODES = 4


def fit_pipeline(
    U: Snapshots,
    V: Snapshots,
    sides: tuple[Side, Side],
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

    def fitted(options: Options) -> Pipeline:
        fit = fit_global(U, V, sides, options, None if automatic else regressor, groups, bounds)
        return _completed(fit, U, V, sides, groups, failed, local_rounds, options.seed)

    first = fitted(options)
    if not (local_rounds and _logarithm_may_hinder_correction(first)):
        return first
    candidates = first, fitted(replace(options, log_outputs=False))
    errors = [candidate.core.summary()["held_out_error"] for candidate in candidates]
    return candidates[on_root(comm, lambda: int(np.argmin(errors)))]


def _logarithm_may_hinder_correction(pipeline: Pipeline) -> bool:
    """Beside Dirichlet zeros it is singular, which the short trials of scales miss. Collective."""
    (inputs, outputs), decoder = pipeline.sides, pipeline.decoder
    has_logarithm = any(link.kind == LOG for link in pipeline.core.scale.links)
    if not (has_logarithm and inputs.clouds and outputs.clouds):
        return False
    zeros = np.count_nonzero((decoder.labels < 0) & (decoder.mean == 0))
    return bool(sum_over_ranks(outputs.inner.comm, np.array([zeros]))[0])


def _completed(
    fit: GlobalFit,
    U: Snapshots,
    V: Snapshots,
    sides: tuple[Side, Side],
    groups: np.ndarray | None,
    failed: Snapshots | None,
    local_rounds: int,
    seed: int,
) -> Pipeline:
    """The global model with its local correction, its bounds and its test for novelty."""
    inputs, comm = sides[0], sides[1].comm
    encoder, Z, parameters = fit.inputs.encoder, fit.inputs.Z, fit.inputs.parameters
    columns, choices = channel_columns(inputs), fit.choices
    U = WarpedSnapshots(U, fit.warp, columns)
    if groups is None and (runs := on_root(comm, lambda: apparent_runs(Z, parameters))):
        choices["apparent_runs"] = runs

    step("measuring held-out errors")
    judge = HeldOut(U, V, fit, sides, groups, _CALIBRATION_SAMPLES)
    distinct = on_root(comm, lambda: twins(Z)[0])
    known = np.concatenate([judge.rows, np.setdiff1d(distinct, judge.rows)])[:_CALIBRATION_SAMPLES]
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

    uncorrected = judge.mean_error()
    corrections = judge.correct(local_rounds, seed) if local_rounds else []
    choices["local_rounds"] = max((len(c.state.networks) for c in corrections), default=0)
    if corrections:
        choices["local_gain"] = 1 - judge.mean_error() / uncorrected
    step("calibrating")
    # Many modes fit their own samples better than fresh ones, which then seem too near the data.
    # Leaving the late modes out, and relying less on the spread, keeps bounds from being too tight.
    reliable = Z.shape[1] if parameters else max(4, len(known) // 8)
    exponents = (0.4, 0.75, 1.1, 1.5) if Z.shape[1] <= reliable else (0.25, 0.5)
    spread = _spread(fit.main, Z[known], reliable)
    spreads = on_root(comm, lambda: spread.left_out(None if groups is None else groups[known]))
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
        calibration=judge.calibrate(spread, spreads[: len(judge.rows)], exponents),
        novelty=novelty,
        choices=choices,
    )
    return Pipeline(encoder, core, fit.decoder, sides, corrections)


def _encoded(
    U: Snapshots, rows: np.ndarray, encoder: Encoder, side: Side
) -> tuple[np.ndarray, np.ndarray]:
    Z, energies = np.empty((len(rows), len(encoder.duals))), np.empty(len(rows))
    for block in side.inner.blocks(len(rows), 1 << 21):
        with shared_errors(side.comm):
            values = U[rows[block]]
        Z[block], energies[block] = encoder(values, side.inner.comm)
    return Z, energies


def _spread(tuned: Tuned, Z: np.ndarray, n_modes: int) -> Spread:
    if tuned.settings is None or tuned.penalties is None:
        size = np.sqrt(np.sum(Z**2) / len(Z)) or 1.0
        metric, nu, nugget = np.eye(Z.shape[1], max(Z.shape[1], 1)) / size, 3.0, 1e-3
    else:
        metric, nu = np.asarray(tuned.model.metric), tuned.settings.nu
        nugget = float(np.clip(np.median(tuned.penalties[:3]), 1e-9, 1))
    metric = metric[:n_modes]
    return Spread(metric, Z[:, : len(metric)] @ metric, nu, nugget)


def _kept_coordinates(duals: np.ndarray, used: int, inputs: Side) -> np.ndarray:
    """Those that the model uses, and then the first of each input that it hardly uses."""
    kept = np.arange(used)
    for cloud in inputs.clouds:
        sizes = sum_over_ranks(inputs.inner.comm, duals[:, cloud.columns].any(axis=1).astype(float))
        kept = np.union1d(kept, np.flatnonzero(sizes)[:REMEMBERED_MODES])
    return kept
