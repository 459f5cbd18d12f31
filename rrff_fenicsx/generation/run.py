"""One run of ``generate``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.shapes.side import ShapedLayout
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.generation.problem import Worker
from rrff_fenicsx.generation.sides import Sides
from rrff_fenicsx.io.storage.journal import Batch, Summary
from rrff_fenicsx.parallel.collective import shared_errors

_HOPELESS = 20  # Failures without one success.
_ROUND_SECONDS = 1.5
_ROUND_VALUES = 1 << 22


class Run:
    """Deals the samples out in rounds, and keeps all ranks agreed on what is done.

    A round ends at a set time and untried samples are dealt again, so a slow group delays the
    others by at most one sample.

    Attributes:
        sides: Those of the user's problem, on whose spaces the dataset will be.
        done: The samples that have a row in each table.
        layouts: Of the inputs and the outputs, once a sample is solved.
    """

    def __init__(self, sides: Sides, worker: Worker, n_samples: int, comm: MPI.Comm) -> None:
        self.sides, self.worker, self.n_samples, self.comm = sides, worker, n_samples, comm
        self.done: dict[str, set[int]] = {
            name: set() for name in ("inputs", "outputs", "shapes", "failed_inputs")
        }
        self.solved, self.failed = self.done["inputs"], set[int]()
        self.layouts: list[Any] = []
        self._labels: dict[int, set[str]] = {}
        leaders = comm.allgather(worker.comm.bcast(comm.rank))
        self._n_groups = len(set(leaders))
        self._group = sorted(set(leaders)).index(leaders[comm.rank])

    def solve(self, store: Callable[[Batch | None], None], show: Callable[[int], None]) -> None:
        pending = np.setdiff1d(np.arange(self.n_samples), [*self.solved, *self.failed]).astype(int)
        size = 1
        while len(pending) and (self.solved or len(self.failed) < _HOPELESS):
            dealt, pending = np.split(pending, [size * self._n_groups])
            batch = self.round(np.array_split(dealt, self._n_groups)[self._group].tolist())
            store(batch)
            reports = self.comm.allgather((batch and batch.summary(), self.worker.pace))
            self.note([summary for summary, _ in reports if summary])
            dealt = np.array(
                [i for i in dealt if i not in self.solved and i not in self.failed], int
            )
            pending = np.concatenate([dealt, pending])
            show(self.n_samples - len(pending))
            values = max(1, sum(layout.size for layout in self.layouts))
            in_time = 1.25 * _ROUND_SECONDS * max(pace for _, pace in reports)
            size = max(1, int(min(4 * size, in_time, _ROUND_VALUES / values)))

    def note(self, summaries: list[Summary]) -> None:
        """Record batches as done. An earlier run may have asked for more samples."""
        for summary in summaries:
            self.failed.update(i for i in summary.failed if i < self.n_samples)
            for name, indices in summary.tables.items():
                self.done[name].update(i for i in indices if i < self.n_samples)
            for part, labels in enumerate(summary.labels):
                self._labels.setdefault(part, set()).update(labels)

    def final_layouts(self) -> tuple[Any, Any]:
        """With all categories, and with the shape as a last part if any sample has one."""
        inputs, outputs = self.layouts
        side = as_parts(inputs)
        for part, labels in self._labels.items():
            for label in sorted(labels):
                side.parts[part].coded(label)
        if self.done["shapes"]:
            inputs = ShapedLayout(side.structure, [*side.parts, self.sides.shape_layout], side.comm)
        return inputs, outputs

    def first_failure(self) -> str:
        """The solver's own words."""
        return next(filter(None, self.comm.allgather(self.worker.failure)), "")

    def round(self, indices: list[int]) -> Batch | None:
        with shared_errors(self.comm):
            batch = self.worker.solve(indices, _ROUND_SECONDS) if indices else None
        if not self.layouts:
            self._learn_layouts(batch)
        return batch

    def _learn_layouts(self, batch: Batch | None) -> None:
        solved = batch is not None and "outputs" in batch.tables
        known = [f for f in self.comm.allgather(solved and self.worker.sides.forms()) if f]
        if not known:
            return
        layouts = self.sides.layouts(known[0])
        if any([f.size for f in forms] != [side.size for side in layouts] for forms in known):
            raise InputError("The groups of ranks built problems of different sizes.")
        self.layouts = layouts
