"""Where solved samples go: to memory, or to a file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import SampleSet
from rrff_fenicsx.generation.run import Run
from rrff_fenicsx.io.storage.container import Writer
from rrff_fenicsx.io.storage.dataset_file import write_header
from rrff_fenicsx.io.storage.journal import Batch, Journal
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory


class InMemory:
    """Sends each rank its own columns of every batch."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._rows: list[np.ndarray] = []

    def add(self, batch: Batch | None) -> None:
        run = self._run
        if run.layouts is None:
            return
        if not self._rows:
            sizes = [layout.local_size for layout in run.layouts]
            with shared_errors(run.comm):
                require_memory(
                    8 * run.n_samples * sum(sizes),
                    f"Holding {run.n_samples} samples",
                    "Pass path= to write them to a file.",
                )
            self._rows = [np.empty((run.n_samples, size)) for size in sizes]
            self._columns = run.comm.allgather([layout.columns for layout in run.layouts])
        parcels = [
            (batch.indices, batch.inputs[:, inputs], batch.outputs[:, outputs])
            if batch is not None and len(batch.indices)
            else None
            for inputs, outputs in self._columns
        ]
        for parcel in run.comm.alltoall(parcels):
            if parcel is not None:
                self._rows[0][parcel[0]], self._rows[1][parcel[0]] = parcel[1:]

    def finish(self, metadata: dict[str, Any]) -> Dataset:
        assert self._run.layouts is not None
        kept = sorted(self._run.solved) if self._run.failed else slice(None)
        inputs, outputs = (
            SampleSet(layout, rows[kept])
            for layout, rows in zip(self._run.layouts, self._rows, strict=True)
        )
        return Dataset.from_sides(inputs, outputs, metadata)

    def discard(self) -> None:
        self._rows = []


class OnDisk:
    """Keeps batches in a journal, and turns it into the dataset file at the end."""

    def __init__(self, run: Run, path: Path, metadata: dict[str, Any]) -> None:
        self._run, self._path, self._journal = run, path, Journal(path)
        solved, failed = on_root(run.comm, lambda: self._journal.begin(metadata))
        if solved:
            self._require_same_problem()
        run.solved, run.failed = (
            [i for i in set(x) if i < run.n_samples] for x in (solved, failed)
        )

    def add(self, batch: Batch | None) -> None:
        with shared_errors(self._run.comm):
            if batch is not None:
                self._journal.add(batch)

    def finish(self, metadata: dict[str, Any]) -> Dataset:
        run, layouts = self._run, self._run.layouts
        assert layouts is not None
        own = layouts[1].comm
        with shared_errors(run.comm):
            if own.bcast(run.comm.rank) == 0:
                with Writer(self._path, "dataset", own) as writer:
                    write_header(writer, layouts, metadata)
                    sizes = layouts[0].size, layouts[1].size
                    writer.run(lambda f: self._journal.assemble(f, sorted(run.solved), sizes))
        with shared_errors(run.comm):
            dataset = Dataset.load(self._path, run.problem.input_space, run.problem.output_space)
        self.discard()
        return dataset

    def discard(self) -> None:
        on_root(self._run.comm, self._journal.remove)

    def _require_same_problem(self) -> None:
        """Settings cannot show a changed solver, so one stored sample is solved again."""
        stored = on_root(self._run.comm, self._journal.first_solved)
        again = self._run.round(stored.indices.tolist())
        with shared_errors(self._run.comm):
            for old, new in zip(stored[1:3], again[1:3], strict=True) if again else ():
                if old.shape != new.shape or np.linalg.norm(old - new) > 1e-5 * np.linalg.norm(old):
                    raise self._journal.foreign_run()
