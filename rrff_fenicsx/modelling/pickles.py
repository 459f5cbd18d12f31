"""Spaces cannot be pickled, so the pickle of a surrogate holds the bytes of a file."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.fem.model.sides import SideSpec
from rrff_fenicsx.io.storage.model_file import StoredModel, read_model, write_model
from rrff_fenicsx.io.storage.pickling import as_file, file_bytes


def state_of_spaces(sides: SideSpec) -> dict[str, Any]:
    """For a surrogate that is not fitted: a dataset without samples."""
    spaces = sides.input_space, sides.output_space
    empty = Dataset(*spaces, [], [], varying_mesh=sides.varying_mesh, comm=sides.comm)
    return {"file": file_bytes(empty.save, sides.comm, "Surrogate")}


def spaces_of(state: dict[str, Any]) -> tuple[Any, Any]:
    with as_file(state["file"]) as path:
        empty = Dataset.load(path, comm=MPI.COMM_SELF)
        return empty.input_space, empty.output_space


def state_of_model(stored: StoredModel) -> dict[str, Any]:
    """The cores are pickled themselves, since another library's regressor has no file format."""
    model = stored.model
    content = file_bytes(
        lambda path: write_model(path, stored, cores=False), model.outputs.comm, "Surrogate"
    )
    return {"file": content, "cores": [head.pipeline.core for head in model.heads]}


def model_of(state: dict[str, Any]) -> StoredModel:
    with as_file(state["file"]) as path:
        return read_model(path, (None, None), MPI.COMM_SELF, state["cores"])
