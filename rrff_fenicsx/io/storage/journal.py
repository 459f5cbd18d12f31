"""The samples of an unfinished dataset, kept so that generation can resume.

Appending to an HDF5 file is not safe against a kill. So each batch goes to a small file of its
own, renamed into a folder beside the dataset when whole, and the dataset is assembled at the end.
"""

from __future__ import annotations

import errno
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
from rrff_fenicsx.io.storage.container import create_table
from rrff_fenicsx.io.storage.state import to_json
from rrff_fenicsx.parallel.collective import on_root

_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_SECONDS_TO_APPEAR = 3  # A network file system shows a new file to other machines late.


class Batch(NamedTuple):
    """Solved samples with whole rows in file order, and the indices of those that failed."""

    indices: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    failed: np.ndarray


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

    def begin(self, run: dict[str, Any]) -> tuple[list[int], list[int]]:
        """Start or resume. Returns the samples that are solved, and those that failed."""
        text = to_json(run)
        if not self._run.exists():
            write_text(self._run, text)
        elif self._run.read_text(errors="replace") != text:
            raise self.foreign_run()
        solved, failed = [], []
        for file in self._batches():
            try:
                batch = self._read(file)
            except _UNREADABLE:
                file.unlink()  # Its samples are solved again.
                continue
            solved += batch.indices.tolist()
            failed += batch.failed.tolist()
        return solved, failed

    def foreign_run(self) -> InputError:
        return InputError(
            f"{self.folder} holds an unfinished run of another problem or seed. Finish that run, "
            "delete the folder, or choose another path."
        )

    def add(self, batch: Batch) -> None:
        file = self.folder / f"{min([*batch.indices, *batch.failed]):09d}.npz"
        draft = draft_for(file)
        with writing(file), draft.open("wb") as stream:
            np.savez(stream, **batch._asdict())
        publish(draft, file)

    def first_solved(self) -> Batch:
        batch = next(b for b in map(self._read, self._batches()) if len(b.indices))
        return Batch(*(part[:1] for part in batch))

    def assemble(self, file: h5py.File, solved: list[int], sizes: tuple[int, int]) -> None:
        """Write the samples with these sorted indices."""
        inputs = create_table(file, "inputs", len(solved), sizes[0])
        outputs = create_table(file, "outputs", len(solved), sizes[1])
        wanted, missing = np.array(solved), np.ones(len(solved), bool)
        for source in self._batches():
            try:
                batch = self._read(source)
            except _UNREADABLE:
                continue
            keep = np.isin(batch.indices, wanted)
            if (rows := np.searchsorted(wanted, batch.indices[keep])).size:
                where = slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows
                inputs[where], outputs[where] = batch.inputs[keep], batch.outputs[keep]
                missing[rows] = False
        if missing.any():
            raise InputError(
                f"{missing.sum()} solved samples, first sample {wanted[missing][0]}, are missing "
                f"from {self.folder} or damaged. Start the same run again: it solves only those."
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
            return Batch(*(arrays[name] for name in Batch._fields))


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
