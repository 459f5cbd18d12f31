"""Gives a fitted pipeline more samples, to learn from or to set its error bounds by."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.regression.global_model.any_regressor import fit_model
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.global_model.decoding import FittedBlock, ScaledOutputs, admits, join
from rrff_fenicsx.regression.global_model.fit import Options
from rrff_fenicsx.regression.global_model.sides import by_column, weighted
from rrff_fenicsx.regression.methods.kernels import squared_distances
from rrff_fenicsx.regression.pipeline.model import Pipeline, inner_products
from rrff_fenicsx.regression.reduction.output_scale import NORM
from rrff_fenicsx.regression.reduction.pod import Snapshots, orthonormalise, project
from rrff_fenicsx.regression.trust.calibration import Scores, Tally, Yardstick
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, constant_fit, solve_again


def with_samples(
    pipeline: Pipeline,
    U: np.ndarray,
    V: np.ndarray,
    regressor: Any,
    failed: Snapshots | None = None,
) -> Pipeline:
    """A pipeline that also knows these samples, with all that was tuned as it was. Collective."""
    core, decoder, outputs = pipeline.core, pipeline.decoder, pipeline.sides[1]
    if core.choices.get("method") == "constant":
        raise InputError("This model learned nothing to build on. Fit it again on all samples.")
    automatic = isinstance(regressor, AutoRRFF)
    options = regressor.options() if automatic else Options()
    if core.choices.get("boundary_conditions"):
        V = np.where(decoder.deviation > 0, V, decoder.mean)
    scaled = _on_learned_scale(pipeline, V)
    new, energies = pipeline.encode(U)
    Z, fitted = np.vstack([core.inputs, new]), []
    for i, (block, link) in enumerate(zip(core.blocks, core.scale.links, strict=True)):
        modes, Y = _widened(pipeline, i, scaled, options.max_rank)
        # More samples can predict more modes.
        count = min(int(np.ceil(block.predicted * len(Z) / len(core.inputs))), Y.shape[1])
        if block.kernel is not None and count:
            model = solve_again(block.kernel, Z, Y[:, :count], options.seed, outputs.comm)
            model = model.steadied(Z, Y)
        elif automatic:
            model, count = constant_fit(Z, Y).model, 0
        else:
            model, count = fit_model(regressor, Z, Y, outputs.comm), Y.shape[1]
        fitted.append(FittedBlock(block.weights, link, modes, Y, model, count, block.kernel))
    joined, choices, failures = join(fitted), core.choices, core.failures
    if automatic:
        terms = joined.model.terms
        choices = choices | {
            "method": "exact kernel" if terms.radial else "random features",
            "terms": len(terms),
            "output_modes": joined.model.weights.shape[1],
        }
    groups = core.groups
    if len(groups):
        groups = np.append(groups, groups.max() + 1 + np.arange(len(U)))
    if failed is not None and len(failed):
        failures = np.vstack([failures, pipeline.encode(failed[:])[0]])
    core = replace(
        core,
        model=joined.model,
        scale=replace(core.scale, links=joined.links),
        blocks=joined.blocks,
        inputs=Z,
        outputs=joined.Y,
        groups=groups,
        failures=failures,
        novelty=core.novelty.including(new, energies),
        choices=choices,
    )
    decoder = replace(decoder, modes=joined.modes)
    return Pipeline(pipeline.encoder, core, decoder, pipeline.sides, pipeline.corrections)


def calibrated(pipeline: Pipeline, U: Snapshots, V: Snapshots) -> Pipeline:
    """A pipeline whose error figures come from these fresh samples alone. Collective."""
    core, (inputs, outputs) = pipeline.core, pipeline.sides
    if not len(U):
        raise InputError("Calibrating needs samples: at least 9 for a finite 90% bound.")
    norms, old, known = inner_products(outputs), core.calibration, 0
    tallies = {norm: Tally(*np.empty((3, len(U)))) for norm in norms}
    difficulty, squares = np.empty(len(U)), np.zeros_like(pipeline.decoder.mean)
    wider = max(inputs.inner, outputs.inner, key=lambda inner: inner.size)
    for rows in wider.blocks(len(U), min(1 << 21, 256 * wider.size)):
        with shared_errors(outputs.comm):
            values, true = U[rows], V[rows]
        Z = pipeline.encode(values)[0]
        P = pipeline.predict(values, Z)
        for norm, inner in norms.items():
            tallies[norm].enter(rows, P, true, inner)
        difficulty[rows] = old.difficulty(Z, tallies["L2"].sizes[rows])
        squares += difficulty[rows] ** -2 @ (P - true) ** 2
        known += _count_known(Z, core.inputs)
    known, difficulty = on_root(outputs.comm, lambda: (known, difficulty))
    if known > len(U) / 2:
        raise InputError(
            f"{known} of the {len(U)} samples were used in fitting, so their errors are too small. "
            "Calibrate on fresh ones."
        )
    scores = {}
    for norm, tally in tallies.items():
        before = old.l2 if norm == "L2" else old.h1
        measured = before is not None and before.yardstick.typical > 0
        yardstick = (
            before.yardstick if before and measured else Yardstick.of(tally.true_sizes, False)
        )
        scores[norm] = Scores.of(tally, difficulty, yardstick)
    choices = {name: value for name, value in core.choices.items() if name != "apparent_runs"}
    core = replace(
        core,
        calibration=replace(old, l2=scores["L2"], h1=scores.get("H1")),
        choices=choices | {"calibration_samples": len(U)},
    )
    decoder = replace(pipeline.decoder, error=np.sqrt(squares / len(U)))
    return Pipeline(pipeline.encoder, core, decoder, pipeline.sides, pipeline.corrections)


def _count_known(Z: np.ndarray, training: np.ndarray) -> int:
    if not training.any():
        return 0
    nearest = squared_distances(Z, training).min(axis=1)
    return int(np.count_nonzero(nearest <= 1e-12 * np.sum(training**2) / len(training)))


def _on_learned_scale(pipeline: Pipeline, V: np.ndarray) -> ScaledOutputs:
    links, labels, outputs = pipeline.core.scale.links, pipeline.decoder.labels, pipeline.sides[1]
    weights = [block.weights for block in pipeline.core.blocks]
    for i, link in enumerate(links):
        if not admits(link, V, outputs, labels == i, weights[i]):
            raise InputError(
                f"The outputs were learned as a {link.kind}, and a new one is zero or out of that "
                "scale's range. Fit again on all samples."
            )
    return ScaledOutputs(V, outputs, labels, links, weights)


def _widened(
    pipeline: Pipeline, index: int, scaled: ScaledOutputs, max_rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """A block's modes with those that new outputs need, and the coordinates of old and new."""
    core, decoder = pipeline.core, pipeline.decoder
    block, link, width = core.blocks[index], core.scale.links[index], len(decoder.mean)
    inner, own = weighted(pipeline.sides[1], block.weights, width), block.coordinates
    modes = decoder.modes if len(core.blocks) == 1 else decoder.modes[own]
    old = core.outputs[:, own[own < core.outputs.shape[1]]]
    rest = (scaled[:] - decoder.mean) * (by_column(pipeline.sides[1], block.weights, width) > 0)
    Y = project(rest, np.zeros(width), inner.duals(modes), inner)
    if link.kind == NORM:
        Y[:, 0] = np.log(scaled.norms[index] / link.span)
    if old.shape[1] < len(modes):  # Only the coordinates that can be predicted were kept.
        return modes[: None if len(core.blocks) == 1 else old.shape[1]], np.vstack(
            [old, Y[:, : old.shape[1]]]
        )
    # New modes would bring back the noise that smoothing took out.
    if 0 < len(modes) < max_rank and len(core.inputs) <= SPECTRAL_LIMIT and not core.smoothed:
        # The old outputs lie in the old modes' span, so their new coordinates are zero.
        rest -= Y @ modes
        floor = 1e-6 * np.linalg.norm(old, axis=0).max()
        extra = orthonormalise(rest, inner, floor)[: max_rank - len(modes)]
        modes = np.vstack([modes, extra])
        Y = np.hstack([Y, project(rest, np.zeros(width), inner.duals(extra), inner)])
        old = np.pad(old, [(0, 0), (0, len(extra))])
    return modes, np.vstack([old, Y])
