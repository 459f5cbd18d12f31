"""Dataset files, which are read a few samples at a time."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx.fem.spaces.layout import Layout
from rrff_fenicsx.io.files.hdf5 import hdf5_file
from rrff_fenicsx.io.storage.container import (
    PathLike,
    Writer,
    damage_reported,
    read_array,
    read_rows,
    reading,
    write_array,
)
from rrff_fenicsx.io.storage.space_records import (
    SIDES,
    Attached,
    attach,
    copy_spaces,
    read_spaces,
    write_spaces,
)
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

    def part(self, columns: slice) -> StoredRows:
        return replace(self, columns=self.columns[columns])

    def on(self, space: Any, comm: MPI.Comm) -> tuple[Layout, StoredRows]:
        """The same samples in another numbering of the same space. Collective."""
        side = attach(self.table.file, self.side, space, comm)
        return side.layout, replace(self, columns=side.columns)


class StoredDataset(NamedTuple):
    layouts: tuple[Layout, Layout]
    inputs: StoredRows
    outputs: StoredRows
    failed_inputs: StoredRows | None
    metadata: dict[str, Any]
    groups: np.ndarray | None


def write_dataset(
    path: PathLike,
    layouts: tuple[Layout, Layout],
    snapshots: tuple[Snapshots, Snapshots],
    metadata: dict[str, Any],
    failed: Snapshots | None = None,
    groups: np.ndarray | None = None,
) -> None:
    """Collective."""
    with Writer(path, "dataset", layouts[1].comm) as writer:
        write_header(writer, layouts, metadata, failed)
        writer.run(lambda file: write_groups(file, groups))
        for side, rows, layout in zip(SIDES, snapshots, layouts, strict=True):
            writer.write_rows(f"{side}s", rows, layout)


def write_header(
    writer: Writer,
    layouts: tuple[Layout, Layout],
    metadata: dict[str, Any],
    failed: Snapshots | None = None,
) -> None:
    """All but the samples. ``failed`` are this rank's columns of inputs that have no output."""
    write_spaces(writer, layouts)
    if failed is not None and len(failed):
        writer.write_rows("failed_inputs", failed, layouts[0])
    writer.run(lambda file: file.attrs.create("metadata", to_json(metadata)))


def copy_header(
    source: h5py.File, target: h5py.File, names: Sequence[list[str]], metadata: dict[str, Any]
) -> None:
    """As ``write_header``, for the named parts of each side of another file. Not collective."""
    copy_spaces(source, target, names)
    target.attrs.create("metadata", to_json(metadata))


def write_groups(file: h5py.File, groups: np.ndarray | None) -> None:
    if groups is not None:
        write_array(file, "groups", groups)


def read_dataset(path: PathLike, spaces: tuple[Any, Any], comm: MPI.Comm | None) -> StoredDataset:
    """Collective."""
    inputs, outputs = read_spaces(path, "dataset", spaces, comm)
    with reading(path, "dataset", outputs.layout.comm) as checked:
        file = hdf5_file(Path(path), "r")
        if len(file["inputs"]) != len(file["outputs"]):
            raise ValueError("its inputs and outputs differ in number")
        groups = read_array(file["groups"]) if "groups" in file else None
        if groups is not None and groups.shape != (len(file["inputs"]),):
            raise ValueError("its groups and samples differ in number")
        return StoredDataset(
            (inputs.layout, outputs.layout),
            _stored_rows(file["inputs"], "input", inputs),
            _stored_rows(file["outputs"], "output", outputs),
            _stored_rows(file["failed_inputs"], "input", inputs)
            if "failed_inputs" in file
            else None,
            dict(json.loads(checked.attrs["metadata"])),
            groups,
        )


def _stored_rows(table: h5py.Dataset, side: str, attached: Attached) -> StoredRows:
    if table.shape[1:] != (attached.layout.size,) or table.dtype.kind != "f":
        raise ValueError(f"its {table.name[1:]} do not have the size of their space")
    return StoredRows(table, side, np.arange(len(table)), attached.columns)
