"""What model and dataset files share: a versioned HDF5 file, written atomically by rank 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx import __version__
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.atomic import PathLike, draft_for, publish
from rrff_fenicsx.io.files.hdf5 import hdf5_file, open_hdf5
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.reduction.pod import Snapshots

FORMAT_VERSION = 3
_CHUNK_ENTRIES = 1 << 14
_KINDS = {"model": "a model", "dataset": "a dataset", "accelerator": "an accelerator"}


class Gathering(Protocol):
    """A layout, as far as writing needs one."""

    @property
    def size(self) -> int: ...

    def gather(self, rows: np.ndarray, /) -> np.ndarray | None: ...


class Writer:
    """A file that rank 0 writes for all ranks, and that appears only when whole. Collective."""

    def __init__(self, path: PathLike, kind: str, comm: MPI.Comm) -> None:
        # Resolved, so that a symbolic link is written through, not replaced.
        self._path, self._kind, self.comm = Path(path).resolve(), kind, comm
        self._file: Any = None

    def __enter__(self) -> Writer:
        self._draft = on_root(self.comm, lambda: draft_for(self._path))
        try:
            self.run(self._open)
        except BaseException:
            self._discard()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is None:
                self.run(lambda file: file.close())
                on_root(self.comm, lambda: publish(self._draft, self._path))
        finally:
            self._discard()

    def run(self, step: Callable[[h5py.File], object]) -> None:
        """Run a step on rank 0."""
        with shared_errors(self.comm), writing(self._path):
            if self.comm.rank == 0:
                step(self._file)

    def write_rows(self, name: str, rows: Snapshots, layout: Gathering) -> None:
        """Write distributed rows a few at a time, so that no rank holds them all."""
        self.run(lambda file: create_table(file, name, len(rows), layout.size))
        for block in blocks(len(rows), layout.size, 1 << 21):
            with shared_errors(self.comm):
                mine = rows[block]
            whole = layout.gather(mine)
            self.run(lambda file: file[name].__setitem__(block, whole))  # noqa: B023

    def _open(self, _: None) -> None:
        self._file = hdf5_file(self._draft, "w", libver=("v110", "v110"))
        self._file.attrs.update(
            format=f"rrff-{self._kind}", format_version=FORMAT_VERSION, written_by=__version__
        )

    def _discard(self) -> None:
        if self.comm.rank == 0:
            if self._file is not None:
                with suppress(OSError, RuntimeError):
                    self._file.close()
            self._draft.unlink(missing_ok=True)


def create_table(group: h5py.Group, name: str, n_rows: int, n_columns: int) -> h5py.Dataset:
    if n_rows == 0:
        return group.create_dataset(name, (0, n_columns), float)
    columns = blocks(n_columns, 1, _CHUNK_ENTRIES)[-1]
    width = columns.stop - columns.start
    chunks = (min(n_rows, max(1, _CHUNK_ENTRIES // width)), width)
    return group.create_dataset(name, (n_rows, n_columns), float, chunks=chunks, fletcher32=True)


def write_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    group.create_dataset(name, data=array, fletcher32=bool(array.size and array.ndim))


def read_array(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.dtype.kind not in "fiub":
        raise TypeError(f"{dataset.name} does not hold numbers")
    require_memory(
        float(np.prod(dataset.shape, dtype=float)) * dataset.dtype.itemsize,
        f"Reading {dataset.name} from {dataset.file.filename}",
        "Use a machine with more memory, or fewer ranks on it.",
    )
    return np.asarray(dataset[()])


def read_rows(table: h5py.Dataset, rows: slice | np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some columns of some rows, a bounded block at a time."""
    indices = np.arange(len(table))[rows] if isinstance(rows, slice) else rows
    require_memory(
        8 * len(indices) * len(columns),
        f"Reading {len(indices)} rows of {table.name} from {table.file.filename}",
        "Use more ranks on more machines.",
    )
    result = np.empty((len(indices), len(columns)))
    if result.size == 0:
        return result
    span, order = slice(columns.min(), columns.max() + 1), np.argsort(indices, kind="stable")
    for run in np.split(order, np.flatnonzero(np.diff(indices[order]) != 1) + 1):
        for block in blocks(len(run), span.stop - span.start, 1 << 18):
            first = indices[run[block.start]]
            values = table[first : first + block.stop - block.start, span]
            result[run[block]] = values.take(columns - span.start, axis=1)
    if not (finite := np.isfinite(result).all(axis=1)).all():
        raise InputError(
            f"Sample {indices[np.argmin(finite)]} of {table.name[1:]} in {table.file.filename} has "
            "NaN or infinite values."
        )
    return result


def kind_of(file: h5py.File) -> str | None:
    """One of ``_KINDS``, or ``None`` for a foreign file."""
    return next((kind for kind in _KINDS if str(file.attrs.get("format")) == f"rrff-{kind}"), None)


@contextmanager
def reading(path: PathLike, kind: str | None, comm: MPI.Comm | None) -> Iterator[h5py.File]:
    """Open a file of this kind on every rank. The block must not communicate. Collective."""
    with shared_errors(comm), open_hdf5(path) as file, damage_reported(path):
        found = kind_of(file)
        if found is None:
            raise InputError(f"{path} is not an rrff {kind or 'model or dataset'} file.")
        if kind is not None and kind != found:
            raise InputError(f"{path} holds {_KINDS[found]}, not {_KINDS[kind]}.")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has the newer format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade rrff-fenicsx."
            )
        yield file


@contextmanager
def damage_reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError, OSError) as error:
        raise InputError(f"{path} is incomplete or damaged: {error}") from error
