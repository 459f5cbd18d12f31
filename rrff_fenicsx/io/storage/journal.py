"""The samples of an unfinished dataset, kept so that generation can resume.

Appending to an HDF5 file is not safe against a kill. So each batch goes to a small file of its
own, renamed into a folder beside the dataset when whole, and the dataset is assembled at the end.
"""

from __future__ import annotations

import errno
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.atomic import draft_for, publish, write_text
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.io.storage.state import to_json
from rrff_fenicsx.parallel.collective import on_root

_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_PAIR = ("inputs", "outputs")
_SECONDS_TO_APPEAR = 3  # A network file system shows a new file to other machines late.


class Rows(NamedTuple):
    """Whole rows in file order, and the samples that they belong to."""

    indices: np.ndarray
    values: np.ndarray


class Summary(NamedTuple):
    """The samples that have a row in each table, those that failed, and the categories met."""

    tables: dict[str, list[int]]
    failed: list[int]
    labels: list[list[str]]


class Batch(NamedTuple):
    """What one group of ranks did in one round.

    Attributes:
        tables: Those that have rows, of ``inputs``, ``outputs``, ``shapes`` and ``failed_inputs``.
            A sample without a shape has its nodes where they began.
        failed: The indices of the samples that failed.
        labels: The categories of each part of the input.
    """

    tables: dict[str, Rows]
    failed: list[int]
    labels: list[list[str]]

    def summary(self) -> Summary:
        indices = {name: rows.indices.tolist() for name, rows in self.tables.items()}
        return Summary(indices, self.failed, self.labels)


class Place(NamedTuple):
    """Where a table of the batches goes.

    Attributes:
        table: In the dataset file.
        start: The first column.
        samples: The sorted indices of the table's rows.
        written: Those of them that some batch had.
    """

    table: h5py.Dataset
    start: int
    samples: list[int]
    written: list[int]


def require_shared_folder(dataset: Path, comm: MPI.Comm) -> None:
    """Raise unless ``dataset`` is the same file to all ranks. Collective."""
    token = on_root(comm, lambda: draft_for(dataset))
    mine, deadline = dataset.with_name(token.name), time.monotonic() + _SECONDS_TO_APPEAR
    while not (seen := os.path.exists(mine)) and time.monotonic() < deadline:
        time.sleep(0.1)
    places = comm.allgather(dataset.name if seen else None)
    on_root(comm, token.unlink)
    if apart := [rank for rank, name in enumerate(places) if name != places[0]]:
        raise InputError(
            f"Ranks 0 and {apart[0]} do not see the same file at {dataset.name}. Give all ranks "
            "one path, in a folder that all their machines share."
        )


class Journal:
    """No call is collective. Any rank may ``add``; rank 0 does the rest."""

    def __init__(self, dataset: Path) -> None:
        self._dataset = dataset
        self.folder = dataset.with_name(dataset.name + ".partial")
        self._run = self.folder / "run.json"

    def begin(self, run: dict[str, Any]) -> list[Summary]:
        """Start or resume. Returns what is done."""
        text = to_json(run)
        if not self._run.exists():
            write_text(self._run, text)
        elif self._run.read_text(errors="replace") != text:
            raise self.foreign_run()
        done = []
        for file in self._batches():
            try:
                done.append(self._read(file).summary())
            except _UNREADABLE:
                file.unlink()  # Its samples are solved again.
        return done

    def foreign_run(self) -> InputError:
        return InputError(
            f"{self.folder} holds an unfinished run of another problem or seed. Finish that run, "
            "delete the folder, or choose another path."
        )

    def add(self, batch: Batch) -> None:
        summary = batch.summary()
        file = self.folder / f"{min(summary.tables.get('inputs', []) + batch.failed):09d}.npz"
        arrays: dict[str, Any] = {name: rows.values for name, rows in batch.tables.items()}
        draft = draft_for(file)
        with writing(file), draft.open("wb") as stream:
            np.savez(stream, summary=json.dumps(summary._asdict()), **arrays)
        publish(draft, file)

    def first_solved(self) -> dict[str, Rows]:
        tables = next(b.tables for b in map(self._read, self._batches()) if "inputs" in b.tables)
        return {name: Rows(tables[name].indices[:1], tables[name].values[:1]) for name in _PAIR}

    def assemble(self, places: dict[str, Place]) -> None:
        """Copy each table of the batches to its place."""
        missing = {name: set(place.written) for name, place in places.items()}
        for source in self._batches():
            try:
                tables = self._read(source).tables
            except _UNREADABLE:
                continue
            for name in tables.keys() & places.keys():
                place, found = places[name], tables[name]
                keep = np.isin(found.indices, place.samples)
                if (rows := np.searchsorted(place.samples, found.indices[keep])).size:
                    where = slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows
                    columns = slice(place.start, place.start + found.values.shape[1])
                    place.table[where, columns] = found.values[keep]
                    missing[name] -= set(found.indices.tolist())
        if lost := sorted(set().union(*missing.values())):
            raise InputError(
                f"{len(lost)} finished samples, first sample {lost[0]}, are missing from "
                f"{self.folder} or damaged. Start the same run again: it solves only those."
            )

    def remove(self) -> None:
        # After a power cut the deletions could otherwise be on disk, and the dataset's name not.
        _sync_folder(self._dataset.resolve().parent)
        for file in [*self._batches(), *self.folder.glob(".*.tmp"), self._run]:
            file.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()

    def _batches(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]" * 9 + ".npz"))

    @staticmethod
    def _read(file: Path) -> Batch:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            if "summary" in arrays:
                summary = Summary(**json.loads(arrays["summary"].item()))
            else:  # As version 0.1 wrote it.
                solved = arrays["indices"].tolist()
                tables = dict.fromkeys(_PAIR if solved else (), solved)
                summary = Summary(tables, arrays["failed"].tolist(), [])
            rows = {name: Rows(np.array(own), arrays[name]) for name, own in summary.tables.items()}
            return Batch(rows, summary.failed, summary.labels)


def _sync_folder(folder: Path) -> None:
    with writing(folder):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Not all file systems can.
                raise
        finally:
            os.close(descriptor)
