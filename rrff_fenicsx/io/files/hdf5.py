"""Opens HDF5 files that come from anywhere, without following them to other files."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.paths import existing_file

# Deflate, shuffle, Fletcher, SZIP, N-bit, scale-offset and LZF. Others would load a plugin.
_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


def hdf5_file(path: str | os.PathLike[str], mode: str, **options: Any) -> h5py.File:
    """``h5py.File``, also where the file system has no locks, as Lustre and NFS may not."""
    try:
        return h5py.File(path, mode, **options)
    except OSError as error:
        # The second message means that this process already has the file open without a lock.
        about_locks = "unable to lock" in str(error) or "locking flag" in str(error)
        if not about_locks or error.errno == errno.EAGAIN:  # That lock is another program's.
            raise
    return h5py.File(path, mode, locking=False, **options)


@contextmanager
def open_hdf5(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open a self-contained HDF5 file for reading. Not collective.

    Raises:
        InputError: The file is missing, foreign or damaged (an ``OSError`` in the block counts as
            damage), or it has links, virtual or external storage, or needs a filter plugin.
    """
    path = existing_file(path)
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file.")
    damaged = f"{path} is truncated or damaged, or another program is writing it"
    try:
        with hdf5_file(path, "r") as file:
            try:
                _require_self_contained(file, path)
            except InputError:
                raise
            except (RuntimeError, KeyError, ValueError, TypeError) as error:
                raise InputError(f"{damaged}: {error}") from error
            yield file
    except OSError as error:
        raise InputError(f"{damaged}: {error}") from error


def _require_self_contained(file: h5py.File, path: Path) -> None:
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
    for name, kind in links:
        problem = _storage_problem(file[name]) if kind == h5py.h5l.TYPE_HARD else "is a link"
        if problem:
            raise InputError(
                f"{name.decode(errors='replace')!r} in {path} {problem}, which is not followed. "
                "Save the data itself in one plain HDF5 file."
            )


def _storage_problem(item: h5py.HLObject) -> str | None:
    if not isinstance(item, h5py.Dataset):
        return None
    layout = item.id.get_create_plist()
    if layout.get_layout() == h5py.h5d.VIRTUAL:
        return "is a virtual dataset"
    if layout.get_external_count():
        return "has external storage"
    if any(layout.get_filter(i)[0] not in _BUILT_IN_FILTERS for i in range(layout.get_nfilters())):
        return "refers to a compression plugin"
    return None
