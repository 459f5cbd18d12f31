"""Reduces the two sides of a dataset to the coordinates that the regressor sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.parallel.collective import shared_errors, sum_over_ranks
from rrff_fenicsx.regression.pipeline.model import Decoder, Encoder, Side, channel_columns
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.pod import (
    InnerProduct,
    Snapshots,
    column_statistics,
    decompose,
)
from rrff_fenicsx.regression.tuning.auto import standardiser
from rrff_fenicsx.regression.tuning.scale_choice import VALUES_A_CHANNEL, choose_warp, trial_rows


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


def warp_inputs(snapshots: Snapshots, Y: np.ndarray, side: Side, max_rank: int, seed: int) -> Warp:
    """The scale on which the inputs predict the coordinates Y best. Collective."""
    return choose_warp(
        snapshots,
        Y,
        channel_columns(side),
        _some_values(snapshots, side, trial_rows(len(snapshots), seed)),
        lambda trial: reduce_inputs(trial, side, max_rank, seed)[1],
        parameters=not side.clouds,
        seed=seed,
        comm=side.comm,
    )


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


def _some_values(snapshots: Snapshots, side: Side, rows: np.ndarray) -> list[np.ndarray]:
    """On rank 0, values of each channel, in a choice that no partition changes."""
    if not side.clouds:
        with shared_errors(side.comm):
            return list(snapshots[rows].T)
    rows = rows[: max(20, 20_000_000 // side.inner.size)]
    stride = 1 + len(rows) * side.inner.size // VALUES_A_CHANNEL
    nodes = [cloud.ids % stride == 0 for cloud in side.clouds for _ in range(cloud.components)]
    parts = []
    with shared_errors(side.comm):
        for block in side.inner.blocks(len(rows), 1 << 21):
            U, channels = snapshots[rows[block]], zip(channel_columns(side), nodes, strict=True)
            parts.append([U[:, columns][:, chosen].ravel() for columns, chosen in channels])
    parts = [part for rank in side.comm.gather(parts) or [] for part in rank]
    return [np.concatenate(channel) for channel in zip(*parts, strict=True)]


def _balancing_weights(side: Side, variance: np.ndarray) -> np.ndarray:
    """Give each field the same variance, or a pressure in pascals would hide a velocity."""
    if len(side.clouds) == 1:
        return np.ones(1)
    totals = [
        np.sum(cloud.channels(variance[None])[..., 0] @ cloud.volumes) for cloud in side.clouds
    ]
    variances = sum_over_ranks(side.comm, np.array(totals))
    return 1 / np.where(variances > 0, variances, 1)
