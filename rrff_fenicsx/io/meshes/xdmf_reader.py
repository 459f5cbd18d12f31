"""Reads the meshes and time series in an XDMF file into arrays, on one process.

DOLFINx's own reader needs to be told the grid's name, follows HDF5 links, cannot read functions,
and can abort on a damaged file.
"""

import math
import re
import xml.etree.ElementTree as ET
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import dolfinx
import h5py
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import CELL_TYPES, MeshArrays, Tags, node_count
from rrff_fenicsx.io.files.foreign import damage_reported, parse_xml, whole_file
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.meshes.cell_blocks import require_known_points
from rrff_fenicsx.parallel.memory import require_memory

TOPOLOGY_TYPES = {
    ("interval", 1): "Polyline",
    ("interval", 2): "Edge_3",
    ("triangle", 1): "Triangle",
    ("triangle", 2): "Triangle_6",
    ("quadrilateral", 1): "Quadrilateral",
    ("quadrilateral", 2): "Quadrilateral_9",
    ("tetrahedron", 1): "Tetrahedron",
    ("tetrahedron", 2): "Tetrahedron_10",
    ("hexahedron", 1): "Hexahedron",
    ("hexahedron", 2): "Hexahedron_27",
}
_CELLS = {name.lower(): cell for cell, name in TOPOLOGY_TYPES.items()} | {
    "tri_6": ("triangle", 2),
    "quad_9": ("quadrilateral", 2),
    "quadrilateral_16": ("quadrilateral", 3),
    "tet_10": ("tetrahedron", 2),
    "hex_27": ("hexahedron", 2),
}
XDMF_SUFFIXES = (".xdmf", ".xmf")
_INCLUDE = "{*}include"


class Attribute(NamedTuple):
    """One field at one step: its element, the grid that holds its mesh, and its time."""

    element: ET.Element
    mesh_grid: ET.Element
    time: float | None


class XdmfReader:
    """An XDMF file's grids. Close it, or its HDF5 files stay open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[Path, h5py.File] = {}
        self._stack = ExitStack()
        self._root = parse_xml(whole_file(path), path, "an XDMF")
        self._follow_references()
        self._grids = [grid for grid in self._root.iter("Grid") if grid.find("Grid") is None]
        self._meshes = [
            grid
            for grid in self._grids
            if grid.find("Topology") is not None and grid.find("Geometry") is not None
        ]
        if not self._meshes:
            raise InputError(f"{path} holds no XDMF grid with a topology and a geometry.")

    def _follow_references(self) -> None:
        """Put each element that another refers to, within this file, in that one's place."""
        for parent in list(self._root.iter()):
            for i, child in enumerate(parent):
                if (address := child.get("Reference")) is None:
                    continue
                address = (child.text or "" if address == "XML" else address).strip()
                try:
                    target = self._root.find(re.sub(r"^(/Xdmf|(?=//))", ".", address))
                except (SyntaxError, KeyError, TypeError):
                    target = None
                chained = target is None or any("Reference" in e.attrib for e in target.iter())
                if target is None or chained or target.tag != child.tag or target.tag == "Grid":
                    raise InputError(f"{self.path} refers to {address!r}, which holds no data.")
                parent[i] = target

    def close(self) -> None:
        """Close the HDF5 files."""
        self._stack.close()

    def mesh(self, grid: ET.Element) -> MeshArrays:
        """The mesh of one grid, with all the points of the file, used or not."""
        geometry = grid.find("Geometry")
        assert geometry is not None
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        points = self.values(geometry)
        if kind not in ("X", "XY", "XYZ") or points.size % len(kind):
            raise InputError(f"{self.path} has a geometry of type {kind}. Use XY or XYZ.")
        cell_type, degree, cells = self._topology(grid)
        variant = "equispaced" if degree > 2 else "unset"
        points = points.reshape(-1, len(kind)).astype(np.float64)
        if cell_type not in CELL_TYPES:
            raise InputError(f"{self.path} has no cells. Save its points and values as a table.")
        require_known_points(cells, points, self.path)
        return MeshArrays(cell_type, degree, variant, points, cells)

    def tagged_mesh(self, notes: list[str]) -> MeshArrays:
        """The file's first mesh, with the first integer markers of each dimension as its tags."""
        first = max(self._meshes, key=_dimension)
        arrays, others = self.mesh(first), set()
        for grid in self._grids:
            if grid.find("Topology") is None or grid.find("Time") is not None:
                continue
            # Legacy FEniCS may store the points again with its markers.
            if grid in self._meshes and mesh_source(grid) != mesh_source(first):
                own = self.values(grid.findall("Geometry")[0])
                another = _dimension(grid) == _dimension(first) and not np.array_equal(
                    self._topology(grid)[2], arrays.cells
                )
                if another or not np.array_equal(own.ravel(), arrays.points.ravel()):
                    others.add(grid.get("Name"))
                    continue
            for attribute in grid.findall("Attribute[@Center='Cell']"):
                self._add_tags(arrays, grid, self.values(attribute))
        if others:
            notes.append(f"{self.path} has several meshes. The first is read, not {others}.")
        return arrays

    def _add_tags(self, arrays: MeshArrays, grid: ET.Element, values: np.ndarray) -> None:
        cell_type, _, nodes = self._topology(grid)
        shapes = {"point": (0, 1), "interval": (1, 2), "triangle": (2, 3), "quadrilateral": (2, 4)}
        dim, n_vertices = shapes.get(cell_type, (3, len(arrays.topology[0])))
        if values.size == len(nodes) and (values == np.round(values)).all():
            kept = np.abs(values.ravel()) < 2**31  # Legacy FEniCS's "unmarked" is 2**64 - 1.
            marked = Tags(nodes[kept, :n_vertices], values.ravel()[kept].astype(np.int32))
            arrays.tags.setdefault(dim, marked)

    def fields(self) -> dict[str, list[Attribute]]:
        """The fields by name, each with its steps in the order of the file."""
        found: dict[str, list[Attribute]] = {}
        tdim = max(map(_dimension, self._meshes))
        for grid in self._grids:
            attributes = [
                attribute
                for attribute in grid.findall("Attribute")
                if attribute.get("Center", "Node").lower() in ("node", "cell")
                or attribute.get("ItemType") == "FiniteElementFunction"
            ]
            if not attributes or (mesh := self._mesh_of(grid)) is None:
                continue
            stamp = grid.find("Time[@Value]")
            if stamp is None and _dimension(mesh) < tdim and grid.find("*[@Center='Node']") is None:
                continue  # Markers on facets.
            with damage_reported(self.path):
                time = None if stamp is None else float(stamp.attrib["Value"])
            for attribute in attributes:
                step = Attribute(attribute, mesh, time)
                found.setdefault(attribute.get("Name", ""), []).append(step)
        return found

    def _mesh_of(self, grid: ET.Element) -> ET.Element | None:
        """The grid that holds the mesh of ``grid``, or None if that is only a set of markers."""
        if grid.find("Topology") is not None:
            return grid if grid.find("Geometry") is not None else None
        include = grid.find(_INCLUDE)
        pointer = "" if include is None else include.get("xpointer", "")
        if name := re.search(r"""@Name=(['"])(.*?)\1""", pointer):
            # Legacy FEniCS names the series, and means its first step.
            for named in self._root.iter("Grid"):
                if named.get("Name") == name[2]:
                    for mesh in named.iter("Grid"):
                        if mesh in self._meshes:
                            return mesh
        elif pointer.startswith("xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]"):
            return self._meshes[0]
        if len({mesh_source(mesh) for mesh in self._meshes}) > 1:
            raise InputError(f"{self.path} does not say which mesh {grid.get('Name')!r} is on.")
        return self._meshes[0]

    def _topology(self, grid: ET.Element) -> tuple[str, int, np.ndarray]:
        topology = grid.find("Topology")
        assert topology is not None
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if kind == "polyvertex":
            return "point", 0, self.values(topology).reshape(-1, 1).astype(np.int64)
        if kind not in _CELLS:
            raise InputError(
                f"{self.path} has a {kind} topology. Save cells of one type: "
                f"{', '.join(TOPOLOGY_TYPES.values())}."
            )
        cell_type, degree = _CELLS[kind]
        nodes, width = self.values(topology), node_count(cell_type, degree)
        misshapen = nodes.size % width or (nodes.ndim > 1 and nodes.shape[-1] != width)
        if misshapen or (nodes != np.round(nodes)).any():
            raise InputError(f"{self.path} is damaged: a {kind} cell needs {width} point numbers.")
        order = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[cell_type], width)
        return cell_type, degree, nodes.reshape(-1, width)[:, order].astype(np.int64)

    def values(self, parent: ET.Element, position: int = 1) -> np.ndarray:
        """The array in a ``DataItem`` of a geometry, topology or attribute."""
        item = next(iter(parent.findall("DataItem")[position - 1 :]), None)
        damaged = f"{self.path} is damaged: the data of a {parent.tag}"
        if item is None or not item.text:
            raise InputError(f"{damaged} is missing.")
        storage = item.get("Format", "XML").upper()
        if storage not in ("XML", "HDF") or item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"{self.path} must hold plain arrays, in the XML or in HDF5.")
        values = self._heavy(item.text.strip()) if storage == "HDF" else item.text.split()
        try:
            shape = [int(size) for size in item.get("Dimensions", "-1").split()]
            return np.asarray(values, dtype=np.float64 if storage == "XML" else None).reshape(shape)
        except ValueError as error:
            raise InputError(f"{damaged} is not the declared array: {error}.") from error

    def _heavy(self, address: str) -> np.ndarray:
        name, _, key = address.rpartition(":/") if ":/" in address else address.rpartition(":")
        # Only beside the XDMF file: a file may not send the reader elsewhere.
        relative = Path(name.replace("\\", "/"))
        if relative.is_absolute() or ".." in relative.parts:
            relative = Path(relative.name)
        path = self.path.parent / relative
        if path not in self._files:
            if not path.is_file():
                raise InputError(f"{self.path} keeps its data in {path}, which does not exist.")
            self._files[path] = self._stack.enter_context(open_hdf5(path))
        try:
            dataset = self._files[path].get(key)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiu":
                raise InputError(f"{path} lacks the array {key!r} that {self.path} refers to.")
            require_memory(8 * math.prod(dataset.shape), f"Reading {path}", "Use a coarser mesh.")
            return dataset[()]
        except OSError as error:
            raise InputError(f"{path} is damaged: {error}") from error


def _dimension(grid: ET.Element) -> int:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    cell_type = "point" if kind == "polyvertex" else _CELLS.get(kind, ("",))[0]
    return {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell_type, 3)


def mesh_source(grid: ET.Element) -> tuple[str | None, str | None]:
    """Equal for grids that refer to the same points and cells."""
    return grid.findtext("Geometry/DataItem"), grid.findtext("Topology/DataItem")
