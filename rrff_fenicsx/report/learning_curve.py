"""The error against the number of samples, from the coordinates that a model keeps."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.global_model.any_regressor import fit_model
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.pipeline.model import Pipeline
from rrff_fenicsx.regression.tuning.folds import distinct_rows
from rrff_fenicsx.regression.tuning.solving_again import solve_again

_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)
_FEWEST, _MOST_JUDGES, _ENOUGH_JUDGES = 4, 300, 200
_SPLITS = 15
_ROUNDING = 1e-7


class LearningCurve(NamedTuple):
    """Mean relative errors for some numbers of samples. Both are empty if there are too few."""

    counts: list[int]
    errors: list[float]

    @property
    def gain(self) -> float:
        """The share of the error that twice the samples remove, by the last three points."""
        slope = np.polyfit(np.log(self.counts[-3:]), np.log(self.errors[-3:]), 1)[0]
        return float(1 - 2**slope)

    @property
    def verdict(self) -> str:
        if not self.counts:
            return "There are too few different samples to tell."
        if min(self.errors) < _ROUNDING:
            return "No. The error is already close to rounding."
        if self.gain < 0.08:
            return (
                "Hardly. The error barely falls as samples are added. The data may be noisy, or "
                "the output may depend on something that is not among the inputs."
            )
        answer = "Yes." if self.gain > 0.2 else "A little."
        share = "most" if self.gain > 0.7 else f"about {5 * round(20 * self.gain)}%"
        return f"{answer} Twice as many samples would remove {share} of the error."


def learning_curve(pipeline: Pipeline, regressor: Any) -> LearningCurve:
    """Solve the tuned regression again for parts of the training data. Collective."""
    core, comm = pipeline.core, pipeline.sides[1].comm
    if not (core.inputs.any() and core.outputs.any()):
        return LearningCurve([], [])
    # Runs, and repeats of one input, are added and left out whole.
    groups = (
        core.groups if len(core.groups) else on_root(comm, lambda: distinct_rows(core.inputs)[1])
    )
    names, rng = np.unique(groups), np.random.default_rng(0)
    left_out = max(1, min(len(names) // 5, _MOST_JUDGES * len(names) // len(groups)))
    sizes = sorted({round(share * (len(names) - left_out)) for share in _SHARES} - {0})
    sizes = [size for size in sizes if size * len(groups) >= _FEWEST * len(names)]
    if len(sizes) < 2:
        return LearningCurve([], [])
    errors: list[list[float]] = []
    counts, judged = [], 0
    while len(errors) < _SPLITS and judged < _ENOUGH_JUDGES:
        order = rng.permutation(names)
        validation = np.flatnonzero(np.isin(groups, order[-left_out:]))[:_MOST_JUDGES]
        taught = [np.flatnonzero(np.isin(groups, order[:size])) for size in sizes]
        counts.append([len(rows) for rows in taught])
        errors.append([_mean_error(pipeline, regressor, rows, validation) for rows in taught])
        judged += len(validation)
    means = np.mean(errors, axis=0)
    if not np.isfinite(means).all():
        return LearningCurve([], [])
    return LearningCurve([round(n) for n in np.mean(counts, axis=0)], means.clip(1e-16).tolist())


def _mean_error(
    pipeline: Pipeline, regressor: Any, rows: np.ndarray, validation: np.ndarray
) -> float:
    core, outputs = pipeline.core, pipeline.sides[1]
    Z, true = core.inputs[rows], core.outputs[validation]
    predicted = np.zeros_like(true)
    for block in core.blocks:
        own = block.coordinates[: block.predicted]
        Y = core.outputs[np.ix_(rows, own)]
        mean = Y.mean(axis=0)
        if block.kernels and len(own):
            model = solve_again(block.kernels, Z, Y - mean, len(own), None, 0, outputs.comm).model
        elif not isinstance(regressor, AutoRRFF):
            model = fit_model(regressor, Z, Y - mean, outputs.comm)
        else:
            continue
        found = model.predict(core.inputs[validation])
        predicted[:, own] = mean + np.pad(found, [(0, 0), (0, len(own) - found.shape[1])])
    errors = [
        pipeline.errors(pipeline.decode(predicted[some]), pipeline.decode(true[some]))
        for some in outputs.inner.blocks(len(validation), 1 << 21)
    ]
    return float(np.concatenate(errors).mean())
