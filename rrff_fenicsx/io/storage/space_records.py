"""The two sides of a model or dataset file, part by part."""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from mpi4py import MPI

import h5py
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.meshes.mesh_arrays import build_mesh
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.shapes.side import ShapedLayout, meshes_of
from rrff_fenicsx.fem.spaces.elements import build_element, describe_element, element_name
from rrff_fenicsx.fem.spaces.layout import Layout, SpaceLayout, check_spaces
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Structure, as_parts, side_comm
from rrff_fenicsx.fem.time.layouts import History
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.storage.container import (
    PathLike,
    Writer,
    damage_reported,
    read_array,
    read_rows,
    reading,
    write_array,
)
from rrff_fenicsx.io.storage.history_records import attach_history, describe_history, write_history
from rrff_fenicsx.io.storage.mesh_records import placement_before_move, read_mesh, write_mesh
from rrff_fenicsx.parallel.collective import shared_errors

SIDES = ("input", "output")
_REMEDY = "Load without spaces; inputs on other meshes and elements are then interpolated."


class Attached(NamedTuple):
    """A side, and the file's columns that hold this rank's values.

    Attributes:
        parts: The columns of each part, as if it were alone in the file.
    """

    layout: Any
    columns: np.ndarray
    parts: list[np.ndarray]


def write_spaces(writer: Writer, layouts: tuple[Layout, Layout]) -> None:
    """Collective."""
    meshes: list[Placement] = []
    for side, layout in zip(SIDES, map(as_parts, layouts), strict=True):
        structure = layout.structure
        if structure.kind != "single":
            record: dict[str, Any] = {"parts": structure.names, "kind": structure.kind}
            if isinstance(layout, ShapedLayout):
                record["without_shape"] = {"parts": layout.given.names, "kind": layout.given.kind}
                writer.write_rows("shape_moves", layout.moves, layout.parts[-1])
            _write_record(writer, f"{side}_space", record, [])
        for group, part in zip(_groups(side, structure), layout.parts, strict=True):
            _write_part(writer, group, part.step, meshes)
            if isinstance(part, History):
                write_history(writer, group, part)


def copy_spaces(source: h5py.File, target: h5py.File, names: Sequence[list[str]]) -> None:
    """The meshes, and the named parts of each side, of a file whose sides are plain dicts."""
    source.copy("meshes", target)
    for side, kept in zip(SIDES, names, strict=True):
        whole, structure = read_structure(source, side), Structure("dict", tuple(kept))
        record = {"parts": structure.names, "kind": structure.kind}
        target.create_group(f"{side}_space").attrs["record"] = json.dumps(record)
        for name, group in zip(kept, _groups(side, structure), strict=True):
            source.copy(_groups(side, whole)[whole.names.index(name)], target, group)


def read_spaces(
    path: PathLike, kind: str, spaces: tuple[Any, Any], comm: MPI.Comm | None
) -> tuple[Attached, Attached]:
    """Attach to the given spaces, and rebuild those that are ``None``. Collective."""
    comm, meshes = side_comm(*spaces, default=comm), dict[int, Mesh]()
    with reading(path, kind, comm) as file:
        plain = _without_shape(file, "input")
        structures, wanted = [read_structure(file, side) for side in SIDES], []
        for side, structure, given in zip(SIDES, structures, spaces, strict=True):
            records = [_read_record(file[group]) for group in _groups(side, structure)]
            own = _without_shape(file, side) or structure
            parts = own.split(given, f"For {path}, the {side} space", optional=True)
            wanted.append(list(zip_longest(parts, records)))
        # With a varying mesh, the parts that shared it must share it again.
        for part, record in wanted[0] + wanted[1] if plain else ():
            for mesh in meshes_of([part]) if "mesh" in record else ():
                if native(meshes.setdefault(record["mesh"], mesh)) is not native(mesh):
                    raise InputError(f"Spaces that share a mesh in {path} must share one here.")
    U, V = (
        structure.join(
            _rebuild(path, kind, record, meshes, comm) if part is None else part
            for part, record in parts
        )
        for structure, parts in zip(structures, wanted, strict=True)
    )
    with shared_errors(comm):
        check_spaces(U, V, plain is not None)
    comm = side_comm(U, V, default=comm)
    with open_hdf5(path) as file:
        return attach(file, "input", U, comm), attach(file, "output", V, comm)


def read_structure(file: h5py.File, side: str) -> Structure:
    record = json.loads(file[f"{side}_space"].attrs["record"])
    if "parts" not in record:
        return Structure("single")
    return Structure(record["kind"], tuple(record["parts"]))


def attach(file: h5py.File, side: str, space: Any, comm: MPI.Comm) -> Attached:
    """Match a side with the file's, however it is numbered and partitioned. Collective."""
    with shared_errors(comm), damage_reported(file.filename):
        structure = read_structure(file, side)
        groups = [file[group] for group in _groups(side, structure)]
        spaces = structure.split(space, f"For {file.filename}, the {side} space")
        plain = _without_shape(file, side)
    parts = [
        _with_history(group, _attach_part(group, title, part, comm))
        for group, title, part in zip(
            groups, structure.titles(f"{side} space"), spaces, strict=True
        )
    ]
    if structure.kind == "single":
        return parts[0]
    layout = PartsLayout(structure, [part.layout for part in parts], comm)
    columns = [part.columns for part in parts]
    if plain is not None:
        layout = ShapedLayout(plain, layout.parts, comm)
        with shared_errors(comm), damage_reported(file.filename):
            moves = read_rows(file["shape_moves"], slice(None), columns[-1])
        if len(moves):
            layout.adopt_moves(moves)
    return Attached(layout, layout.join_columns(columns), columns)


def describe_space(file: h5py.File, side: str) -> Any:
    """A few words for each part."""
    structure = read_structure(file, side)
    parts = [_describe_part(file[g]) + describe_history(file[g]) for g in _groups(side, structure)]
    if (plain := _without_shape(file, side)) is not None:
        return dict(
            zip(
                [*plain.titles("input"), "shape"],
                [*parts[: len(plain.names)], parts[-1]],
                strict=True,
            )
        )
    return structure.join(parts)


def _without_shape(file: h5py.File, side: str) -> Structure | None:
    """If the side's last part is the shape, the structure of the others."""
    record = json.loads(file[f"{side}_space"].attrs["record"]).get("without_shape")
    return record and Structure(record["kind"], tuple(record["parts"]))


def _with_history(group: h5py.Group, step: Attached) -> Attached:
    layout, columns = attach_history(group, step.layout, step.columns)
    return Attached(layout, columns, [columns])


def _groups(side: str, structure: Structure) -> list[str]:
    if structure.kind == "single":
        return [f"{side}_space"]
    return [f"{side}_space/part_{i}" for i in range(len(structure.names))]


def _write_part(writer: Writer, name: str, layout: Any, meshes: list[Placement]) -> None:
    if isinstance(layout, ParameterLayout):
        labels = sorted(layout.labels.values())
        _write_record(writer, name, {"parameters": layout.size, "labels": labels}, [])
        return
    same = (i for i, known in enumerate(meshes) if known.same_as(layout.placement))
    if (index := next(same, len(meshes))) == len(meshes):
        write_mesh(writer, f"meshes/{index}", layout.placement)
        meshes.append(layout.placement)
    record = {
        "mesh": index,
        "element": describe_element(layout.space.ufl_element()),
        "complex": bool(layout.is_complex),
    }
    _write_record(writer, name, record, [field.nodes.sorted_anchors() for field in layout.fields])


def _write_record(writer: Writer, name: str, record: dict[str, Any], anchors: list) -> None:
    def write(file: h5py.File) -> None:
        group = file.create_group(name)
        group.attrs["record"] = json.dumps(record)
        for i, field_anchors in enumerate(anchors):
            write_array(group, f"anchors_{i}", field_anchors)

    writer.run(write)


def _read_record(group: h5py.Group) -> dict[str, Any]:
    record = json.loads(group.attrs["record"])
    if "parameters" in record:
        labels = [str(label) for label in record.get("labels", [])]
        return {"parameters": int(record["parameters"]), "labels": labels}
    return {key: record[key] for key in ("mesh", "element", "complex")}


def _attach_part(group: h5py.Group, title: str, space: Any, comm: MPI.Comm) -> Attached:
    with shared_errors(comm), damage_reported(group.file.filename):
        record = _read_record(group)
        expected = _name(record)
    own = {"parameters": space}
    if isinstance(space, fem.FunctionSpace):
        own = {"element": describe_element(space.ufl_element())}
    try:
        if not all(key in record and _equivalent(own[key], record[key]) for key in own):
            found = _name(own) if Structure.of(space).kind == "single" else "several parts"
            variant = " in another variant" if found == expected else ""
            raise InputError(f"it is {found}, not {expected}{variant}")
        if "parameters" in record:
            parameters = ParameterLayout(space, comm, record["labels"])
            return Attached(parameters, parameters.columns, [parameters.columns])
        return _attach_field(group, record, space)
    except InputError as error:
        mismatch = f"The {title} is not the one in {group.file.filename}"
        raise InputError(f"{mismatch}: {error}. {_REMEDY}") from None


def _attach_field(group: h5py.Group, record: dict[str, Any], space: fem.FunctionSpace) -> Attached:
    comm, path = space.mesh.comm, group.file.filename
    with shared_errors(comm), damage_reported(path):
        mesh = group.file[f"meshes/{record['mesh']}"]
        anchors = [
            read_array(group[f"anchors_{i}"]) if comm.rank == 0 else None for i in range(len(group))
        ]
    layout = SpaceLayout(space, bool(record["complex"]), placement_before_move(mesh, space.mesh))
    with damage_reported(path):
        pairs = zip(layout.fields, anchors, strict=True)
        columns = layout.columns_for([field.nodes.places_in(stored) for field, stored in pairs])
    return Attached(layout, columns, [columns])


def _describe_part(group: h5py.Group) -> str:
    record = _read_record(group)
    if "parameters" in record:
        return _name(record)
    mesh = group.file[f"meshes/{record['mesh']}"]
    kind = "complex " if record["complex"] else ""
    return f"{kind}{_name(record)} on {len(mesh['cells'])} {mesh.attrs['cell_type']} cells"


def _name(record: dict[str, Any]) -> str:
    if "parameters" in record:
        return counted(record["parameters"], "parameter")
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


def _rebuild(
    path: PathLike, kind: str, record: dict[str, Any], meshes: dict[int, Mesh], comm: MPI.Comm
) -> Any:
    if "parameters" in record:
        return record["parameters"]
    if record["mesh"] not in meshes:
        with reading(path, kind, comm) as file:
            arrays = read_mesh(file[f"meshes/{record['mesh']}"]) if comm.rank == 0 else None
        meshes[record["mesh"]] = build_mesh(arrays, comm).mesh
    mesh = meshes[record["mesh"]]
    with damage_reported(path):
        element = build_element(record["element"], mesh.basix_cell(), mesh.geometry.x.dtype)
        return fem.functionspace(mesh, element)
