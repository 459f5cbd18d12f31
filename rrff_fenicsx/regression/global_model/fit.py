"""Fits the global model: scales, coordinates, and a regressor for each block of the outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root, shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.parallel.progress import step
from rrff_fenicsx.parallel.threads import matrices_of_order
from rrff_fenicsx.regression.arrays.checks import require_number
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
from rrff_fenicsx.regression.global_model.denoising import JUDGES, denoise
from rrff_fenicsx.regression.global_model.encoding import (
    ReducedInputs,
    balancing_weights,
    reduce_inputs,
    significant_variances,
)
from rrff_fenicsx.regression.global_model.scale_choice import (
    Choice,
    ScaleSearch,
    possible_links,
)
from rrff_fenicsx.regression.global_model.sides import (
    Numbers,
    Side,
    Sketch,
    are_numbers,
    by_column,
    channel_columns,
    channels,
    sketches,
    weighted,
)
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.reduction.log_scale import (
    Warp,
    WarpedSnapshots,
    logarithms,
    symmetrising_warps,
)
from rrff_fenicsx.regression.reduction.output_scale import NORM, PLAIN, Link, OutputScale
from rrff_fenicsx.regression.reduction.pod import (
    ChangedSnapshots,
    Snapshots,
    column_statistics,
    decompose,
)
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, Tuned, tune

# An output's component is raised to this share of the largest one's deviation.
_COMPONENT_SPREAD = 3
# The samples on which scales are sought, and confirmed: for fields, and for parameters.
_TRIALS = {False: (250, 250), True: (150, 400)}


@dataclass(frozen=True)
class Options:
    """``AutoRRFF``'s arguments."""

    seed: int = 0
    max_rank: int = 400
    metric_rounds: int = 4
    n_features: int = 2048
    log_inputs: bool = False
    log_outputs: bool = False
    split_outputs: bool = False

    def check(self, n_samples: int) -> None:
        require_number("seed", self.seed, whole=True, zero=True)
        require_number("max_rank", self.max_rank, whole=True)
        require_number("metric_rounds", self.metric_rounds, whole=True, zero=True)
        require_number("n_features", self.n_features, whole=True)
        for name in ("log_inputs", "log_outputs", "split_outputs"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if n_samples < 2:
            raise InputError(f"Fitting needs at least 2 samples, and there is {n_samples} sample.")
        side = n_samples if n_samples <= SPECTRAL_LIMIT else self.n_features + self.max_rank
        require_memory(
            8 * (6 * side**2 + 4 * n_samples * min(self.max_rank, n_samples)),
            f"Tuning on {n_samples} samples",
            "Lower max_rank or n_features, or use fewer samples.",
        )


@dataclass
class GlobalFit:
    """The fitted map ``restore(decoder(model(encoder(warp(u)))))``, and how it did.

    Attributes:
        Y: The training outputs' coordinates.
        scaled: The training outputs on their learned scale.
        main: The first block's fit. All blocks hold out the same rows.
        held_predictions: The coordinates that were predicted for those rows.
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
    choices: dict[str, Any]


def fit_global(
    U: Snapshots,
    V: Snapshots,
    sides: tuple[Side, Side],
    options: Options,
    regressor: Any = None,
    groups: np.ndarray | None = None,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> GlobalFit:
    """Collective. ``regressor`` replaces the tuned kernels."""
    (inputs, outputs), comm = sides, sides[1].comm
    with shared_errors(comm):
        options.check(len(U))
        mean, variance = column_statistics(V)
    _require_within(bounds, mean, outputs)
    deviation, variances = np.sqrt(variance), significant_variances(outputs, mean, variance)
    cheap = all(channel.is_number for channel in channels(inputs))
    searched, most = _TRIALS[cheap]
    order = np.random.default_rng(options.seed).permutation(len(U))
    rows = np.r_[np.sort(order[:searched]), np.sort(order[searched:most])]
    found = sketches(V, outputs, rows) if regressor is None else []
    owners = np.zeros(len(variances), int)
    if options.split_outputs and len(owners) > 1:
        owners = on_root(comm, lambda: choose_blocks(outputs, found, variances, cheap))
    labels = np.where(variance > 0, by_column(outputs, owners, len(mean)), -1)
    weights = _block_weights(outputs, variances, owners)

    def varying(weights: np.ndarray) -> Sketch:
        own = [(s, weight) for s, weight in zip(found, weights, strict=True) if weight]
        values = np.hstack([s.values for s, _ in own])
        kept = np.ptp(values, axis=0) > 0
        return Sketch(values[:, kept], np.hstack([w * s.volumes for s, w in own])[kept])

    choice = Choice(Warp(), [[] for _ in weights])
    if (options.log_inputs or options.log_outputs) and variances.any():
        step("choosing scales")
        sketched = on_root(comm, lambda: [varying(own) for own in weights])
        with matrices_of_order(min(len(U), searched)):
            choice = _choose_scales(U, inputs, rows, sketched, options, groups, bounds)
    links = [
        next((link for link in ranked if admits(link, V, outputs, labels == i, own)), Link())
        for i, (ranked, own) in enumerate(zip(choice.links, weights, strict=True))
    ]
    scaled = ScaledOutputs(V, outputs, labels, links, weights)
    if any(link.kind != PLAIN for link in links):
        with shared_errors(comm):
            mean, variance = column_statistics(scaled)
        anew = _block_weights(outputs, significant_variances(outputs, mean, variance), owners)
        weights = [(anew if link.pointwise else weights)[i] for i, link in enumerate(links)]

    step("finding modes")
    reduced = []
    for i, own in enumerate(weights):
        inner = weighted(outputs, own, len(mean))
        mask = (labels == i) | (len(links) == 1)
        alone: Snapshots = (
            scaled if len(links) == 1 else ChangedSnapshots(scaled, partial(np.multiply, mask))
        )
        modes, Y = decompose(alone, mean * mask, inner, options.max_rank, options.seed)
        if links[i].kind == NORM:
            logs = np.log(scaled.norms[i])
            links[i] = replace(links[i], span=float(np.exp(logs.mean())))
            modes, Y = np.vstack([0 * mean, modes]), np.column_stack([logs - logs.mean(), Y])
        reduced.append((modes, Y))
    warped = WarpedSnapshots(U, choice.warp, channel_columns(inputs))
    guide = None if regressor is not None else np.hstack([_unit(Y[:, :24]) for _, Y in reduced])
    encoded = reduce_inputs(warped, inputs, options.max_rank, options.seed, guide)

    tuned, fitted = [], []
    for (modes, Y), link, own in zip(reduced, links, weights, strict=True):
        step("fitting the regression")
        if regressor is None:
            with matrices_of_order(len(Y)):
                result = tune(
                    encoded.Z,
                    Y,
                    parameters=encoded.parameters,
                    rounds=options.metric_rounds,
                    n_features=options.n_features,
                    seed=options.seed,
                    groups=groups,
                    emphasis=_roughness(modes, outputs),
                    fewest=int(link.kind == NORM),
                    comm=comm,
                )
        else:
            result = fit_and_hold_out(regressor, encoded.Z, Y, groups, comm)
        model = result.model
        count = model.weights.shape[1] if isinstance(model, Expansion) else len(modes)
        tuned.append(result)
        fitted.append(FittedBlock(own, link, modes, Y, model, count, result.kernel()))
    joined = join(fitted)
    # A block that learned nothing predicts its mean for any row.
    main = next((result for result in tuned if result.held_predictions.size), tuned[0])
    held = np.zeros((len(main.held), len(joined.modes)))
    for block, result in zip(joined.blocks, tuned, strict=True):
        if result.held_predictions.size:
            held[:, block.coordinates[: result.held_predictions.shape[1]]] = result.held_predictions
    choices = _describe(main, joined.model, choice.warp, joined.links)
    decoder = Decoder(mean, deviation, np.zeros_like(mean), joined.modes, labels)
    if regressor is None and held.any():
        choices["smoothing"] = denoise(decoder, outputs, held[:JUDGES], scaled, main.held[:JUDGES])
    return GlobalFit(
        choice.warp,
        encoded,
        joined.model,
        decoder,
        OutputScale(joined.links, *bounds),
        joined.blocks,
        joined.Y,
        scaled,
        main,
        held,
        choices,
    )


def _choose_scales(
    U: Snapshots,
    side: Side,
    rows: np.ndarray,
    blocks: list[Sketch],
    options: Options,
    groups: np.ndarray | None,
    bounds: tuple[float, float],
) -> Choice:
    own, comm, columns = channels(side), side.comm, channel_columns(side)
    cheap = all(channel.is_number for channel in own)
    values = [sketch.values for sketch in sketches(U, side, rows)] if options.log_inputs else []

    # Such an input may be a cheap solver's result: a positive field, but for its Dirichlet zeros.
    like_output = len(side.clouds) > 1 or (not cheap and not all(v.all() for v in values))

    def candidates() -> tuple[list[list[Link]], list[Warp], Warp]:
        links = [possible_links(b, bounds, cheap) if options.log_outputs else [] for b in blocks]
        varying = [v[:, v.any(axis=0)] for v in values]
        positive = logarithms(varying, [3 if channel.is_number else 20 for channel in own])
        warps = symmetrising_warps(values)
        if are_numbers(side) or not len(positive.channels):
            return links, warps, positive
        return links, [*warps, positive] if like_output or not warps else warps, Warp()

    links, warps, separate = on_root(comm, candidates)
    if not (any(links) or warps or len(separate.channels)):
        return Choice(Warp(), links)
    guide = np.hstack([_unit(block.values - block.values.mean(axis=0)) for block in blocks])

    def reduced(warp: Warp, side: Side = side) -> ReducedInputs:
        trial = WarpedSnapshots(U, warp, columns, rows)
        return reduce_inputs(trial, side, options.max_rank, options.seed, guide)

    plain, others = reduced(Warp()), [reduced(warp) for warp in warps]

    def search() -> Choice:
        among = None if groups is None else groups[rows]
        return ScaleSearch(
            blocks, links, plain.Z, plain.parameters, among, _TRIALS[cheap][0]
        ).choose(
            [(warp, other.Z) for warp, other in zip(warps, others, strict=True)],
            separate,
            lambda warp: reduced(warp, Numbers(side.inner)).Z,
            jointly=like_output,
        )

    return on_root(comm, search)


def _block_weights(side: Side, variances: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    return [
        (owners == i) * balancing_weights(side, (owners == i) * variances, _COMPONENT_SPREAD)
        for i in range(owners.max() + 1)
    ]


def _unit(Y: np.ndarray) -> np.ndarray:
    return Y / (np.linalg.norm(Y) or 1)


def _roughness(modes: np.ndarray, side: Side) -> np.ndarray | None:
    """Each mode's H1 norm over its L2 norm, and the least of those for one that is zero."""
    h1 = getattr(side, "h1", None)
    if h1 is None or h1 is side.inner or not len(modes):
        return None
    sizes = side.inner.norms(modes)
    ratios = h1.norms(modes) / np.where(sizes > 0, sizes, 1)
    return np.where(sizes > 0, ratios, min(ratios[sizes > 0], default=1))


def _require_within(bounds: tuple[float, float], mean: np.ndarray, side: Side) -> None:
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
    if main.settings is None or main.penalties is None or main.stage_errors is None:
        return choices
    used = main.penalties[: max(main.model.weights.shape[1], 1)]
    return choices | {
        "log_inputs": len(warp.channels),
        "output_blocks": len(links),
        "output_scale": ", ".join(dict.fromkeys(link.kind for link in links)),
        "kernels": 1 + len(main.model.others),
        "nu": main.settings.nu,
        "sigma": main.settings.sigma,
        "linear_weight": main.settings.linear,
        "metric_rounds": len(main.stage_errors) - 1,
        "metric_rank": main.settings.rank,
        "smallest_penalty": float(used.min()),
        "largest_penalty": float(used.max()),
    }
