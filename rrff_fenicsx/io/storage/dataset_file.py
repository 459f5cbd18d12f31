"""Dataset files, which are read a few samples at a time."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx.fem.spaces.layout import Layout
from rrff_fenicsx.io.storage.container import PathLike, Writer, damage_reported, read_rows, reading
from rrff_fenicsx.io.storage.space_records import SIDES, attach, read_spaces, write_spaces
from rrff_fenicsx.io.storage.state import to_json
from rrff_fenicsx.regression.reduction.pod import Snapshots


@dataclass
class StoredRows:
    """This rank's columns of some samples of a file.

    The file stays open, so that replacing it on disk does not change these samples.
    """

    table: h5py.Dataset
    side: str
    rows: np.ndarray
    columns: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> np.ndarray:
        with damage_reported(self.table.file.filename):
            return read_rows(self.table, self.rows[rows], self.columns)

    def subset(self, rows: np.ndarray | slice) -> StoredRows:
        return replace(self, rows=self.rows[rows])

    def on(self, space: Any, comm: MPI.Comm) -> tuple[Layout, StoredRows]:
        """The same samples in another numbering of the same space. Collective."""
        layout, columns = attach(self.table.file, self.side, space, comm)
        return layout, replace(self, columns=columns)


def write_dataset(
    path: PathLike,
    layouts: tuple[Layout, Layout],
    snapshots: tuple[Snapshots, Snapshots],
    metadata: dict[str, Any],
) -> None:
    """Collective."""
    with Writer(path, "dataset", layouts[1].comm) as writer:
        write_header(writer, layouts, metadata)
        for side, rows, layout in zip(SIDES, snapshots, layouts, strict=True):
            writer.write_rows(f"{side}s", rows, layout)


def write_header(writer: Writer, layouts: tuple[Layout, Layout], metadata: dict[str, Any]) -> None:
    write_spaces(writer, layouts)
    writer.run(lambda file: file.attrs.create("metadata", to_json(metadata)))


def read_dataset(
    path: PathLike, spaces: tuple[Any, Any], comm: MPI.Comm | None
) -> tuple[list[tuple[Layout, StoredRows]], dict[str, Any]]:
    """The two sides, and the metadata. Collective."""
    attached = read_spaces(path, "dataset", spaces, comm)
    comm = attached[1].layout.comm
    with reading(path, "dataset", comm) as checked:
        metadata = dict(json.loads(checked.attrs["metadata"]))
        file, count = h5py.File(Path(path), "r"), len(checked["inputs"])
        sides = []
        for side, (layout, columns) in zip(SIDES, attached, strict=True):
            table = file[f"{side}s"]
            if table.shape != (count, layout.size) or table.dtype.kind != "f":
                raise ValueError(f"its {side}s do not have the size of their space")
            sides.append((layout, StoredRows(table, side, np.arange(count), columns)))
    return sides, metadata
