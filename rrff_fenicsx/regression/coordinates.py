"""Reduces the two sides of a dataset to the coordinates that the regressor sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.collective import shared_errors, sum_over_ranks
from rrff_fenicsx.regression.auto import standardiser
from rrff_fenicsx.regression.pipeline import Decoder, Encoder, Side
from rrff_fenicsx.regression.reduction import InnerProduct, Snapshots, column_statistics, decompose


def reduce_inputs(
    snapshots: Snapshots, side: Side, max_rank: int, seed: int
) -> tuple[Encoder, np.ndarray]:
    """POD coordinates of fields, or standardised parameters. Collective."""
    with shared_errors(side.comm):
        mean, variance = column_statistics(snapshots)
    if not side.clouds:
        duals = standardiser(mean, variance)
        # A parameter that never varied makes an input novel as soon as it does.
        scale = np.where(duals.any(axis=0), np.sqrt(variance), np.maximum(1e-6 * abs(mean), 1e-100))
        return Encoder(mean, duals, scale**-2), (snapshots[:] - mean) @ duals.T
    weights = _balancing_weights(side, variance)
    inner = balanced(side, weights)
    modes, Z = decompose(snapshots, mean, inner, max_rank, seed)
    volumes = [
        w * c.volumes.repeat(c.components) for w, c in zip(weights, side.clouds, strict=True)
    ]
    return Encoder(mean, inner.duals(modes, overwrite=True), np.concatenate(volumes)), Z


def reduce_outputs(
    snapshots: Snapshots, side: Side, max_rank: int, seed: int
) -> tuple[Decoder, np.ndarray, np.ndarray]:
    """The decoder, the POD coordinates, and each field's weight. Collective."""
    with shared_errors(side.comm):
        mean, variance = column_statistics(snapshots)
    weights = _balancing_weights(side, variance)
    modes, Y = decompose(snapshots, mean, balanced(side, weights), max_rank, seed)
    return Decoder(mean, np.sqrt(variance), np.zeros_like(mean), modes), Y, weights


def balanced(side: Side, weights: np.ndarray) -> InnerProduct:
    """The L2 inner product with a weight on each field."""
    inner = side.inner
    if len(weights) == 1:
        return inner
    scale = np.repeat(weights, [len(cloud.ids) * cloud.components for cloud in side.clouds])
    return replace(inner, weigh=lambda rows: inner.weigh(rows) * scale)


def _balancing_weights(side: Side, variance: np.ndarray) -> np.ndarray:
    """Give each field the same variance, or a pressure in pascals would hide a velocity."""
    if len(side.clouds) == 1:
        return np.ones(1)
    totals = [
        np.sum(cloud.channels(variance[None])[..., 0] @ cloud.volumes) for cloud in side.clouds
    ]
    variances = sum_over_ranks(side.comm, np.array(totals))
    return 1 / np.where(variances > 0, variances, 1)
