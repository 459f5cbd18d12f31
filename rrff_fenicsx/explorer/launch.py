"""Starts the explorer, or says in one line why it cannot."""

from __future__ import annotations

import importlib.util
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError

if TYPE_CHECKING:
    from rrff_fenicsx.explorer.server import Explorer

_MODULES = ("trame_server", "trame_client", "trame_vtk", "trame_vuetify", "vtkmodules")


def require_explorer(comm: MPI.Comm) -> None:
    if comm.size > 1:
        raise InputError(
            f"The explorer runs on one rank, not {comm.size}. Start it without mpirun; a saved "
            "model loads on any number of ranks."
        )
    if any(importlib.util.find_spec(name) is None for name in _MODULES):
        raise InputError('The explorer needs trame and VTK: pip install "rrff-fenicsx[explore]"')


def explore(
    surrogate: Any,
    comm: MPI.Comm,
    dataset: Dataset | None,
    host: str,
    port: int,
    folder: str | os.PathLike[str],
    browser: bool,
) -> Explorer:
    """See ``Surrogate.explore``."""
    require_explorer(comm)
    from rrff_fenicsx.explorer.scene import Scene
    from rrff_fenicsx.explorer.server import Explorer

    explorer = Explorer(Scene(surrogate, dataset, Path(folder).absolute()), host, port)
    explorer.serve(browser)
    return explorer
