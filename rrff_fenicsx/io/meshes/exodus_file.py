"""Reads an Exodus mesh from its netCDF container, through SciPy or h5py.

meshio's reader needs a second HDF5 library, which follows links, and drops blocks and side sets.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.io.cells.blocks import TETRAHEDRALIZE, CellBlock
from rrff_fenicsx.io.cells.meshing import highest, mesh_of_blocks
from rrff_fenicsx.io.cells.shapes import low_order
from rrff_fenicsx.io.files.foreign import damage_reported, require_room
from rrff_fenicsx.io.files.hdf5 import open_hdf5

EXODUS_SUFFIXES = (".exo", ".e", ".ex2", ".exii", ".g", ".gen")
_KINDS = {"TRI": "triangle", "TET": "tetrahedron", "HEX": "hexahedron", "SPH": "point"}
_KINDS |= {"QUA": "quadrilateral", "SHE": "quadrilateral", "WED": "prism", "PYR": "pyramid"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval") | {"CIR": "point"}
# Exodus lists the upright edges before those of the top.
_TO_VTK = {
    "hexahedron": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20],
    "prism": [*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17],
}
# The vertices of each side, in the order that side sets count them.
_SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "prism": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
_FACETS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def read_exodus(path: Path) -> MeshArrays:
    """The mesh, with its blocks as cell tags and its side sets as facet tags."""
    with damage_reported(path):
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                return _mesh(file, path)
        with path.open("rb") as stream:
            if (start := stream.read(4)) not in (b"CDF\x01", b"CDF\x02"):
                raise InputError(
                    f"{path} is in netCDF's CDF-5 format. Convert it: nccopy -k nc4 {path} out.exo"
                    if start == b"CDF\x05"
                    else f"{path} is not an Exodus file: it is neither netCDF nor HDF5."
                )
        # Mapped, so that results stay on disk, and a false size cannot allocate anything.
        with netcdf_file(path, mmap=True) as classic:
            try:
                return _mesh(classic.variables, path)
            except InputError as error:
                message = str(error)  # Its traceback would keep the mapping open.
        raise InputError(message)


def _mesh(variables: Mapping[str, Any], path: Path) -> MeshArrays:
    def read(name: str) -> np.ndarray:
        require_room(32 * math.prod(variables[name].shape), path)
        return np.array(variables[name][...])

    axes = [read(name) for name in ("coordx", "coordy", "coordz") if name in variables]
    points = np.stack(axes or list(read("coord")), axis=1)
    blocks, shells, groups = [], False, {}
    for i, tag, name in _numbered(variables, "eb", "connect"):
        variable = variables[f"connect{i}"]
        kind = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        kind = (kind.decode() if isinstance(kind, bytes) else kind).upper()
        shells |= "SHELL" in kind or (kind.startswith("TRI") and points.shape[1] == 3)
        nodes = read(f"connect{i}").astype(np.int64) - 1
        if kind[:3] not in _KINDS:
            raise InputError(f"{path} has {kind} elements, which are not read. {TETRAHEDRALIZE}")
        shape, width = _KINDS[kind[:3]], nodes.shape[1]
        shape = "triangle" if kind in ("SHELL3", "SHELL6") else shape
        if shape in _TO_VTK and low_order(shape, width):
            nodes = nodes[:, _TO_VTK[shape][:width]]
        blocks.append(CellBlock(shape, nodes, np.full(len(nodes), tag)))
        groups[name] = (blocks[-1].dim, tag)
    tdim = highest(blocks, path)[0].dim
    starts, facets = np.cumsum([0] + [len(block.nodes) for block in blocks]), []
    for i, tag, name in _numbered(variables, "ss", "elem_ss"):
        # A shell's first two sides are its faces.
        cells = read(f"elem_ss{i}") - 1
        sides = read(f"side_ss{i}") - 1 - 2 * (shells and tdim == 2)
        for block, start in zip(blocks, starts, strict=False):
            inside = (start <= cells) & (cells < start + len(block.nodes))
            for side, vertices in enumerate(
                _SIDES[block.name].split() if block.dim == tdim else []
            ):
                if len(own := cells[inside & (sides == side)] - start):
                    nodes = block.nodes[own[:, None], list(map(int, vertices))]
                    facets.append(CellBlock(_FACETS[len(vertices)], nodes, np.full(len(own), tag)))
                    groups[name] = (tdim - 1, tag)
    arrays = mesh_of_blocks(points, blocks + facets, path)
    arrays.physical_groups = {name: group for name, group in groups.items() if name}
    return arrays


def _numbered(variables: Mapping[str, Any], kind: str, data: str) -> list[tuple[int, int, str]]:
    """The position from 1, the ID and the name of each block or side set that is not empty."""
    found = []
    for i in sorted(int(n[len(data) :]) for n in variables if n.rstrip("0123456789") == data):
        tag = int(variables[f"{kind}_prop1"][i - 1]) if f"{kind}_prop1" in variables else i
        letters = variables[f"{kind}_names"][i - 1, :256] if f"{kind}_names" in variables else []
        name = np.array(letters).tobytes().partition(b"\0")[0].decode(errors="replace")
        found.append((i, tag, name))
    return found
