"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from mpi4py import MPI

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.parallel.collective import on_root

PathLike = str | os.PathLike[str]


def draft_for(path: Path) -> Path:
    """Create an empty file beside ``path``, to be renamed to it when it is whole."""
    with writing(path):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
        draft.touch()
    return draft


def require_writable(path: PathLike, comm: MPI.Comm) -> None:
    """Fail now, not after the work whose result goes there. Collective."""
    on_root(comm, lambda: draft_for(Path(path)).unlink())


def publish(draft: Path, path: Path) -> None:
    with writing(path):
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)


def write_text(path: Path, text: str) -> None:
    draft = draft_for(path)
    with writing(path):
        draft.write_text(text)
    publish(draft, path)
