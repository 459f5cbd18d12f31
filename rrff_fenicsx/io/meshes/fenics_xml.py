"""Reads a mesh in legacy FEniCS's XML, with the markers in its ``domains``.

meshio's reader drops those markers, opens the file's neighbours, and leaves missing rows unset.
"""

import gzip
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import CELL_TYPES, MeshArrays, Tags, label_entities
from rrff_fenicsx.io.cells.meshing import require_known_points
from rrff_fenicsx.io.files.foreign import damage_reported, parse_xml, require_room, whole_file

_TREE_BYTES = 16  # For each byte of XML.


def read_fenics_xml(path: Path) -> MeshArrays:
    """The mesh in a .xml or .xml.gz file."""
    with damage_reported(path):
        data = _unzipped(path) if path.suffix.lower() == ".gz" else whole_file(path, _TREE_BYTES)
        mesh = parse_xml(data, path, "a FEniCS XML").find("mesh")
        if mesh is None or mesh.get("celltype") not in CELL_TYPES:
            raise InputError(f"{path} holds no FEniCS mesh. Name the mesh's own .xml file.")
        points = _rows(mesh, "vertices", list("xyz"[: int(mesh.attrib["dim"])]), float)
        arrays = MeshArrays(mesh.attrib["celltype"], 1, "unset", points, np.empty(0))
        arrays.cells = _rows(mesh, "cells", [f"v{i}" for i in range(len(arrays.topology[0]))], int)
        require_known_points(arrays.cells, points, path)
        for markers in mesh.iterfind("domains/mesh_value_collection[value]"):
            dim, names = int(markers.attrib["dim"]), ("cell_index", "local_entity", "value")
            cell, local, values = np.array([[int(m.attrib[n]) for n in names] for m in markers]).T
            # FEniCS counts a simplex's entities as DOLFINx does, once its vertices are sorted.
            cells = arrays.cells if arrays.cell_type in CELL_TYPES[2::2] else np.sort(arrays.cells)
            entities = cells[cell[:, None], np.array(arrays.topology[dim])[local]]
            once = np.unique(label_entities(entities), return_index=True)[1]
            arrays.tags[dim] = Tags(entities[once], values[once].astype(np.int32))
    return arrays


def _rows(mesh: ET.Element, section: str, names: list[str], kind: type) -> np.ndarray:
    items = sorted(mesh.iterfind(f"{section}/*"), key=lambda item: int(item.attrib["index"]))
    declared = int(mesh.findall(section)[0].attrib["size"])
    if len(items) != declared or any(int(it.attrib["index"]) != i for i, it in enumerate(items)):
        raise ValueError(f"it does not list each of its {declared} {section} once")
    return np.array([[kind(item.attrib[name]) for name in names] for item in items])


def _unzipped(path: Path) -> bytes:
    data = bytearray()
    with gzip.open(path) as file:
        while chunk := file.read(1 << 24):
            data += chunk
            require_room(_TREE_BYTES * len(data), path)
    return bytes(data)
