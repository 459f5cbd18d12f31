"""The two spaces of a model or dataset file."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from mpi4py import MPI

import h5py
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh, gather_mesh
from rrff_fenicsx.fem.spaces.elements import build_element, describe_element, element_name
from rrff_fenicsx.fem.spaces.layout import Layout, ParameterLayout, SpaceLayout, check_spaces
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.storage.container import (
    PathLike,
    Writer,
    damage_reported,
    read_array,
    reading,
    write_array,
)
from rrff_fenicsx.parallel.collective import shared_errors

SIDES = ("input", "output")


class Attached(NamedTuple):
    """A space, and the file's columns that hold this rank's values."""

    layout: Layout
    columns: np.ndarray


def write_spaces(writer: Writer, layouts: tuple[Layout, Layout]) -> None:
    """Collective."""
    meshes: list[Mesh] = []
    for side, layout in zip(SIDES, layouts, strict=True):
        record: dict[str, Any] = {"parameters": layout.size}
        anchors = []
        if isinstance(layout, SpaceLayout):
            if layout.space.mesh not in meshes:
                _write_mesh(writer, f"meshes/{len(meshes)}", layout.space.mesh)
                meshes.append(layout.space.mesh)
            record = {
                "mesh": meshes.index(layout.space.mesh),
                "element": describe_element(layout.space.ufl_element()),
                "complex": bool(layout.is_complex),
            }
            anchors = [field.nodes.sorted_anchors() for field in layout.fields]
        writer.run(lambda file: _write_space(file, side, record, anchors))  # noqa: B023


def read_spaces(
    path: PathLike, kind: str, spaces: tuple[Any, Any], comm: MPI.Comm | None
) -> tuple[Attached, Attached]:
    """Attach to the given spaces, and rebuild those that are ``None``. Collective."""
    given = [space.mesh.comm for space in spaces if isinstance(space, fem.FunctionSpace)]
    comm = given[0] if given else MPI.COMM_WORLD if comm is None else comm
    with reading(path, kind, comm) as file:
        records = [read_record(file, side) for side in SIDES]
    meshes: dict[int, Mesh] = {}
    U, V = (
        _rebuild(path, kind, record, meshes, comm) if space is None else space
        for space, record in zip(spaces, records, strict=True)
    )
    with shared_errors(comm):
        check_spaces(U, V)
    comm = V.mesh.comm
    with open_hdf5(path) as file:
        return attach(file, "input", U, comm), attach(file, "output", V, comm)


def read_record(file: h5py.File, side: str) -> dict[str, Any]:
    record = json.loads(file[f"{side}_space"].attrs["record"])
    if "parameters" in record:
        return {"parameters": int(record["parameters"])}
    return {key: record[key] for key in ("mesh", "element", "complex")}


def attach(file: h5py.File, side: str, space: Any, comm: MPI.Comm) -> Attached:
    """Match a space with the file's, however it is numbered and partitioned. Collective."""
    path = file.filename
    with shared_errors(comm), damage_reported(path):
        record, stored = read_record(file, side), file[f"{side}_space"]
        anchors = [
            read_array(stored[f"anchors_{i}"]) if comm.rank == 0 else None
            for i in range(len(stored))
        ]
        expected = _name(record)
    own = {"parameters": space}
    if isinstance(space, fem.FunctionSpace):
        own = {"element": describe_element(space.ufl_element())}
    mismatch = f"The {side} space is not the one in {path}"
    remedy = "Load without spaces; inputs on other meshes and elements are then interpolated."
    if not all(key in record and _equivalent(own[key], record[key]) for key in own):
        variant = " in another variant" if _name(own) == expected else ""
        raise InputError(f"{mismatch}: it is {_name(own)}, not {expected}{variant}. {remedy}")
    if "parameters" in record:
        parameters = ParameterLayout(space, comm)
        return Attached(parameters, parameters.columns)
    layout = SpaceLayout(space, bool(record["complex"]))
    try:
        with damage_reported(path):
            pairs = zip(layout.fields, anchors, strict=True)
            places = [field.nodes.places_in(stored) for field, stored in pairs]
    except InputError as error:
        raise InputError(f"{mismatch}: {error}. {remedy}") from None
    return Attached(layout, layout.columns_for(places))


def describe_space(file: h5py.File, side: str) -> str:
    record = read_record(file, side)
    if "parameters" in record:
        return _name(record)
    mesh = file[f"meshes/{record['mesh']}"]
    kind = "complex " if record["complex"] else ""
    return f"{kind}{_name(record)} on {len(mesh['cells'])} {mesh.attrs['cell_type']} cells"


def _name(record: dict[str, Any]) -> str:
    if "parameters" in record:
        return f"{record['parameters']} parameters"
    return element_name(record["element"])


def _equivalent(own: Any, stored: Any) -> bool:
    if isinstance(own, dict) and isinstance(stored, dict):
        # Up to degree 2 the variants have the same points, which the anchors confirm.
        same_points = own.get("family") == "P" and own["degree"] < 3
        ignored = {"lagrange_variant"} if same_points else set()
        return own.keys() == stored.keys() and all(
            _equivalent(own[key], stored[key]) for key in own.keys() - ignored
        )
    if isinstance(own, list) and isinstance(stored, list):
        return len(own) == len(stored) and all(map(_equivalent, own, stored))
    if isinstance(own, float) and isinstance(stored, float):
        return abs(own - stored) < 1e-6
    return own == stored


def _write_space(file: h5py.File, side: str, record: dict[str, Any], anchors: list) -> None:
    group = file.create_group(f"{side}_space")
    group.attrs["record"] = json.dumps(record)
    for i, field_anchors in enumerate(anchors):
        write_array(group, f"anchors_{i}", field_anchors)


def _write_mesh(writer: Writer, name: str, mesh: Mesh) -> None:
    arrays = gather_mesh(mesh)

    def write(file: h5py.File) -> None:
        assert arrays is not None
        group = file.create_group(name)
        group.attrs.update(cell_type=arrays.cell_type, degree=arrays.degree, variant=arrays.variant)
        write_array(group, "points", arrays.points)
        write_array(group, "cells", arrays.cells)

    writer.run(write)


def _rebuild(
    path: PathLike, kind: str, record: dict[str, Any], meshes: dict[int, Mesh], comm: MPI.Comm
) -> Any:
    if "parameters" in record:
        return record["parameters"]
    if record["mesh"] not in meshes:
        with reading(path, kind, comm) as file:
            arrays = _read_mesh(file[f"meshes/{record['mesh']}"]) if comm.rank == 0 else None
        meshes[record["mesh"]] = build_mesh(arrays, comm).mesh
    mesh = meshes[record["mesh"]]
    with damage_reported(path):
        element = build_element(record["element"], mesh.basix_cell(), mesh.geometry.x.dtype)
        return fem.functionspace(mesh, element)


def _read_mesh(group: h5py.Group) -> MeshArrays:
    return MeshArrays(
        cell_type=str(group.attrs["cell_type"]),
        degree=int(group.attrs["degree"]),
        variant=str(group.attrs["variant"]),
        points=read_array(group["points"]),
        cells=read_array(group["cells"]),
    )
