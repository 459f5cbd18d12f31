"""Turns the histories of training samples into coordinates, one run at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rrff_fenicsx.fem.spaces.constraints import constrained
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout, as_parts
from rrff_fenicsx.fem.time.layouts import Modes, ReducedHistory, WholeHistory
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.regression.arrays.measures import error_ratios
from rrff_fenicsx.regression.reduction.running_basis import RunningBasis


class ReducingCollector:
    """Reads the training samples of one side, and holds no history whole. Collective.

    Args:
        bcs: For each part.
    """

    def __init__(
        self, sampler: Sampler, bcs: Sequence[Sequence[fem.DirichletBC]], max_rank: int
    ) -> None:
        self._sampler, self._bcs, self._max_rank = sampler, bcs, max_rank
        self._holders: list[Reducer | list[np.ndarray]] = []
        self._count = 0

    def append(self, value: Any) -> None:
        row = self._sampler.read(value, self._count)
        side = as_parts(self._sampler.layout)
        self._holders = self._holders or [
            Reducer(part, bcs, self._max_rank) if isinstance(part, WholeHistory) else []
            for part, bcs in zip(side.parts, self._bcs, strict=True)
        ]
        for holder, own in zip(self._holders, side.slices, strict=True):
            holder.append(row[own] if isinstance(holder, Reducer) else row[own].copy())
        self._count += 1

    def finish(self) -> tuple[Any, np.ndarray]:
        """The layout, and the rows in it."""
        side = as_parts(self._sampler.layout)
        if not self._count:
            return self._sampler.layout, np.empty((0, side.local_size))
        done = [
            holder.finish() if isinstance(holder, Reducer) else (part, np.array(holder))
            for holder, part in zip(self._holders, side.parts, strict=True)
        ]
        if side.structure.kind == "single":
            return done[0]
        layouts, rows = zip(*done, strict=True)
        return PartsLayout(side.structure, layouts, side.comm), np.hstack(rows)


class Reducer:
    """Takes the vectors of one part. Each field or number has modes of its own. Collective."""

    def __init__(self, whole: WholeHistory, bcs: Sequence[fem.DirichletBC], max_rank: int) -> None:
        self._whole, self._bcs, step = whole, bcs, whole.step
        self._quantities = [cloud.columns for cloud in step.clouds] or [
            slice(i, i + 1) for i in range(step.size)
        ]
        self._bases = [RunningBasis(step.inner, whole.weights, max_rank) for _ in self._quantities]
        self._steady: np.ndarray | None = None

    def append(self, row: np.ndarray) -> None:
        steps = self._whole.steps(row)
        if isinstance(self._whole.step, SpaceLayout):
            steps = constrained(steps, self._whole.step, self._bcs)[:]
        steady = steps[0] if self._steady is None else self._steady
        self._steady = np.where((steps == steady).all(axis=0), steady, np.nan)
        for columns, basis in zip(self._quantities, self._bases, strict=True):
            own = steps
            if len(self._bases) > 1:
                own = np.zeros_like(steps)
                own[:, columns] = steps[:, columns]
            basis.add(own)

    def finish(self) -> tuple[ReducedHistory, np.ndarray]:
        """The layout, and this rank's rows in it."""
        assert self._steady is not None
        found = [basis.finish() for basis in self._bases]
        count = len(found[0].losses)
        rows = np.hstack([*(f.coordinates.reshape(count, -1) for f in found), np.zeros((count, 1))])
        losses = np.linalg.norm([f.losses for f in found], axis=0)
        loss = error_ratios(losses, np.hypot(losses, np.linalg.norm(rows, axis=1))).mean()
        modes = [Modes(f.time_modes, f.space_modes) for f in found]
        layout = ReducedHistory(self._whole.step, self._whole.times, modes, self._steady, loss)
        return layout, rows[:, : layout.local_size].copy()
