"""Turns the file system's refusals into messages that name the path."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root

if TYPE_CHECKING:
    from mpi4py import MPI


def existing_file(path: str | os.PathLike[str]) -> Path:
    """``path``, once it is known to be a readable file with something in it."""
    path = Path(path)
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"{path} is empty.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return path


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the block's ``OSError`` into an ``InputError`` that names ``path``."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def staging_folder(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A temporary folder beside ``path``, from which finished files move in. Collective."""

    def create() -> Path:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.exists() and not os.access(path, os.W_OK):
                raise InputError(f"Cannot write {path}: it is read-only.")
            if path.is_dir() and path.suffix.lower() != ".bp":
                raise InputError(f"Cannot write {path}: it is a folder.")
            return Path(tempfile.mkdtemp(prefix=".rrff-", dir=path.parent))

    folder = on_root(comm, create)
    try:
        yield folder
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
