"""Turns the histories of training samples into coordinates, one run at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rrff_fenicsx.fem.spaces.constraints import constrained
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.fem.time.layouts import Modes, ReducedHistory, WholeHistory
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.arrays.measures import error_ratios
from rrff_fenicsx.regression.reduction.pod import InnerProduct
from rrff_fenicsx.regression.reduction.running_basis import ROUNDING, RunningBasis, extended


class ReducingCollector:
    """Reads the training samples of one side, and holds no history whole. Collective.

    Args:
        reducer: Makes what takes the runs of the part with this index and layout.
    """

    def __init__(
        self, sampler: Sampler, reducer: Callable[[int, WholeHistory], Reducer | Widener]
    ) -> None:
        self._sampler, self._reducer = sampler, reducer
        self._holders: list[Reducer | Widener | _Rows] = []
        self._count = 0

    def append(self, value: Any) -> None:
        row = self._sampler.read(value, self._count)
        side = as_parts(self._sampler.layout)
        self._holders = self._holders or [
            _Rows(part) if part.times is None else self._reducer(i, part)
            for i, part in enumerate(side.parts)
        ]
        for holder, own in zip(self._holders, side.slices, strict=True):
            holder.append(row[own])
        self._count += 1

    def finish(self) -> tuple[Any, np.ndarray]:
        """The layout, and the rows in it."""
        side = as_parts(self._sampler.layout)
        if not self._count:
            return self._sampler.layout, np.empty((0, side.local_size))
        layouts, rows = zip(*(holder.finish() for holder in self._holders), strict=True)
        return side.with_parts(layouts), rows[0] if len(rows) == 1 else np.hstack(rows)


class _Rows:
    """Takes the vectors of a part that has no time."""

    def __init__(self, layout: Any) -> None:
        self._layout, self._rows = layout, list[np.ndarray]()

    def append(self, row: np.ndarray) -> None:
        self._rows.append(row.copy())

    def finish(self) -> tuple[Any, np.ndarray]:
        return self._layout, np.array(self._rows)


class Reducer:
    """Takes the vectors of one part. Each field or number has modes of its own. Collective."""

    def __init__(self, whole: WholeHistory, bcs: Sequence[fem.DirichletBC], max_rank: int) -> None:
        self._whole, self._bcs, step = whole, bcs, whole.step
        self._bases = [RunningBasis(step.inner, whole.weights, max_rank) for _ in _quantities(step)]
        self._steady: np.ndarray | None = None

    def append(self, row: np.ndarray) -> None:
        steps = self._whole.steps(row)
        if isinstance(self._whole.step, SpaceLayout):
            steps = constrained(steps, self._whole.step, self._bcs)[:]
        steady = steps[0] if self._steady is None else self._steady
        self._steady = np.where((steps == steady).all(axis=0), steady, np.nan)
        for own, basis in zip(_apart(steps, self._whole.step), self._bases, strict=True):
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


class Widener:
    """Takes more runs of a part that has its modes, and adds the modes that they need. Collective.

    Args:
        count: How many runs the layout was made of.
        pinned: Whether the values that never changed are imposed on the new runs.
    """

    def __init__(self, layout: ReducedHistory, count: int, pinned: bool, max_rank: int) -> None:
        self._layout, self._count, self._pinned, self._max_rank = layout, count, pinned, max_rank
        self._whole, self._allowed = layout.with_step(layout.step), max(layout.loss / 2, ROUNDING)
        self._blocks: list[list[np.ndarray]] = []

    def append(self, row: np.ndarray) -> None:
        old, steps = self._layout, self._whole.steps(row)
        if self._pinned:
            steps = np.where(np.isnan(old.steady), steps, old.steady)
        steady = np.where((steps == old.steady).all(axis=0), old.steady, np.nan)
        pairs = zip(old.modes, _apart(steps, old.step), strict=True)
        modes, blocks = zip(*(self._widened(*pair) for pair in pairs), strict=True)
        size, kept = old.norm(steps, old.step.inner), sum(np.sum(block**2) for block in blocks)
        lost = np.sqrt(max(1 - kept / size**2, 0)) if size else 0.0
        self._count += 1
        loss = old.loss + (lost - old.loss) / self._count
        self._layout = ReducedHistory(old.step, old.times, list(modes), steady, loss)
        self._blocks.append(list(blocks))

    def finish(self) -> tuple[ReducedHistory, np.ndarray]:
        """The wider layout, and this rank's rows of the new runs in it."""
        layout = self._layout
        rows = np.zeros((len(self._blocks), layout.size))
        for row, blocks in zip(rows, self._blocks, strict=True):
            row[:-1] = np.concatenate(
                [
                    np.pad(
                        b, [(0, len(own.time) - len(b)), (0, len(own.space) - b.shape[1])]
                    ).ravel()
                    for b, own in zip(blocks, layout.modes, strict=True)
                ]
            )
        return layout, rows[:, : layout.local_size].copy()

    def _widened(self, modes: Modes, steps: np.ndarray) -> tuple[Modes, np.ndarray]:
        """One quantity's modes, and the run's coordinates in them."""
        inner, weights = self._whole.step.inner, self._whole.weights
        floor, roots = self._allowed * self._whole.norm(steps, inner), np.sqrt(weights)[:, None]
        space, known = extended(modes.space, steps * roots, inner, floor)
        rank = max(self._max_rank, len(modes.space))
        in_time = InnerProduct(len(weights), lambda rows: rows * weights)
        time, block = on_root(
            self._whole.comm, lambda: extended(modes.time, (known / roots).T[:rank], in_time, floor)
        )
        return Modes(time, space[:rank]), block.T


def _quantities(step: Any) -> list[slice]:
    return [cloud.columns for cloud in step.clouds] or [slice(i, i + 1) for i in range(step.size)]


def _apart(steps: np.ndarray, step: Any) -> Iterator[np.ndarray]:
    """The steps of each field or number, with zeros for the others."""
    quantities = _quantities(step)
    for columns in quantities:
        own = steps
        if len(quantities) > 1:
            own = np.zeros_like(steps)
            own[:, columns] = steps[:, columns]
        yield own
