"""A part that has a value at each time: whole in a dataset, and as coordinates in a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.interpolate import CubicSpline

from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout
from rrff_fenicsx.fem.spaces.part_layout import PartLayout
from rrff_fenicsx.fem.time.steps import trapezoid_weights
from rrff_fenicsx.parallel.collective import sum_over_ranks
from rrff_fenicsx.regression.arrays.checks import row_blocks
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import InnerProduct


class Trajectory(list):
    """A list of Functions that knows their ``times``."""

    def __init__(self, steps: Iterable[fem.Function], times: np.ndarray) -> None:
        super().__init__(steps)
        self.times = times

    @property
    def function_space(self) -> fem.FunctionSpace:
        return self[0].function_space


class Series(np.ndarray):
    """Numbers, one row a step. It knows its ``times``; what is made of it does not."""

    times: np.ndarray | None = None


class History(PartLayout):
    """What both layouts of a history have. All calls are collective."""

    size: int
    local_size: int

    def __init__(self, step: SpaceLayout | ParameterLayout, times: np.ndarray) -> None:
        self._step, self.times, self.weights = step, times, trapezoid_weights(times)
        self.space, self.comm, self.is_complex = step.space, step.comm, step.is_complex

    @property
    def step(self) -> Any:
        return self._step

    def with_step(self, step: Any) -> WholeHistory:
        return WholeHistory(step, self.times)

    def from_steps(self, steps: np.ndarray) -> np.ndarray:
        """The vector of a run, from its rows of this rank's values, one a time."""
        raise NotImplementedError

    def norm(self, steps: np.ndarray, inner: InnerProduct) -> float:
        return float(np.sqrt(self.weights @ inner.norms(steps) ** 2))

    def function(self, row: np.ndarray) -> Any:
        return self.sample(self.steps(row))

    def sample(self, steps: np.ndarray) -> Any:
        """The Functions, or the array of numbers, with these steps."""
        return self.assemble([*map(self.step.function, steps)])

    def assemble(self, values: list[Any], t: np.ndarray | None = None) -> Any:
        if t is not None and not t.ndim:
            return values[0]
        times = self.times if t is None else t
        if isinstance(self.step, SpaceLayout):
            return Trajectory(values, times)
        series = np.array(values).view(Series)
        series.times = times
        return series


class WholeHistory(History):
    """The vectors of all steps in turn."""

    def __init__(self, step: SpaceLayout | ParameterLayout, times: np.ndarray) -> None:
        super().__init__(step, times)
        self.size, self.local_size = len(times) * step.size, len(times) * step.local_size
        self.inner = InnerProduct(self.size, comm=step.inner.comm)

    def from_steps(self, steps: np.ndarray) -> np.ndarray:
        return steps.ravel()

    def steps(
        self, row: np.ndarray, times: np.ndarray | None = None, *, change: bool = False
    ) -> np.ndarray:
        assert times is None
        return row.reshape(len(self.times), self.step.local_size)

    @property
    def columns(self) -> np.ndarray:
        return self.columns_from(self.step.columns)

    def columns_from(self, columns: np.ndarray) -> np.ndarray:
        """The columns in a file, given those of one step."""
        return (np.arange(len(self.times))[:, None] * self.step.size + columns).ravel()

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        whole = self.step.gather(rows.reshape(len(rows) * len(self.times), self.step.local_size))
        return None if whole is None else whole.reshape(len(rows), self.size)


class Modes(NamedTuple):
    """One quantity's orthonormal modes: in time ``(k, steps)``, and in space ``(r, n)``."""

    time: np.ndarray
    space: np.ndarray


class ReducedHistory(History):
    """Coordinates on products of modes in time and space, whose norm is that of the history.

    Rank 0 holds them, as one field for each quantity. A last one is the norm of what the modes
    miss. It is zero in training, so it makes an input novel, and counts in an output's error.

    Args:
        modes: For each field of a mixed element, or each number.
        steady: A step's values where all training steps agree, and NaN elsewhere.
        loss: The mean share of a training run that the modes miss.
    """

    reduced = True

    def __init__(
        self,
        step: SpaceLayout | ParameterLayout,
        times: np.ndarray,
        modes: list[Modes],
        steady: np.ndarray,
        loss: float,
    ) -> None:
        super().__init__(step, times)
        self.modes, self.steady, self.loss = modes, steady, loss
        self._pinned = np.flatnonzero(~np.isnan(steady))
        counts = [len(own.time) * len(own.space) for own in modes]
        self._ends = np.cumsum(counts)
        self.size, holds = sum(counts) + 1, int(self.comm.rank == 0)
        self.local_size = holds * self.size
        self.columns = np.arange(self.local_size)
        self.inner = self.h1 = InnerProduct(self.size, comm=self.comm)  # H1 bounds are refused.
        sizes = holds * np.array([*counts[:-1], counts[-1] + 1])
        self.clouds = [
            Cloud(np.arange(n, dtype=float)[:, None], np.ones(n), np.arange(n), 1, int(end - n))
            for n, end in zip(sizes, np.cumsum(sizes), strict=True)
        ]

    def summary(self) -> dict[str, Any]:
        return {
            "space_modes": sum(len(own.space) for own in self.modes),
            "time_modes": max(len(own.time) for own in self.modes),
            "reduction_error": float(self.loss),
        }

    def matrices(self) -> list[None]:
        return [None] * len(self.clouds)

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        return rows if self.comm.rank == 0 else None

    def from_steps(self, steps: np.ndarray) -> np.ndarray:
        inner, blocks, rest = self.step.inner, [], steps.copy()
        for own in self.modes:
            duals = inner.weigh((own.time * self.weights) @ steps)
            blocks.append(block := sum_over_ranks(inner.comm, duals @ own.space.T))
            rest -= own.time.T @ block @ own.space
        row = np.concatenate([*map(np.ravel, blocks), [self.norm(rest, inner)]])
        return row[: self.local_size]

    def steps(
        self, row: np.ndarray, times: np.ndarray | None = None, *, change: bool = False
    ) -> np.ndarray:
        """At ``times``, which splines reach from the model's own. A ``change`` is a derivative."""
        steps = np.sum(
            [a.T @ block @ own.space for a, block, own in self._factors(row, times)], axis=0
        )
        steps[:, self._pinned] = 0 if change else self.steady[self._pinned]
        return steps

    def change(self, row: np.ndarray) -> Any:
        """The sample that is a derivative."""
        return self.sample(self.steps(row, change=True))

    def deviations(self, row: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """Those of each step's values, from those of coordinates whose errors are independent."""
        steps = np.zeros((len(self.times if times is None else times), self.step.local_size))
        for in_time, block, own in self._factors(row, times):
            variances = in_time.T**2 @ block**2
            # A few nodes at a time, so that the squares of the modes stay in cache.
            for nodes in row_blocks(own.space.T, entries=1 << 16):
                steps[:, nodes] += variances @ own.space[:, nodes] ** 2
        np.sqrt(steps, out=steps)
        steps[:, self._pinned] = 0
        return steps

    def columns_in(self, wider: ReducedHistory) -> np.ndarray:
        """Where this rank's columns lie in a layout that has these modes first, and some more."""
        places = [
            end
            - (len(now.time) - np.arange(len(own.time)))[:, None] * len(now.space)
            + np.arange(len(own.space))
            for own, now, end in zip(self.modes, wider.modes, wider._ends, strict=True)
        ]
        return np.concatenate([*map(np.ravel, places), [wider.size - 1]])[: self.local_size]

    def readings(self, sensors: Any, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset that give ``sensors @ step`` of each step, from coordinates.

        ``sensors`` has this rank's columns of a step. The result is whole on every rank.
        """
        comm, free, blocks = self.step.inner.comm, np.isnan(self.steady), []
        for i, own in enumerate(self.modes):
            in_space = sum_over_ranks(comm, np.ascontiguousarray(sensors @ (own.space * free).T))
            blocks.append(np.kron(self._in_time(i, times).T, in_space))
        offset = sum_over_ranks(comm, sensors @ np.nan_to_num(self.steady))
        matrix = np.hstack([*blocks, np.zeros((len(blocks[0]), 1))])
        return matrix, np.tile(offset, len(matrix) // len(offset))

    def _in_time(self, quantity: int, times: np.ndarray | None) -> np.ndarray:
        return self.modes[quantity].time if times is None else self._splines[quantity](times)

    def _factors(self, row: np.ndarray, times: np.ndarray | None) -> Iterable[tuple]:
        blocks = np.split(self.comm.bcast(row), self._ends)[:-1]
        for i, (block, own) in enumerate(zip(blocks, self.modes, strict=True)):
            yield self._in_time(i, times), block.reshape(len(own.time), -1), own

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        return [CubicSpline(self.times, own.time, axis=1) for own in self.modes]


def each_step(value: Any, change: Callable[[Any], Any]) -> Any:
    """A Function, or a trajectory of them, with ``change`` applied to each."""
    if isinstance(value, Trajectory):
        return Trajectory(map(change, value), value.times)
    return change(value)
