"""Fits the global model: scales, coordinates, and a regressor for each block of the outputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root, shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.progress import step
from rrff_fenicsx.parallel.threads import matrices_of_order
from rrff_fenicsx.regression.global_model.any_regressor import fit_and_hold_out
from rrff_fenicsx.regression.global_model.decoding import (
    Block,
    Decoder,
    FittedBlock,
    ScaledOutputs,
    admits,
    choose_blocks,
    join,
)
from rrff_fenicsx.regression.global_model.denoising import VALIDATION_SAMPLES, denoise
from rrff_fenicsx.regression.global_model.encoding import (
    ReducedInputs,
    balancing_weights,
    categorical_coordinates,
    normalised,
    reduce_inputs,
    significant_variances,
)
from rrff_fenicsx.regression.global_model.options import Options
from rrff_fenicsx.regression.global_model.scale_candidates import scale_candidates
from rrff_fenicsx.regression.global_model.scale_choice import ScaleCandidate
from rrff_fenicsx.regression.global_model.scale_trials import EXACT
from rrff_fenicsx.regression.global_model.sides import (
    NodeSample,
    VectorSide,
    by_column,
    channel_columns,
    channels,
    label_combinations,
    node_samples,
    weighted,
)
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.reduction.log_scale import Warp, WarpedSnapshots
from rrff_fenicsx.regression.reduction.output_scale import NORM, PLAIN, Link, OutputScale, Restorer
from rrff_fenicsx.regression.reduction.pod import (
    ChangedSnapshots,
    Snapshots,
    column_statistics,
    decompose,
)
from rrff_fenicsx.regression.trust.calibration import ReferenceNorm, safe_ratio
from rrff_fenicsx.regression.tuning.folds import distinct_rows
from rrff_fenicsx.regression.tuning.label_means import (
    judged_by_repeats,
    labels_identify,
    with_label_means,
)
from rrff_fenicsx.regression.tuning.tuned_model import Tuned, tune

# An output's component is raised to this share of the largest one's deviation.
_COMPONENT_SPREAD = 3
# The samples on which scales are tried: for fields, and for parameters.
_TRIAL_SAMPLES = {False: 250, True: 150}
# The held-out samples on which full fits are compared.
_COMPARED_SAMPLES = 400

T = TypeVar("T")


@dataclass
class GlobalFit:
    """The fitted map ``restore(decoder(model(encoder(warp(u)))))``, and how it did.

    Attributes:
        Y: The training outputs' coordinates.
        scaled: The training outputs on their learned scale.
        main: The first block's fit. All blocks hold out the same rows.
        held_predictions: The coordinates that were predicted for those rows.
        smoothing: The strength with which noise was taken out of the modes.
        by_label: Whether the model looks each label's mean output up.
        choices: What was chosen, for people to read.
    """

    warp: Warp
    inputs: ReducedInputs
    model: Any
    decoder: Decoder
    scale: OutputScale
    blocks: list[Block]
    Y: np.ndarray
    scaled: Snapshots
    main: Tuned
    held_predictions: np.ndarray
    smoothing: float
    by_label: bool
    choices: dict[str, Any]


class Task(NamedTuple):
    """What to fit.

    Attributes:
        U: The inputs.
        V: The outputs.
        regressor: Replaces the tuned kernels.
        groups: Samples with the same number are held out together.
        bounds: The least and the greatest value of a prediction.
    """

    U: Snapshots
    V: Snapshots
    sides: tuple[VectorSide, VectorSide]
    options: Options
    regressor: Any = None
    groups: np.ndarray | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)


class _Outputs(NamedTuple):
    """The outputs on the user's scale, and their blocks.

    Attributes:
        owners: The block of each channel.
        labels: The block of each column, or -1 where the outputs all agree.
        weights: For each block, those of the channels.
    """

    mean: np.ndarray
    deviation: np.ndarray
    owners: np.ndarray
    labels: np.ndarray
    weights: list[np.ndarray]


def fit_global(task: Task, complete: Callable[[GlobalFit], tuple[T, float]]) -> T:
    """Fit on each scale that the trials leave in question, and keep the best. Collective.

    Args:
        task: What to fit.
        complete: Makes the caller's model of a fit, and says what share of the error is left in it.
    """
    outputs, candidates = _outputs_and_scales(task)
    if len(candidates) == 1:
        return complete(_fit_on(candidates[0], task, outputs))[0]

    def judged(candidate: ScaleCandidate) -> tuple[float, T]:
        fit = _fit_on(candidate, task, outputs)
        model, share = complete(fit)
        error = max(share * _typical_error(fit, task, outputs), EXACT)
        return on_root(task.sides[1].comm, lambda: candidate.verdict(error, len(task.U))), model

    return min(map(judged, candidates), key=lambda pair: pair[0])[1]


def _outputs_and_scales(task: Task) -> tuple[_Outputs, list[ScaleCandidate]]:
    (inputs, side), options, comm = task.sides, task.options, task.sides[1].comm
    with shared_errors(comm):
        options.check(len(task.U))
        mean, variance = column_statistics(task.V)
    _require_within(task.bounds, mean, side)
    variances = significant_variances(side, mean, variance)
    cheap = all(channel.is_number for channel in channels(inputs))
    order = np.random.default_rng(options.seed).permutation(len(task.U))
    rows = np.sort(order[: _TRIAL_SAMPLES[cheap]])
    found = node_samples(task.V, side, rows) if task.regressor is None else []
    owners = np.zeros(len(variances), int)
    if options.split_outputs and len(owners) > 1:
        owners = on_root(comm, lambda: choose_blocks(side, found, variances, cheap))
    labels = np.where(variance > 0, by_column(side, owners, len(mean)), -1)
    weights = _block_weights(side, variances, owners)
    outputs = _Outputs(mean, np.sqrt(variance), owners, labels, weights)

    def varying(weights: np.ndarray) -> NodeSample:
        own = [(s, weight) for s, weight in zip(found, weights, strict=True) if weight]
        values = np.hstack([s.values for s, _ in own])
        kept = np.ptp(values, axis=0) > 0
        return NodeSample(values[:, kept], np.hstack([w * s.volumes for s, w in own])[kept])

    candidates = []
    if (options.log_inputs or options.log_outputs) and variances.any():
        step("choosing scales")
        blocks = on_root(comm, lambda: [varying(own) for own in weights])
        with matrices_of_order(len(rows)):
            candidates = scale_candidates(
                task.U, inputs, rows, blocks, options, task.groups, task.bounds
            )
    return outputs, candidates or [ScaleCandidate(Warp(), [Link() for _ in weights])]


def _fit_on(candidate: ScaleCandidate, task: Task, outputs: _Outputs) -> GlobalFit:
    (inputs, side), options = task.sides, task.options
    step("finding modes")
    scaled, mean, blocks = _reduce_outputs(candidate.links, task, outputs)
    warped = WarpedSnapshots(task.U, candidate.warp, channel_columns(inputs))
    guide = np.hstack([normalised(block.Y[:, :24]) for block in blocks])
    tunes = task.regressor is None
    encoded = reduce_inputs(
        warped, inputs, options.max_rank, options.seed, guide if tunes else None
    )
    categorical = categorical_coordinates(encoded.encoder, inputs)
    by_label = tunes and on_root(side.comm, lambda: labels_identify(encoded.Z, categorical))

    tuned = [_regress(encoded, block, task, categorical if by_label else None) for block in blocks]
    joined = join(
        [block.with_model(t.model, t.kernels) for block, t in zip(blocks, tuned, strict=True)]
    )
    # A block that learned nothing predicts its mean for any row.
    main = next((result for result in tuned if result.held_predictions.size), tuned[0])
    held = np.zeros((len(main.held), len(joined.modes)))
    for block, result in zip(joined.blocks, tuned, strict=True):
        if result.held_predictions.size:
            held[:, block.coordinates[: result.held_predictions.shape[1]]] = result.held_predictions
    choices = _describe(main, joined.model, candidate.warp, joined.links)
    decoder = Decoder(mean, outputs.deviation, np.zeros_like(mean), joined.modes, outputs.labels)
    smoothing = 0.0
    if tunes and held.any() and not by_label:
        smoothing = denoise(
            decoder, side, held[:VALIDATION_SAMPLES], scaled, main.held[:VALIDATION_SAMPLES]
        )
        choices["smoothing"] = smoothing
    return GlobalFit(
        warp=candidate.warp,
        inputs=encoded,
        model=joined.model,
        decoder=decoder,
        scale=OutputScale(joined.links, *task.bounds),
        blocks=joined.blocks,
        Y=joined.Y,
        scaled=scaled,
        main=main,
        held_predictions=held,
        smoothing=smoothing,
        by_label=by_label,
        choices=choices,
    )


def _reduce_outputs(
    links: list[Link], task: Task, outputs: _Outputs
) -> tuple[Snapshots, np.ndarray, list[FittedBlock]]:
    """The outputs on their learned scale, their mean there, and each block's POD."""
    side, options, labels = task.sides[1], task.options, outputs.labels
    mean, weights = outputs.mean.copy(), outputs.weights  # Smoothing writes to the mean.
    # The trials saw only some of the values.
    links = [
        link if admits(link, task.V, side, labels == i, own) else Link()
        for i, (link, own) in enumerate(zip(links, weights, strict=True))
    ]
    scaled = ScaledOutputs(task.V, side, labels, links, weights)
    if any(link.kind != PLAIN for link in links):
        with shared_errors(side.comm):
            mean, variance = column_statistics(scaled)
        anew = _block_weights(side, significant_variances(side, mean, variance), outputs.owners)
        weights = [(anew if link.pointwise else weights)[i] for i, link in enumerate(links)]
    blocks = []
    for i, (link, own) in enumerate(zip(links, weights, strict=True)):
        inner = weighted(side, own, len(mean))
        mask = (labels == i) | (len(links) == 1)
        alone: Snapshots = (
            scaled if len(links) == 1 else ChangedSnapshots(scaled, partial(np.multiply, mask))
        )
        modes, Y = decompose(alone, mean * mask, inner, options.max_rank, options.seed)
        if link.kind == NORM:
            logs = np.log(scaled.norms[i])
            link = replace(link, span=float(np.exp(logs.mean())))
            modes, Y = np.vstack([0 * mean, modes]), np.column_stack([logs - logs.mean(), Y])
        blocks.append(FittedBlock(own, link, modes, Y))
    return scaled, mean, blocks


def _regress(
    encoded: ReducedInputs, block: FittedBlock, task: Task, categorical: np.ndarray | None
) -> Tuned:
    """``categorical`` marks the coordinates that alone tell the inputs apart, if any do."""
    step("fitting the regression")
    (inputs, outputs), options, Z, Y = task.sides, task.options, encoded.Z, block.Y
    if task.regressor is not None:
        return fit_and_hold_out(task.regressor, Z, Y, task.groups, outputs.comm)
    with matrices_of_order(len(Y)):
        tuned = tune(
            Z,
            Y,
            parameters=encoded.parameters,
            rounds=options.metric_rounds,
            blends=options.blend_kernels,
            n_features=options.n_features,
            seed=options.seed,
            groups=task.groups,
            emphasis=_roughness(block.modes, outputs),
            fewest=int(block.link.kind == NORM),
            comm=outputs.comm,
        )
    if categorical is None or not Y.any():
        return tuned

    def tabulated(categorical: np.ndarray = categorical) -> Tuned:
        table = with_label_means(tuned, Z, Y, categorical)
        all_seen = categorical.all() and len(distinct_rows(Z)[0]) == label_combinations(inputs)
        by_repeats = all_seen and task.groups is None
        return judged_by_repeats(table, Z, Y, options.seed) if by_repeats else table

    return on_root(outputs.comm, tabulated)


def _typical_error(fit: GlobalFit, task: Task, outputs: _Outputs) -> float:
    """Of the held-out predictions, relative, in a mean that neither blocks nor outliers rule."""
    side, rows = task.sides[1], fit.main.held[:_COMPARED_SAMPLES]
    restorer = Restorer(fit.scale, outputs.labels)
    inners = [weighted(side, own, len(outputs.mean)) for own in outputs.weights]
    misses, sizes = np.empty((2, len(inners), len(rows)))
    for some in side.inner.blocks(len(rows), 1 << 21):
        with shared_errors(side.comm):
            Y, V = fit.held_predictions[some], task.V[rows[some]]
            P = restorer(fit.decoder(Y), Y)
        for i, inner in enumerate(inners):
            misses[i, some], sizes[i, some] = inner.norms(P - V), inner.norms(V)
    errors = safe_ratio(misses, np.array([ReferenceNorm.of(own, True)(own) for own in sizes]))
    by_block = np.sqrt(np.maximum(errors, EXACT)).mean(axis=1) ** 2
    return float(np.exp(np.log(by_block).mean()))


def _block_weights(side: VectorSide, variances: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    return [
        (owners == i) * balancing_weights(side, (owners == i) * variances, _COMPONENT_SPREAD)
        for i in range(owners.max() + 1)
    ]


def _roughness(modes: np.ndarray, side: VectorSide) -> np.ndarray | None:
    """Each mode's H1 norm over its L2 norm, and the least of those for one that is zero."""
    h1 = getattr(side, "h1", None)
    if h1 is None or h1 is side.inner or not len(modes):
        return None
    sizes = side.inner.norms(modes)
    ratios = h1.norms(modes) / np.where(sizes > 0, sizes, 1)
    return np.where(sizes > 0, ratios, min(ratios[sizes > 0], default=1))


def _require_within(bounds: tuple[float, float], mean: np.ndarray, side: VectorSide) -> None:
    """Single values may overshoot or be noisy, but the bounds must be meant for these outputs."""
    low, high = bounds
    if math.isfinite(low) or math.isfinite(high):
        slack = 0.1 * (high - low if math.isfinite(high - low) else np.abs(mean))
        outside = np.count_nonzero((mean < low - slack) | (mean > high + slack))
        if sum_over_ranks(side.inner.comm, np.array([outside]))[0] > side.inner.size / 2:
            raise InputError(f"Most of the outputs lie outside their bounds, {low} to {high}.")


def _describe(main: Tuned, model: Any, warp: Warp, links: list[Link]) -> dict[str, Any]:
    if not isinstance(model, Expansion):
        return {}
    choices: dict[str, Any] = {
        "method": "exact kernel" if main.model.terms.radial else "random features",
        "terms": len(main.model.terms),
        "input_modes": len(model.centre),
        "output_modes": model.weights.shape[1],
    }
    if not model.weights.size:
        return choices | {"method": "constant"}
    if not main.kernels or main.stage_errors is None:
        return choices
    settings = main.kernels[0].settings
    used = main.kernels[0].penalties[: max(main.model.weights.shape[1], 1)]
    return choices | {
        "log_inputs": len(warp.channels),
        "output_blocks": len(links),
        "output_scale": ", ".join(dict.fromkeys(link.kind for link in links)),
        "kernels": len(main.kernels),
        "nu": settings.nu,
        "sigma": settings.sigma,
        "linear_weight": settings.linear,
        "metric_rounds": len(main.stage_errors) - 1,
        "metric_rank": settings.rank,
        "smallest_penalty": float(used.min()),
        "largest_penalty": float(used.max()),
    }
