"""Errors of whole trajectories, one run at a time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from rrff_fenicsx.fem.model.doubts import Doubts
from rrff_fenicsx.fem.model.fitted import FittedModel
from rrff_fenicsx.fem.model.targets import Recovery
from rrff_fenicsx.fem.spaces.parts import PartsLayout
from rrff_fenicsx.fem.time.layouts import History, WholeHistory
from rrff_fenicsx.fem.time.sampler import TimeSampler
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.regression.arrays.measures import error_ratios


def trajectory_errors(
    model: FittedModel,
    inputs: Sampler,
    recovery: Recovery,
    pairs: Iterable[tuple[Any, Any]],
    norm: str,
    doubts: Doubts,
) -> list[list[float]]:
    """For each pair, each part's error. It includes all that the modes miss. Collective."""
    outputs = model.outputs
    parts = [WholeHistory(p.step, p.times) if isinstance(p, History) else p for p in outputs.parts]
    times = next(part.times for part in parts if isinstance(part, History))
    whole = PartsLayout(outputs.structure, parts, outputs.comm)
    truths, errors = TimeSampler(outputs.space, outputs.comm, "output", times, whole), []
    for index, (u, v) in enumerate(pairs):
        doubts.add(batch := model.predict(inputs.read(u, index)[None]))
        (rows,), true, own = model.rows_of(batch), truths.read(v, index), []
        for i, (part, columns) in enumerate(zip(parts, whole.slices, strict=True)):
            if not isinstance(part, History):
                own.append(model.heads[i].errors(batch[i], true[None, columns], norm)[0])
                continue
            steps, inner = part.steps(true[columns]), part.step.inner
            if norm == "H1":
                inner = getattr(part.step, "h1", inner)
            miss, size = (part.norm(x, inner) for x in (recovery.steps(i, rows[i]) - steps, steps))
            own.append(error_ratios(np.array([miss]), np.array([size]))[0])
        errors.append(own)
    return errors
