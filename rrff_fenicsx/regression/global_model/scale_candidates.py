"""Finds the scales that some samples allow, and has them tried."""

from __future__ import annotations

import math

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.regression.global_model.encoding import ReducedInputs, normalised, reduce_inputs
from rrff_fenicsx.regression.global_model.options import Options
from rrff_fenicsx.regression.global_model.scale_choice import (
    InputScale,
    ScaleCandidate,
    ScaleSearch,
)
from rrff_fenicsx.regression.global_model.scale_trials import Trials
from rrff_fenicsx.regression.global_model.sides import (
    NodeSample,
    NumberColumns,
    VectorSide,
    are_numbers,
    channel_columns,
    channels,
    node_samples,
)
from rrff_fenicsx.regression.reduction.log_scale import (
    Warp,
    WarpedSnapshots,
    logarithms,
    symmetrising_warps,
)
from rrff_fenicsx.regression.reduction.output_scale import LOG, LOGIT, NORM, Link, has_near_zeros
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.tuning.folds import distinct_rows

_FEWEST_SAMPLES = 4
# An output's logarithm may span so many units for each sample. Where fewer samples have to cover
# it, a small error in the logarithm of a negligible value makes that value the largest of all.
_RANGE_PER_SAMPLE = 2.0
# Once one parameter spans enough for a logarithm, so do those that span this factor. Few samples
# may not show their whole range.
_RATIO_BESIDE_OTHERS, _FEW_SAMPLES = 1.2, 30


def scale_candidates(
    U: Snapshots,
    side: VectorSide,
    rows: np.ndarray,
    blocks: list[NodeSample],
    options: Options,
    groups: np.ndarray | None,
    bounds: tuple[float, float],
) -> list[ScaleCandidate]:
    """Those that are worth a full fit, or none if there is nothing to choose. Collective.

    ``blocks`` holds the outputs of the ``rows`` of the inputs U.
    """
    own, comm, columns = channels(side), side.comm, channel_columns(side)
    cheap = all(channel.is_number for channel in own)
    values = [sketch.values for sketch in node_samples(U, side, rows)] if options.log_inputs else []

    def possible() -> tuple[list[list[Link]], list[Warp], Warp]:
        links = [possible_links(b, bounds, cheap) if options.log_outputs else [] for b in blocks]
        varying = [v[:, v.any(axis=0)] for v in values]
        positive = logarithms(varying, [3 if channel.is_number else 20 for channel in own])
        if are_numbers(side) and len(positive.channels) and len(rows) <= _FEW_SAMPLES:
            positive = logarithms(varying, [_RATIO_BESIDE_OTHERS] * len(own))
        warps = symmetrising_warps(values)
        # Such an input may be a cheap solver's result: positive, but for its Dirichlet zeros.
        like_output = len(side.clouds) > 1 or not all(v.all() for v in values)
        return links, warps, positive if are_numbers(side) or like_output or not warps else Warp()

    links, warps, positive = on_root(comm, possible)
    if not (any(links) or warps or len(positive.channels)):
        return []
    if len(positive.channels):
        positive = positive.floored(_minima(U, side))
    guide = np.hstack([normalised(block.values - block.values.mean(axis=0)) for block in blocks])

    def reduced(warp: Warp, side: VectorSide = side) -> ReducedInputs:
        trial = WarpedSnapshots(U, warp, columns, rows)
        return reduce_inputs(trial, side, options.max_rank, options.seed, guide)

    plain = reduced(Warp())
    scales = [InputScale(Warp(), plain.Z), *(InputScale(warp, reduced(warp).Z) for warp in warps)]
    # Reducing fields takes all ranks, so their logarithms are not tried one by one.
    if len(positive.channels) and not are_numbers(side):
        scales.append(InputScale(positive, reduced(positive).Z, all_logarithms=True))
        positive = Warp()

    def search() -> list[ScaleCandidate]:
        distinct = distinct_rows(plain.Z)[0]
        if len(distinct) < _FEWEST_SAMPLES or not plain.Z.any():
            return []
        trials = Trials(
            distinct, plain.parameters, None if groups is None else groups[rows], any(links)
        )
        return ScaleSearch(trials, blocks, links).finalists(
            scales, positive, lambda warp: reduced(warp, NumberColumns(side.inner)).Z, len(U)
        )

    return on_root(comm, search)


def _minima(U: Snapshots, side: VectorSide) -> np.ndarray:
    """Each channel's least value. Collective."""
    with shared_errors(side.comm):
        lows = np.min([U[rows].min(axis=0) for rows in side.inner.blocks(len(U), 1 << 21)], axis=0)
    mine = np.array([lows[own].min(initial=np.inf) for own in channel_columns(side)])
    return mine if side.comm is None else np.min(side.comm.allgather(mine), axis=0)


def possible_links(block: NodeSample, bounds: tuple[float, float], cheap: bool) -> list[Link]:
    """Those that fit the values, and would change them enough to matter."""
    values, (low, high), links = block.values, bounds, []
    if not values.size:
        return []
    least_ratio = 2 if cheap else 10
    norms = np.sqrt(values**2 @ block.volumes)
    from_rest = has_near_zeros(norms)
    if values.shape[1] > 1 and not from_rest and norms.min() < norms.max() / least_ratio:
        links.append(Link(NORM))
    for origin, span in dict.fromkeys([(0.0, 1.0), (0.0, -1.0), (low, 1.0), (high, -1.0)]):
        if math.isfinite(origin) and (link := Link(LOG, origin, span)).admits(values):
            ranges = np.ptp(link.forward(values), axis=0)
            covered = ranges.max() < _RANGE_PER_SAMPLE * len(values)
            if covered and not from_rest and np.median(ranges) > math.log(least_ratio):
                links.append(link)
    if math.isfinite(high - low):
        # A margin lets values reach the bounds. A wider one flattens what lies close to them.
        margins = (high - low) * np.array([1e-2, 1e-4, 1e-8])
        logits = [Link(LOGIT, low - margin, high - low + 2 * margin) for margin in margins]
        links += [link for link in logits if link.admits(values)]
    return links
