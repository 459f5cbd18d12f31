"""Sets a fitted pipeline's error figures again: from fresh samples, or after an update."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.regression.methods.kernels import squared_distances
from rrff_fenicsx.regression.pipeline.model import CALIBRATION_SAMPLES, Pipeline, inner_products
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.trust.calibration import ReferenceNorm, Scores, Tally
from rrff_fenicsx.regression.tuning.folds import distinct_rows

# The earlier samples by which an update's effect is measured.
_COMPARED_SAMPLES = 200
# Smaller relative errors are rounding, and their changes mean nothing.
_ROUNDING = 1e-7
# New samples are unlike the old if so many miss twice their 90% bound that chance is this unlikely.
_BY_CHANCE = 1e-3


class HeldOutCoordinates(NamedTuple):
    """Each training sample's prediction without its own group, before an update and after it."""

    before: np.ndarray
    after: np.ndarray


class Recalibrated(NamedTuple):
    """An updated pipeline with its new error figures.

    Attributes:
        growth: The factor by which the held-out error of the earlier samples has changed.
        missed: For each new sample, whether its held-out error is over twice its 90% bound.
    """

    pipeline: Pipeline
    growth: float
    missed: np.ndarray

    @property
    def mostly_missed(self) -> bool:
        count, total = int(self.missed.sum()), len(self.missed)
        return 2 * count > total and bool(bdtrc(count - 1, total, 0.1) < _BY_CHANCE)


class _Measured(NamedTuple):
    """Errors in each norm, difficulties, and the sum of the squared errors at unit difficulty."""

    tallies: dict[str, Tally]
    difficulty: np.ndarray
    squares: np.ndarray


def calibrated(pipeline: Pipeline, U: Snapshots, V: Snapshots) -> Pipeline:
    """A pipeline whose error figures come from these fresh samples alone. Collective."""
    core, comm, old = pipeline.core, pipeline.sides[1].comm, pipeline.core.calibration
    if not len(U):
        raise InputError("Calibrating needs samples: at least 9 for a finite 90% bound.")
    known = 0

    def predicted(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nonlocal known
        with shared_errors(comm):
            values, true = U[rows], V[rows]
        Z = pipeline.encode(values)[0]
        known += _count_known(Z, core.inputs)
        return pipeline.predict(values, Z), true, old.spread(Z)

    found = _measure(pipeline, len(U), predicted)
    if (known := on_root(comm, lambda: known)) > len(U) / 2:
        raise InputError(
            f"{known} of the {len(U)} samples were used in fitting, so their errors are too small. "
            "Calibrate on fresh ones."
        )
    scores = {}
    for norm, tally in found.tallies.items():
        before = old.l2 if norm == "L2" else old.h1
        measured = before is not None and before.reference.typical > 0
        reference = (
            before.reference if before and measured else ReferenceNorm.of(tally.true_sizes, False)
        )
        scores[norm] = Scores.of(tally, found.difficulty, reference)
    choices = {name: value for name, value in core.choices.items() if name != "apparent_runs"}
    core = replace(
        core,
        calibration=replace(old, l2=scores["L2"], h1=scores.get("H1")),
        choices=choices | {"calibration_samples": len(U)},
    )
    return pipeline.changed(core, replace(pipeline.decoder, error=np.sqrt(found.squares / len(U))))


def after_update(
    old: Pipeline, new: Pipeline, U: np.ndarray, V: np.ndarray, held: HeldOutCoordinates | None
) -> Recalibrated:
    """Bring the error figures of ``new``, whose last samples are U and V, up to date. Collective.

    The tuning never saw the new samples, so their held-out errors join the scores as they are.
    Those of the earlier samples are too small, but equally so before and after. So the earlier
    scores change by the same factor. Without ``held``, the old model predicts the new samples.
    """
    calibration, count = old.core.calibration, len(old.core.inputs)
    Z, spread = new.core.inputs[count:], calibration.spread
    spreads, growth, score_growth = spread(Z), 1.0, 1.0
    if held is not None:
        before, after = np.ones(count), np.ones(count + len(Z))
        if len(after) <= CALIBRATION_SAMPLES:
            before, after = _left_out_spreads(old), _left_out_spreads(new)
            spreads = after[count:]
            points = on_root(new.sides[1].comm, lambda: distinct_rows(new.core.inputs)[0])
            spread = replace(spread, points=spread.embed(new.core.inputs[points]))
        growth, score_growth = _growth(old, new, held, before, after)

    def predicted(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if held is None:
            return old.predict(U[rows], Z[rows]), V[rows], spreads[rows]
        return new.expand(U[rows], held.after[count:][rows]), V[rows], spreads[rows]

    found = _measure(new, len(U), predicted)

    def joined(scores: Scores, norm: str) -> Scores:
        fresh = Scores.of(found.tallies[norm], found.difficulty, scores.reference)
        return scores.scaled(growth, score_growth).joined(fresh)

    l2, tally, known = calibration.l2, found.tallies["L2"], len(calibration.l2.values)
    # With too few scores for 90%, the largest stands in.
    bounds = l2.bounds(found.difficulty, tally.sizes, min(0.9, known / (known + 1)))
    limits = 2 * np.maximum(bounds, _ROUNDING) * l2.reference(tally.true_sizes)
    calibration = replace(
        calibration,
        spread=spread,
        l2=joined(l2, "L2"),
        h1=calibration.h1 and joined(calibration.h1, "H1"),
    )
    squares = known * (score_growth * new.decoder.error) ** 2 + found.squares
    decoder = replace(new.decoder, error=np.sqrt(squares / (known + len(U))))
    pipeline = new.changed(replace(new.core, calibration=calibration), decoder)
    return Recalibrated(
        pipeline, *on_root(new.sides[1].comm, lambda: (growth, tally.errors > limits))
    )


def _measure(
    pipeline: Pipeline,
    count: int,
    predicted: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> _Measured:
    """``predicted`` gives some samples' predictions, true outputs and spreads."""
    (inputs, outputs), calibration = pipeline.sides, pipeline.core.calibration
    norms = inner_products(outputs)
    tallies = {norm: Tally(*np.empty((3, count))) for norm in norms}
    difficulty, squares = np.empty(count), np.zeros_like(pipeline.decoder.mean)
    wider = max(inputs.inner, outputs.inner, key=lambda inner: inner.size)
    for rows in wider.blocks(count, min(1 << 21, 256 * wider.size)):
        P, true, spreads = predicted(rows)
        for norm, inner in norms.items():
            tallies[norm].enter(rows, P, true, inner)
        difficulty[rows] = calibration.difficulty_at(spreads, tallies["L2"].sizes[rows])
        squares += difficulty[rows] ** -2 @ (P - true) ** 2
    return _Measured(tallies, on_root(outputs.comm, lambda: difficulty), squares)


def _left_out_spreads(pipeline: Pipeline) -> np.ndarray:
    core, spread = pipeline.core, pipeline.core.calibration.spread

    def left_out() -> np.ndarray:
        distinct, repeats = distinct_rows(core.inputs)
        own = replace(spread, points=spread.embed(core.inputs[distinct]))
        return own.left_out(core.groups[distinct] if len(core.groups) else None)[repeats]

    return on_root(pipeline.sides[1].comm, left_out)


def _growth(
    old: Pipeline, new: Pipeline, held: HeldOutCoordinates, before: np.ndarray, after: np.ndarray
) -> tuple[float, float]:
    """Of the earlier samples' errors, and of their scores, given their spreads."""
    count, calibration = len(old.core.inputs), old.core.calibration
    rows = np.linspace(0, count - 1, min(count, _COMPARED_SAMPLES)).astype(int)
    errors, sizes, inner = np.empty((2, len(rows))), np.empty(len(rows)), old.sides[1].inner
    for some in inner.blocks(len(rows), 1 << 21):
        true = old.decode(old.core.outputs[rows[some]])
        sizes[some] = inner.norms(true)
        errors[0, some] = old.errors(old.decode(held.before[rows[some]]), true)
        errors[1, some] = new.errors(new.decode(held.after[rows[some]]), true)
    errors = np.maximum(np.where(np.isfinite(errors), errors, 0), _ROUNDING)
    difficulties = [calibration.difficulty_at(own[rows], sizes) for own in (before, after)]
    scores = errors * np.maximum(calibration.l2.reference(sizes), 1e-300) / difficulties
    growth, score_growth = (float(x[1].sum() / x[0].sum()) for x in (errors, scores))
    # The local correction stays as it was trained, so it is credited with half of a gain.
    allowance = growth**-0.5 if new.corrections and growth < 1 else 1.0
    return on_root(old.sides[1].comm, lambda: (growth * allowance, score_growth * allowance))


def _count_known(Z: np.ndarray, training: np.ndarray) -> int:
    if not training.any():
        return 0
    nearest = squared_distances(Z, training).min(axis=1)
    return int(np.count_nonzero(nearest <= 1e-12 * np.sum(training**2) / len(training)))
