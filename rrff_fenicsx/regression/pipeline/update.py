"""Gives a fitted pipeline more samples.

The regression is solved again with the kernels that were tuned. If that does not do justice to the
samples, a pipeline that holds all of its own is fitted anew, and any other refuses.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.global_model.any_regressor import fit_model
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.global_model.decoding import FittedBlock, ScaledOutputs, admits, join
from rrff_fenicsx.regression.global_model.options import Options
from rrff_fenicsx.regression.global_model.sides import by_column, weighted
from rrff_fenicsx.regression.pipeline.model import Pipeline
from rrff_fenicsx.regression.pipeline.recalibration import HeldOutCoordinates, after_update
from rrff_fenicsx.regression.pipeline.refit import holds_its_samples, refitted
from rrff_fenicsx.regression.reduction.output_scale import NORM, PLAIN
from rrff_fenicsx.regression.reduction.pod import orthonormalise, project
from rrff_fenicsx.regression.tuning.solving_again import solve_again
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, constant_fit

# One more sample can raise the held-out error of a few dozen others by a tenth, by chance.
_GROWTH_TO_REFIT = 1.25
_GROWTH_TO_REFUSE = 1.5
# What was tuned on a part of the samples leaves accuracy unused.
_MORE_SAMPLES_TO_REFIT = 2
# Kernels that were tuned on a narrow range can be ten times worse on a wide one. This is in units
# of the novelty that gives a warning, which one sample in ten can have by chance.
_NOVELTY_TO_REFIT = 1.5


def with_samples(
    pipeline: Pipeline,
    U: np.ndarray,
    V: np.ndarray,
    regressor: Any,
    local_rounds: int,
    failed: np.ndarray | None = None,
) -> Pipeline:
    """A pipeline that also knows these samples, and the ``failed`` inputs. Collective."""
    core = pipeline.core
    options = regressor.options() if isinstance(regressor, AutoRRFF) else Options()
    can_refit = holds_its_samples(pipeline, options.max_rank)
    # They may be the steps of one run, so they are held out together.
    groups = (
        np.append(core.groups, [core.groups.max() + 1] * len(U))
        if len(core.groups)
        else core.groups
    )
    Z, energies = pipeline.encode(U)
    unseen = on_root(pipeline.sides[1].comm, lambda: _unseen(pipeline, Z, energies))
    outgrown = len(core.inputs) + len(U) >= _MORE_SAMPLES_TO_REFIT * core.tuned_samples
    far = on_root(pipeline.sides[1].comm, lambda: core.novelty(Z, energies) > _NOVELTY_TO_REFIT)
    obstacle = _obstacle(pipeline, V)
    if not (obstacle or (can_refit and (outgrown or unseen.any() or far.any()))):
        solved, held = _solved_again(pipeline, Z, V, regressor, options, groups)
        result = after_update(pipeline, solved, U, V, held)
        if result.growth > (_GROWTH_TO_REFIT if can_refit else _GROWTH_TO_REFUSE):
            obstacle = f"they raise its error on the earlier samples {result.growth:.2g} times"
        elif (result.missed & unseen).any():
            obstacle = "their inputs vary in a way that the earlier ones did not"
        elif result.mostly_missed:
            obstacle = "most of their errors stay far above its bounds"
        else:
            return _knowing_inputs(result.pipeline, Z, energies, failed)
    if can_refit:
        return refitted(pipeline, U, V, regressor, local_rounds, groups, failed)
    raise InputError(
        f"The model cannot hold these samples: {obstacle}. It is unchanged. Fit it again on all "
        "samples."
    )


def _unseen(pipeline: Pipeline, Z: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Which inputs have more outside their coordinates than the training inputs lead to expect."""
    core, squares = pipeline.core, np.sum(Z**2, axis=1)
    typical = np.sum(core.inputs**2) / len(core.inputs)
    # An input that is merely larger is larger outside them too.
    amplitudes = np.sqrt(np.maximum(squares / typical, 1)) if typical else 1.0
    return np.sqrt(np.maximum(energies - squares, 0)) > core.novelty.outside_limit * amplitudes


def _obstacle(pipeline: Pipeline, V: np.ndarray) -> str:
    """Why solving again cannot take these outputs, if it cannot."""
    core, decoder, outputs = pipeline.core, pipeline.decoder, pipeline.sides[1]
    if not core.outputs.any() and outputs.inner.norms(V - decoder.mean).any():
        return "the earlier outputs were all the same"
    if 0 < (kept := sum(len(block.kernels) for block in core.blocks)) < len(core.model.members()):
        return f"it has the settings of only {kept} of its {len(core.model.members())} kernels"
    for i, (link, block) in enumerate(zip(core.scale.links, core.blocks, strict=True)):
        if not admits(link, V, outputs, decoder.labels == i, block.weights):
            return f"it learned the outputs as a {link.kind}, and a new one is off that scale"
    return ""


def _solved_again(
    pipeline: Pipeline,
    new: np.ndarray,
    V: np.ndarray,
    regressor: Any,
    options: Options,
    groups: np.ndarray,
) -> tuple[Pipeline, HeldOutCoordinates | None]:
    """With the samples whose inputs have the coordinates ``new``, but the old error figures."""
    core, outputs, comm = pipeline.core, pipeline.sides[1], pipeline.sides[1].comm
    labels = _labels_including(pipeline, V)
    scaled = ScaledOutputs(V, outputs, labels, core.scale.links, [b.weights for b in core.blocks])
    Z, count = np.vstack([core.inputs, new]), len(core.inputs)
    fitted, held = [], []

    def solved(block: FittedBlock, rows: slice, width: int) -> Any:
        together = groups[rows] if len(groups) else None
        Y = block.Y[rows, :width]
        return solve_again(block.kernels, Z[rows], Y, block.predicted, together, options.seed, comm)

    for i, (old, link) in enumerate(zip(core.blocks, core.scale.links, strict=True)):
        modes, Y = _widened(pipeline, i, scaled, options.max_rank)
        block = FittedBlock(old.weights, link, modes, Y, None, old.predicted, old.kernels)
        if old.kernels:
            model, after = solved(block, slice(None), Y.shape[1])
            if after is not None:
                held.append((solved(block, slice(count), len(old.coordinates)).held_out, after))
        elif isinstance(regressor, AutoRRFF) or not (Z.any() and Y.any()):
            model = constant_fit(Z, Y).model
        else:
            model = fit_model(regressor, Z, Y, comm)
        fitted.append(block.with_model(model, old.kernels))
    joined, choices = join(fitted), core.choices
    if core.blocks[0].kernels:
        choices = choices | {
            "method": "exact kernel" if joined.model.terms.radial else "random features",
            "terms": len(joined.model.terms),
            "output_modes": joined.model.weights.shape[1],
        }
    changed = replace(
        core,
        model=joined.model,
        scale=replace(core.scale, links=joined.links),
        blocks=joined.blocks,
        inputs=Z,
        outputs=joined.Y,
        groups=groups,
        choices=choices,
    )
    result = pipeline.changed(changed, replace(pipeline.decoder, modes=joined.modes, labels=labels))
    if len(held) < len(fitted):
        return result, None
    both = HeldOutCoordinates(np.zeros_like(core.outputs), np.zeros_like(joined.Y))
    for (before, after), old, now in zip(held, core.blocks, joined.blocks, strict=True):
        both.before[:, old.coordinates], both.after[:, now.coordinates] = before, after
    return result, both


def _labels_including(pipeline: Pipeline, V: np.ndarray) -> np.ndarray:
    """A value that never varied until now joins its block, if the block's scale allows that."""
    core, decoder = pipeline.core, pipeline.decoder
    labels, released = decoder.labels.copy(), (decoder.labels < 0) & (decoder.mean != V).any(axis=0)
    for i, (link, block) in enumerate(zip(core.scale.links, core.blocks, strict=True)):
        own = released & (by_column(pipeline.sides[1], block.weights, len(labels)) > 0)
        labels[own & ((link.kind == PLAIN) | ((link.kind == NORM) & (decoder.mean == 0)))] = i
    return labels


def _knowing_inputs(
    pipeline: Pipeline, Z: np.ndarray, energies: np.ndarray, failed: np.ndarray | None
) -> Pipeline:
    core, failures = pipeline.core, pipeline.core.failures
    if failed is not None:
        failures = np.vstack([failures, pipeline.encode(failed)[0]])
    core = replace(core, failures=failures, novelty=core.novelty.including(Z, energies))
    return pipeline.changed(core, pipeline.decoder)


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
        floor = 1e-7 * np.linalg.norm(old, axis=0).max()
        extra = orthonormalise(rest, inner, floor)[: max_rank - len(modes)]
        modes = np.vstack([modes, extra])
        Y = np.hstack([Y, project(rest, np.zeros(width), inner.duals(extra), inner)])
        old = np.pad(old, [(0, 0), (0, len(extra))])
    return modes, np.vstack([old, Y])
