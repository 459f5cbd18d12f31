"""Where solved samples go: to memory, or to a file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import SampleSet
from rrff_fenicsx.generation.run import Run
from rrff_fenicsx.generation.sides import at
from rrff_fenicsx.io.storage.container import Writer, create_table
from rrff_fenicsx.io.storage.dataset_file import write_header
from rrff_fenicsx.io.storage.journal import Batch, Journal, Place
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory


class InMemory:
    """Sends each rank its own columns of every batch."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._waiting: list[Batch] = []
        self._tables: dict[str, np.ndarray] = {}
        self._columns: dict[str, list[np.ndarray]] = {}

    def add(self, batch: Batch | None) -> None:
        run = self._run
        self._waiting += [batch] if batch else []
        if not run.layouts:
            return
        found = [(name, rows) for batch in self._waiting for name, rows in batch.tables.items()]
        self._waiting = []
        names = set().union(*run.comm.allgather({name for name, _ in found}))
        for name in sorted(names - self._tables.keys()):
            self._open(name)
        parcels = [
            [
                (name, rows.indices, rows.values[:, self._columns[name][rank]])
                for name, rows in found
            ]
            for rank in range(run.comm.size)
        ]
        for parcel in run.comm.alltoall(parcels):
            for name, indices, values in parcel:
                self._tables[name][indices] = values

    def finish(self, metadata: dict[str, Any]) -> Dataset:
        run, tables = self._run, self._tables
        inputs, outputs = run.final_layouts()

        def with_shapes(name: str, samples: Any) -> SampleSet:
            rows = [tables[own][samples] for own in (name, "shapes") if own in tables]
            return SampleSet(inputs, rows[0] if len(rows) == 1 else np.hstack(rows))

        kept = sorted(run.solved) if run.failed else slice(None)
        failed = sorted(run.done["failed_inputs"])
        return Dataset.from_sides(
            with_shapes("inputs", kept),
            SampleSet(outputs, tables["outputs"][kept]),
            metadata,
            with_shapes("failed_inputs", failed) if failed else None,
        )

    def discard(self) -> None:
        self._tables = {}

    def _open(self, name: str) -> None:
        run = self._run
        layout = run.sides.shape_layout if name == "shapes" else run.layouts[name == "outputs"]
        with shared_errors(run.comm):
            held = sum(own.local_size for own in run.layouts) if name == "inputs" else 0
            require_memory(
                8 * run.n_samples * (layout.local_size if name == "shapes" else held),
                f"Holding {run.n_samples} samples",
                "Pass path= to write them to a file.",
            )
        self._tables[name] = np.zeros((run.n_samples, layout.local_size))
        self._columns[name] = run.comm.allgather(layout.columns)


class OnDisk:
    """Keeps batches in a journal, and turns it into the dataset file at the end."""

    def __init__(self, run: Run, path: Path, metadata: dict[str, Any]) -> None:
        self._run, self._path, self._journal = run, path, Journal(path)
        done = on_root(run.comm, lambda: self._journal.begin(metadata))
        if any("inputs" in summary.tables for summary in done):
            self._require_same_problem()
        run.note(done)

    def add(self, batch: Batch | None) -> None:
        with shared_errors(self._run.comm):
            if batch is not None:
                self._journal.add(batch)

    def finish(self, metadata: dict[str, Any]) -> Dataset:
        run, sides, layouts = self._run, self._run.sides, self._run.final_layouts()
        with shared_errors(run.comm):
            if sides.comm.bcast(run.comm.rank) == 0:
                with Writer(self._path, "dataset", sides.comm) as writer:
                    write_header(writer, layouts, metadata)
                    writer.run(lambda file: self._journal.assemble(self._places(file, layouts)))
        with shared_errors(run.comm), at(sides.placements):
            spaces = sides.inputs.space, sides.outputs.space
            dataset = Dataset.load(self._path, *spaces, comm=sides.comm)
        self.discard()
        return dataset

    def discard(self) -> None:
        on_root(self._run.comm, self._journal.remove)

    def _places(self, file: h5py.File, layouts: tuple[Any, Any]) -> dict[str, Place]:
        run, places = self._run, {}
        for name in ("inputs", "outputs", "failed_inputs"):
            if samples := sorted(run.done[name]):
                table = create_table(file, name, len(samples), layouts[name == "outputs"].size)
                places[name] = Place(table, 0, samples, samples)
        if moved := sorted(run.done["shapes"]):
            places["shapes"] = places["inputs"]._replace(start=run.layouts[0].size, written=moved)
        return places

    def _require_same_problem(self) -> None:
        """Settings cannot show a changed solver, so one stored sample is solved again."""
        stored = on_root(self._run.comm, self._journal.first_solved)
        again = self._run.round(stored["inputs"].indices.tolist())
        with shared_errors(self._run.comm):
            for name, rows in stored.items() if again else ():
                assert again is not None
                old, new = rows.values, again.tables[name].values if name in again.tables else None
                if new is None or old.shape != new.shape:
                    raise self._journal.foreign_run()
                if np.linalg.norm(old - new) > self._run.worker.repeatability * np.linalg.norm(old):
                    raise self._journal.foreign_run()
