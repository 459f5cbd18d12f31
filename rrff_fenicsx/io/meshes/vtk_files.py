"""Reads .vtu, .pvtu, .pvd and legacy .vtk files into arrays, on one process."""

import math
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, label_entities
from rrff_fenicsx.io.files.foreign import (
    damage_reported,
    file_named_by,
    parse_xml,
    refuse_unread_format,
    vtk_conversion,
    whole_file,
)
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.io.meshes.cell_blocks import CellBlock, mesh_of_blocks
from rrff_fenicsx.io.meshes.vtu_pieces import read_pieces
from rrff_fenicsx.parallel.memory import require_memory

VTK_SUFFIXES = (".vtu", ".pvtu", ".pvd", ".vtk")
BOOKKEEPING = re.compile(r"vtk[A-Z]\w*|(?:cell|patch|point|proc)ID|Global\w*Ids?")
_LEGACY_SIZES = re.compile(
    rb"^[ \t]*(?:DIMENSIONS|POINTS|CELL_TYPES|POINT_DATA|CELL_DATA)((?:[ \t]+\d+)+)", re.MULTILINE
)
_LEGACY_UNREAD = re.compile(
    rb"^(?:DATASET\s+(POLYDATA)|(TEXTURE_COORDINATES|GLOBAL_IDS|PEDIGREE_IDS|TENSORS6) "
    rb"|\S+ \d+ \d+ string\s*$)",
    re.MULTILINE,
)


class VtkStep(NamedTuple):
    """One dataset: its time, if it has one, and the files of its parts."""

    time: float | None
    files: list[Path]


@dataclass
class VtkGrid:
    """One dataset, with its pieces joined.

    Attributes:
        mesh: Its cells of the highest dimension, each once.
        point_rows: For each node of each cell, its row in the point data.
        discontinuous: Whether each cell has values of its own at shared nodes.
        point_data: By name.
        cell_data: By name, with a row for each cell of ``mesh``.
        from_dolfinx: Whether DOLFINx wrote it.
    """

    mesh: MeshArrays
    point_rows: np.ndarray
    discontinuous: bool
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    from_dolfinx: bool


def vtk_steps(path: Path) -> list[VtkStep]:
    """The datasets that a .pvd lists, or any other VTK file as one."""
    if path.suffix.lower() != ".pvd":
        return [VtkStep(None, [path])]
    steps: list[VtkStep] = []
    latest: dict[float, tuple[VtkStep, set[str]]] = {}
    with damage_reported(path):
        for entry in parse_xml(whole_file(path), path, "a VTK").iter("DataSet"):
            time, part = float(entry.get("timestep") or 0), entry.get("part", "")
            if time not in latest or part in latest[time][1]:
                steps.append(VtkStep(time, []))
                latest[time] = steps[-1], set()
            step, parts = latest[time]
            step.files.append(file_named_by(path, entry.attrib["file"]))
            parts.add(part)
    if not steps:
        raise InputError(f"{path} lists no datasets.")
    return steps


def read_grid(files: list[Path]) -> VtkGrid:
    """One dataset from the files of its parts."""
    path, pieces = files[0], [piece for file in files for piece in _pieces(file)]
    if not pieces:
        raise InputError(f"{path} has no cells. Save its points and values as a table.")
    with damage_reported(path):
        starts = np.cumsum([0] + [len(piece.points) for piece in pieces])
        blocks = [
            CellBlock(block.type, np.asarray(block.data, dtype=np.int64) + start, markers)
            for piece, start in zip(pieces, starts, strict=False)
            for block, markers in zip(piece.cells, _markers(piece), strict=True)
        ]
        mesh = mesh_of_blocks(np.vstack([piece.points for piece in pieces]), blocks, path)
        on_points = _joined([piece.point_data for piece in pieces], len(mesh.points))
        cell_blocks = [
            {name: arrays[i] for name, arrays in piece.cell_data.items()}
            for piece in pieces
            for i in range(len(piece.cells))
        ]
        top = [i for i, block in enumerate(blocks) if block.dim == len(mesh.topology) - 1]
        on_cells = _joined([cell_blocks[i] for i in top], len(mesh.cells))
        from_dolfinx = bool(pieces[0].info and pieces[0].info["dolfinx"])
        broken = len(mesh.cells) > len(pieces) and np.bincount(mesh.cells.ravel()).max() == 1
        grid = VtkGrid(mesh, mesh.cells, bool(broken), on_points, on_cells, from_dolfinx)
        return _welded(grid) if broken or len(pieces) > 1 else grid


def _pieces(path: Path) -> list[meshio.Mesh]:
    refuse_unread_format(path)
    if path.suffix.lower() == ".vtk":
        return [_read_legacy(path)]
    if path.suffix.lower() != ".pvtu":
        return read_pieces(path)
    entries = parse_xml(whole_file(path), path, "a VTK").iter("Piece")
    files = dict.fromkeys(file_named_by(path, entry.get("Source", "")) for entry in entries)
    return [piece for file in files for piece in read_pieces(file)]


def _read_legacy(path: Path) -> meshio.Mesh:
    data = whole_file(path)
    if not re.search(rb"^BINARY\s*$", data[:1000], re.MULTILINE | re.IGNORECASE):
        data = decode(data).lstrip().encode() + b"\n"
    if not data.startswith(b"# vtk DataFile"):
        raise InputError(f"{path} is not a VTK file: it does not start with '# vtk DataFile'.")
    if unread := _LEGACY_UNREAD.search(data):
        what = (unread[1] or unread[2] or b"text arrays").decode()
        raise InputError(
            f"{path} has {what}, which cannot be read from .vtk. {vtk_conversion(path)}"
        )
    data = re.sub(rb"(?m)^NORMALS(?= \S+ \w+\s*$)", b"VECTORS", data)
    # A structured grid's cells are made from its declared size alone.
    sizes = [math.prod(map(int, found.split())) for found in _LEGACY_SIZES.findall(data.upper())]
    require_memory(250 * max(sizes, default=0), f"Reading {path}", "Use a coarser mesh.")
    with damage_reported(path), tempfile.TemporaryDirectory() as folder:
        Path(folder, "grid.vtk").write_bytes(data)
        try:
            return meshio.vtk.read(Path(folder, "grid.vtk"))
        except meshio.ReadError as error:
            if "cannot handle" not in str(error):
                raise
    raise InputError(f"{path} has cells that cannot be read from .vtk. {vtk_conversion(path)}")


def _markers(piece: meshio.Mesh) -> list[np.ndarray | None]:
    """The first cell data that is one integer a cell, by block."""
    for name, arrays in piece.cell_data.items():
        whole = all(array.dtype.kind in "iu" and array.size == len(array) for array in arrays)
        if whole and not BOOKKEEPING.fullmatch(name):
            return [array.ravel() for array in arrays]
    return [None] * len(piece.cells)


def _joined(parts: list[dict[str, np.ndarray]], count: int) -> dict[str, np.ndarray]:
    names = [name for name in parts[0] if all(name in part for part in parts)]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in names}
    for name, array in arrays.items():
        if len(array) != count:
            raise ValueError(f"{name!r} has {len(array)} values for {count} points or cells")
    return {name: array.reshape(count, -1) for name, array in arrays.items()}


def _welded(grid: VtkGrid) -> VtkGrid:
    """Join the nodes that coincide, and keep one copy of each cell. Ghosts give way."""
    mesh = grid.mesh
    nodes = np.argsort(_ghosts(grid.point_data, len(mesh.points)), kind="stable")
    edges = np.linalg.norm(np.diff(mesh.points[mesh.entities(1)], axis=1), axis=2)
    pairs = KDTree(mesh.points[nodes]).query_pairs(1e-4 * edges.min(), output_type="ndarray")
    first = np.arange(len(nodes))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    kept_node = nodes[first][np.argsort(nodes)]
    cells = kept_node[mesh.cells]
    order = np.argsort(_ghosts(grid.cell_data, len(cells)), kind="stable")
    kept = np.sort(order[np.unique(label_entities(cells[order]), return_index=True)[1]])
    tags = {}
    for dim, marked in mesh.tags.items():
        entities = kept_node[marked.entities]
        once = np.unique(label_entities(entities), return_index=True)[1]
        tags[dim] = marked._replace(entities=entities[once], values=marked.values[once])
    return replace(
        grid,
        mesh=replace(mesh, cells=cells[kept], tags=tags),
        point_rows=(mesh.cells if grid.discontinuous else cells)[kept],
        cell_data={name: array[kept] for name, array in grid.cell_data.items()},
    )


def _ghosts(data: dict[str, np.ndarray], count: int) -> np.ndarray:
    return data.get("vtkGhostType", np.zeros(count)).ravel() != 0
