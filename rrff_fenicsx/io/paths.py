"""Turns the file system's refusals into messages that name the path."""

import os
from pathlib import Path

from rrff_fenicsx.errors import InputError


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
