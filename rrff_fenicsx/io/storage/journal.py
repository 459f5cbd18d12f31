"""The samples of an unfinished dataset, kept so that generation can resume.

Appending to an HDF5 file is not safe against a kill. So each batch goes to a small file of its
own, renamed into a folder beside the dataset when whole, and the dataset is assembled at the end.
"""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.atomic import draft_for, publish, write_text
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.io.storage.container import create_table
from rrff_fenicsx.io.storage.state import to_json


class Batch(NamedTuple):
    """Solved samples with whole rows in file order, and the indices of those that failed."""

    indices: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    failed: np.ndarray


class Journal:
    """No call is collective. Any rank may ``add``; rank 0 does the rest."""

    def __init__(self, dataset: Path) -> None:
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
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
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
        wanted = np.array(solved)
        for batch in map(self._read, self._batches()):
            keep = np.isin(batch.indices, wanted)
            if (rows := np.searchsorted(wanted, batch.indices[keep])).size:
                where = slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows
                inputs[where], outputs[where] = batch.inputs[keep], batch.outputs[keep]

    def remove(self) -> None:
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
