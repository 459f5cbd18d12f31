"""One run of ``generate``."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.layout import Layout, make_layout
from rrff_fenicsx.generation.problem import Problem, Worker
from rrff_fenicsx.io.storage.journal import Batch
from rrff_fenicsx.parallel.collective import shared_errors

_HOPELESS = 20  # Failures without one success.
_ROUND_SECONDS = 1.5
_ROUND_VALUES = 1 << 22


class Run:
    """Deals the samples out in rounds, and keeps all ranks agreed on what is done.

    A round ends at a set time and untried samples are dealt again, so a slow group delays the
    others by at most one sample.
    """

    def __init__(self, problem: Problem, worker: Worker, n_samples: int, comm: MPI.Comm) -> None:
        self.problem, self.worker, self.n_samples, self.comm = problem, worker, n_samples, comm
        self.solved: list[int] = []
        self.failed: list[int] = []
        self.layouts: tuple[Layout, Layout] | None = None
        leaders = comm.allgather(worker.comm.bcast(comm.rank))
        self._n_groups = len(set(leaders))
        self._group = sorted(set(leaders)).index(leaders[comm.rank])

    def solve(self, store: Callable[[Batch | None], None], show: Callable[[int], None]) -> None:
        pending = np.setdiff1d(np.arange(self.n_samples), self.solved + self.failed).astype(int)
        size = 1
        while len(pending) and (self.solved or len(self.failed) < _HOPELESS):
            dealt, pending = np.split(pending, [size * self._n_groups])
            batch = self.round(np.array_split(dealt, self._n_groups)[self._group].tolist())
            store(batch)
            report = ([], []) if batch is None else (batch.indices.tolist(), batch.failed.tolist())
            reports = self.comm.allgather((*report, self.worker.pace))
            for solved, failed, _ in reports:
                self.solved += solved
                self.failed += failed
                dealt = np.setdiff1d(dealt, solved + failed)
            pending = np.concatenate([dealt, pending])
            show(self.n_samples - len(pending))
            values = 1 if self.layouts is None else sum(layout.size for layout in self.layouts)
            in_time = 1.25 * _ROUND_SECONDS * max(pace for _, _, pace in reports)
            size = max(1, int(min(4 * size, in_time, _ROUND_VALUES / values)))

    def first_failure(self) -> str:
        """The solver's own words."""
        return next(filter(None, self.comm.allgather(self.worker.failure)), "")

    def round(self, indices: list[int]) -> Batch | None:
        with shared_errors(self.comm):
            batch = self.worker.solve(indices, _ROUND_SECONDS) if indices else None
        if self.layouts is None:
            self._learn_layouts(batch)
        return batch

    def _learn_layouts(self, batch: Batch | None) -> None:
        """Only a solved sample tells whether the values are complex."""
        found = None
        if batch is not None and len(batch.indices):
            sides = self.worker.inputs.layout, self.worker.outputs.layout
            found = [(layout.is_complex, layout.size) for layout in sides]
        known = [facts for facts in self.comm.allgather(found) if facts]
        if not known:
            return
        comm = self.problem.output_space.mesh.comm
        inputs = make_layout(self.problem.input_space, comm, known[0][0][0])
        outputs = make_layout(self.problem.output_space, comm, known[0][1][0])
        if any([size for _, size in facts] != [inputs.size, outputs.size] for facts in known):
            raise InputError("The groups of ranks built problems of different sizes.")
        self.layouts = inputs, outputs
