"""Reads the meshes and time series in an XDMF file into arrays, on one process.

DOLFINx's own reader needs to be told the grid's name, follows HDF5 links, cannot read functions,
and can abort on a damaged file.
"""

import re
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, Tags
from rrff_fenicsx.io.cells.blocks import UNMARKED, CellBlock, cell_numbers, stacked
from rrff_fenicsx.io.cells.meshing import entities_of
from rrff_fenicsx.io.cells.pieces import Grid, Piece
from rrff_fenicsx.io.files.foreign import damage_reported
from rrff_fenicsx.io.meshes.xdmf.arrays import Arrays, identity
from rrff_fenicsx.io.meshes.xdmf.cells import dimension, read_cells, read_piece
from rrff_fenicsx.io.meshes.xdmf.links import Document
from rrff_fenicsx.io.meshes.xdmf.tree import Leaf, leaves

XDMF_SUFFIXES = (".xdmf", ".xmf")


class Block(NamedTuple):
    """One field on one grid."""

    attribute: ET.Element
    grid: Leaf


def centre(attribute: ET.Element) -> str:
    return attribute.get("Center", "Node").lower()


class XdmfReader:
    """An XDMF file's grids. Close it, or its HDF5 files stay open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with damage_reported(path):
            self._document = Document(path)
        self.arrays = Arrays(path)
        try:
            with damage_reported(path):
                self._grids = leaves(self._document, self.arrays)
            self._meshes = {grid.mesh for grid in self._grids if grid.has_mesh}
            if not self._meshes:
                raise InputError(f"{path} holds no XDMF grid with a topology and a geometry.")
        except InputError:
            self.close()
            raise
        self._tdim = max(_dimension(grid) for grid in self._grids if grid.has_mesh)
        self._first = next(g for g in self._grids if g.has_mesh and _dimension(g) == self._tdim)

    def close(self) -> None:
        """Close the HDF5 files."""
        self.arrays.close()

    def piece(self, grid: Leaf) -> Piece:
        assert grid.topology is not None and grid.geometry is not None
        with damage_reported(self.path):
            return read_piece(grid.topology, grid.geometry, self.arrays, self.path)

    def fields(self) -> dict[str, list[list[Block]]]:
        """The fields by name. Each has its steps in the order of the file, and those their blocks.

        Grids of one time are blocks of one step, unless they have one mesh.
        """
        found: dict[str, list[list[Block]]] = {}
        latest: dict[tuple[object, ...], tuple[list[Block], set[object]]] = {}
        for grid in self._grids:
            attributes = [a for a in grid.element.findall("Attribute") if centre(a) != "grid"]
            if not attributes or self._only_marks(grid):
                continue
            grid = self._with_mesh(grid)
            mesh = grid.mesh
            for attribute in attributes:
                key = (name := attribute.get("Name", "")), grid.time, grid.repeat
                if key not in latest or mesh in latest[key][1]:
                    latest[key] = [], set()
                    found.setdefault(name, []).append(latest[key][0])
                latest[key][0].append(Block(attribute, grid))
                latest[key][1].add(mesh)
        return found

    def is_from_dolfinx(self, block: Block) -> bool:
        """DOLFINx gives each function a grid of the same name, which borrows the mesh."""
        grid, name = block.grid.element, block.attribute.get("Name", "")
        names = name, re.sub("^(real|imag)_", "", name)
        return grid in self._document.borrowers and grid.get("Name") in names

    def _only_marks(self, grid: Leaf) -> bool:
        """Whether it holds markers of cells or facets, as DOLFINx and legacy FEniCS write them."""
        attributes = grid.element.findall("Attribute")
        if grid.element.find("Topology") is None or any(centre(a) != "cell" for a in attributes):
            return False
        if grid.geometry is None:
            return True
        tags = all(self.is_from_dolfinx(Block(attribute, grid)) for attribute in attributes)
        return grid.time is None and (tags or _dimension(grid) < self._tdim)

    def _with_mesh(self, grid: Leaf) -> Leaf:
        if grid.has_mesh:
            return grid
        if len(self._meshes) > 1 or grid.topology is not None:
            name = grid.element.get("Name")
            raise InputError(f"{self.path} does not say which mesh {name!r} is on.")
        return grid._replace(topology=self._first.topology, geometry=self._first.geometry)

    def tagged_mesh(self, notes: list[str]) -> MeshArrays:
        """The file's first mesh, with the first integer markers of each dimension as its tags."""
        first, blocks = self._first, dict[tuple[object, ...], Leaf]()
        for grid in self._grids:
            beside = grid.whole is not None and grid[3:] == first[3:]
            if grid.has_mesh and (grid is first or beside) and not self._only_marks(grid):
                blocks.setdefault(grid.mesh, grid)
        blocks = blocks or {first.mesh: first}
        pieces = [self.piece(grid) for grid in blocks.values()]
        for piece, grid in zip(pieces, blocks.values(), strict=True):
            piece.blocks = self._marked(piece.blocks, piece.n_cells, grid)
        arrays, others = Grid(pieces, self.path).joined().mesh, set()
        arrays.variant = "equispaced" if arrays.degree > 2 else "unset"
        for grid in self._grids:
            if grid.topology is None or grid.time is not None or grid.repeat:
                continue
            if grid.mesh in blocks and (len(pieces) > 1 or grid is first):
                continue
            if len(pieces) == 1 and self._marks_first(grid, pieces[0]):
                self._add_tags(arrays, grid)
            else:
                others.add(grid.element.get("Name", "one without a name"))
        if others:
            listed = ", ".join(sorted(others))
            notes.append(f"{self.path} has several meshes. The first is read, not {listed}.")
        return arrays

    def _marks_first(self, grid: Leaf, first: Piece) -> bool:
        """Whether the grid's cells lie in the first mesh. Legacy FEniCS may store that again."""
        assert self._first.geometry is not None
        if grid.geometry is None or grid.mesh == self._first.mesh:
            return True
        if identity(grid.geometry) == identity(self._first.geometry) and self._only_marks(grid):
            return True
        own = self.piece(grid)
        cells, theirs = (
            [block.nodes.tobytes() for block in stacked(p.blocks)] for p in (own, first)
        )
        same_cells = _dimension(grid) < self._tdim or cells == theirs
        return same_cells and np.array_equal(own.points, first.points)

    def _marked(self, blocks: list[CellBlock], n_cells: int, grid: Leaf) -> list[CellBlock]:
        """With the first cell data of a grid without a time that is one whole number a cell."""
        blocks = stacked(blocks)
        for attribute in grid.element.findall("Attribute") if grid.time is None else ():
            if centre(attribute) == "cell":
                values = self.arrays.of(attribute).ravel()
                if len(values) == n_cells and (values == np.round(values)).all():
                    # Legacy FEniCS's "unmarked" is 2**64 - 1.
                    markers = np.where(np.abs(values) < 2**31, values.astype(float), UNMARKED)
                    return [b._replace(markers=markers[cell_numbers([b])]) for b in blocks]
        return blocks

    def _add_tags(self, arrays: MeshArrays, grid: Leaf) -> None:
        assert grid.topology is not None
        if grid.element.find("Attribute") is None:
            return
        with damage_reported(self.path):
            blocks = self._marked(*read_cells(grid.topology, self.arrays, self.path), grid)
        found: dict[int, list[Tags]] = {}
        for block in blocks:
            assert block.markers is not None
            if block.dim < len(arrays.topology) and (kept := block.markers != UNMARKED).any():
                entities, parents = entities_of(block.only(kept), arrays)
                markers = block.markers[kept][parents].astype(np.int32)
                found.setdefault(block.dim, []).append(Tags(entities, markers))
        for dim, parts in found.items():
            arrays.tags.setdefault(dim, Tags(*map(np.concatenate, zip(*parts, strict=True))))


def _dimension(grid: Leaf) -> int:
    """A mixed topology counts as solid, so that no mesh is taken for markers on another."""
    assert grid.topology is not None
    return 3 if (dim := dimension(grid.topology)) is None else dim
