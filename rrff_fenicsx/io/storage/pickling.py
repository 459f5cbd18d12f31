"""Spaces cannot be pickled, so a pickle holds the bytes of a model or dataset file."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from rrff_fenicsx.errors import InputError


def file_bytes(write: Callable[[Path], None], comm: MPI.Comm, what: str) -> bytes:
    if comm.size > 1:
        raise InputError(
            f"A {what} that is spread over {comm.size} ranks cannot be pickled. Use save and load."
        )
    with tempfile.TemporaryDirectory(prefix="rrff-") as folder:
        write(path := Path(folder, "pickled.h5"))
        return path.read_bytes()


@contextmanager
def as_file(content: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rrff-") as folder:
        (path := Path(folder, "pickled.h5")).write_bytes(content)
        yield path
