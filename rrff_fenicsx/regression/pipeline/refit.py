"""Fits a pipeline anew, on the samples that it holds and some more."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rrff_fenicsx.regression.global_model.sides import are_numbers, channel_columns
from rrff_fenicsx.regression.pipeline.fit import fit_pipeline
from rrff_fenicsx.regression.pipeline.model import Pipeline
from rrff_fenicsx.regression.reduction.output_scale import OutputScale, Restorer
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT


def holds_its_samples(pipeline: Pipeline, max_rank: int) -> bool:
    """Whether its coordinates give the training data back, to rounding."""
    core = pipeline.core
    whole = all(len(block.coordinates) < max_rank for block in core.blocks) and not core.smoothed
    return whole and are_numbers(pipeline.sides[0]) and len(core.inputs) <= SPECTRAL_LIMIT


def refitted(
    pipeline: Pipeline,
    U: np.ndarray,
    V: np.ndarray,
    regressor: Any,
    local_rounds: int,
    groups: np.ndarray,
    failed: np.ndarray | None,
) -> Pipeline:
    """``groups`` are those of all samples, or empty. Collective."""
    core, decoder = pipeline.core, pipeline.decoder
    unclipped = Restorer(OutputScale(core.scale.links), decoder.labels)
    result = fit_pipeline(
        np.vstack([_parameters(pipeline, core.inputs), U]),
        np.vstack([unclipped(decoder(core.outputs), core.outputs), V]),
        pipeline.sides,
        regressor,
        local_rounds,
        groups=groups if len(groups) else None,
        bounds=(core.scale.low, core.scale.high),
        failed=np.vstack(
            [_parameters(pipeline, core.failures), U[:0] if failed is None else failed]
        ),
    )
    return result.changed(replace(result.core, pinned=core.pinned), result.decoder)


def _parameters(pipeline: Pipeline, Z: np.ndarray) -> np.ndarray:
    """The inputs that have these coordinates."""
    mean, duals = pipeline.encoder.mean, pipeline.encoder.duals
    warped = mean + Z @ (duals / np.sum(duals**2, axis=1, keepdims=True))
    # A zero that rounding had made positive would be offered a logarithm.
    warped[abs(warped) < 1e-14 * abs(mean)] = 0
    return pipeline.core.warp.inverse(warped, channel_columns(pipeline.sides[0]))
