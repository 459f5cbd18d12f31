"""Reads gmsh's .msh and .geo files into arrays, on one process."""

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import (
    CELL_TYPES,
    MeshArrays,
    Tags,
    label_entities,
    node_count,
)
from rrff_fenicsx.io.cells.blocks import CellBlock, stacked
from rrff_fenicsx.io.cells.meshing import entities_of, mesh_of_blocks, vtk_order
from rrff_fenicsx.io.cells.shapes import SHAPES, low_order
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.io.meshes.geo_constants import Constants, checked_constants, without_assignments

_HEADER = re.compile(rb"^[ \t]*(\$MeshFormat)\s+[\d.]+[ \t]+([01])[ \t]", re.MULTILINE)
_HEADER_BYTES = 1 << 16
_ENTITY_NAMES = ("points", "curves", "surfaces", "volumes")


class _Block(NamedTuple):
    """The elements of one kind on one geometric entity."""

    dim: int
    name: str
    degree: int
    n_vertices: int
    reference_nodes: np.ndarray
    numbers: np.ndarray
    nodes: np.ndarray
    groups: list[int]

    @property
    def shape(self) -> str:
        return self.name.lower().split()[0].replace("line", "interval")


def read_msh(path: Path, notes: list[str]) -> MeshArrays:
    """Read a gmsh mesh, and add to ``notes`` whatever it holds that the result does not."""
    with tempfile.TemporaryDirectory() as folder:
        # gmsh picks a parser by name and first bytes, and runs any FILE.opt beside the file.
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(_clean_msh(path))
        contents = _run_gmsh(copy, path, {}, Path(folder))
    return _to_arrays(contents, path, notes)


def mesh_geo(path: Path, size_factor: float, constants: Constants, notes: list[str]) -> MeshArrays:
    """Run a gmsh script, and mesh all that it defines."""
    saved = path.read_bytes()
    text = decode(saved)
    if "\0" in text or _HEADER.search(saved[:_HEADER_BYTES]):
        raise InputError(f"{path} is not a gmsh script. If it is a mesh, name it .msh.")
    numbers = checked_constants(constants, text, path)
    text = without_assignments(text, list(numbers))
    with tempfile.TemporaryDirectory() as folder:
        script = path.absolute()
        if text.encode() != saved.replace(b"\r\n", b"\n") or not text.endswith("\n"):
            # The script was changed, or is not the plain UTF-8 that gmsh reads. Without a last
            # line break, gmsh can drop the last statement.
            script = _stand_in(path.parent.resolve() / path.name, Path(folder, "script"))
            script.write_text(text + "\n", encoding="utf-8")
        settings = {"size_factor": float(size_factor), "constants": numbers}
        contents = _run_gmsh(script, path, settings, Path(folder))
    return _to_arrays(contents, path, notes)


def _stand_in(path: Path, root: Path) -> Path:
    """A free name below ``root``, from which links let Include and Merge find the same files."""
    climbs = max((len(up) // 3 for up in re.findall(rb"(?:\.\./)+", path.read_bytes())), default=0)
    top = path.parents[min(climbs, len(path.parents) - 1)]
    for step in path.relative_to(top).parts:
        root.mkdir()
        for neighbour in top.iterdir():
            if neighbour.name != step:
                (root / neighbour.name).symlink_to(neighbour)
        root, top = root / step, top / step
    return root


def _clean_msh(path: Path) -> bytes:
    """The file from its header on, so that gmsh cannot take it for a script."""
    data = path.read_bytes()
    header = _HEADER.search(data[:_HEADER_BYTES])
    if header is None or header[2] == b"0":
        data = re.sub(r"[ \t]*\n\s*", "\n", decode(data)).encode() + b"\n"
        header = _HEADER.search(data[:_HEADER_BYTES])
    if header is None:
        raise InputError(
            f"{path} is not a gmsh mesh: it has no $MeshFormat header. Meshes are read from .msh "
            "(version 2.2 or 4.1), .geo, .xdmf, .vtu, .vtk, .inp, .exo and .xml files."
        )
    if b"$EndElements" not in data or not re.search(rb"\$End\w+\s*$", data[-200:]):
        raise InputError(f"{path} is truncated, or has no elements: a section's $End is missing.")
    return data[header.start(1) :]


def _run_gmsh(file: Path, shown: Path, settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    script, result = Path(__file__).with_name("gmsh_process.py"), folder / "result"
    process = subprocess.run(
        [sys.executable, "-P", script, file, json.dumps(settings), result],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        check=False,
    )
    if result.exists():
        outcome = pickle.loads(result.read_bytes())  # Written just now by our own script.
    elif process.returncode > 0 and b"import gmsh" in process.stderr:
        raise InputError(
            f"Reading {shown} needs gmsh, which cannot start: "
            f"{decode(process.stderr).splitlines()[-1]}. Install it with `pip install gmsh`, or "
            "with `conda install -c conda-forge python-gmsh` where pip has none."
        )
    else:
        outcome = f"it stopped with status {process.returncode}. The file is probably damaged"
    if isinstance(outcome, str):
        raise InputError(f"gmsh cannot read {shown}: {outcome.replace(str(file), shown.name)}.")
    return outcome


def _to_arrays(contents: dict[str, Any], path: Path, notes: list[str]) -> MeshArrays:
    order = np.argsort(contents["numbers"])
    numbers, points = contents["numbers"][order], contents["points"][order]
    blocks = [_Block(*block) for block in contents["blocks"]]
    if not all(np.isin(block.nodes, numbers).all() for block in blocks):
        raise InputError(f"{path} is damaged: its elements use nodes that it does not define.")
    blocks = [block._replace(nodes=np.searchsorted(numbers, block.nodes)) for block in blocks]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise InputError(f"{path} has no cells.")
    empty = [dim for dim in contents["unmeshed"] if dim >= tdim]
    if empty and any(block.groups for block in blocks):
        notes.append(
            f"{path} has no cells in {empty.count(max(empty))} of its {_ENTITY_NAMES[max(empty)]}. "
            "gmsh saves only the physical groups, unless Mesh.SaveAll is set."
        )
    arrays = _cells([block for block in blocks if block.dim == tdim], points, path)
    arrays.physical_groups = contents["names"]
    for dim in range(tdim + 1):
        _add_tags(arrays, dim, [block for block in blocks if block.dim == dim], path, notes)
    return arrays


def _cells(blocks: list[_Block], points: np.ndarray, path: Path) -> MeshArrays:
    kinds = stacked([CellBlock(b.shape, _in_vtk_order(b, path), None, b.numbers) for b in blocks])
    # Version 2.2 repeats a cell for each physical group that it is in.
    once = [
        k.only(np.sort(np.unique(label_entities(k.nodes), return_index=True)[1])) for k in kinds
    ]
    arrays = mesh_of_blocks(points, once, path)
    arrays.variant = "equispaced" if arrays.degree > 2 else "unset"
    return arrays


def _in_vtk_order(block: _Block, path: Path) -> np.ndarray:
    name, width = block.shape, block.nodes.shape[1]
    if name in SHAPES and block.degree <= 2 and low_order(name, width):
        places = block.reference_nodes.reshape(width, -1)
        wanted = np.array([places[list(node)].mean(axis=0) for node in SHAPES[name].nodes[:width]])
        return block.nodes[:, np.abs(wanted[:, None] - places).sum(axis=2).argmin(axis=1)]
    if name in CELL_TYPES and block.degree == 3 and width == node_count(name, 3):
        order = np.array(dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType[name], width))
        return block.nodes[:, order[vtk_order(name, width)]]
    raise InputError(
        f"{path} has {block.name.lower()} cells, which are not read. Mesh it at order 2 or less, "
        "or at order 3 with Mesh.SecondOrderIncomplete = 0 and no prisms or pyramids."
    )


def _add_tags(
    arrays: MeshArrays, dim: int, blocks: list[_Block], path: Path, notes: list[str]
) -> None:
    members: dict[int, list[np.ndarray]] = {}
    # Untagged points are construction aids, such as the centres of arcs.
    blocks = [block for block in blocks if dim > 0 or block.groups]
    loose = sum(len(block.nodes) for block in blocks)
    if blocks:
        pieces = [entities_of(CellBlock(block.shape, block.nodes), arrays) for block in blocks]
        attached = arrays.has_entities(dim, np.vstack([own.vertices for own in pieces]))
        masks = np.split(attached, np.cumsum([len(own.vertices) for own in pieces])[:-1])
        for block, (rows, parents), mask in zip(blocks, pieces, masks, strict=True):
            loose -= len(np.unique(parents[mask]))
            for group in block.groups if len(rows) else ():
                members.setdefault(abs(group), []).append(rows[mask])
    if loose:
        notes.append(
            f"{path} has {loose} elements on {_ENTITY_NAMES[dim]} that belong to no "
            f"{arrays.cell_type}. They are left out."
        )
    if not members:
        return
    # An entity holds one tag. The smaller group says more, so it goes first and wins.
    groups = sorted(members, key=lambda group: (sum(map(len, members[group])), group))
    entities = np.vstack([rows for group in groups for rows in members[group]])
    values = np.repeat(groups, [sum(map(len, members[group])) for group in groups])
    _, first, labels = np.unique(label_entities(entities), return_index=True, return_inverse=True)
    arrays.tags[dim] = Tags(entities[first], values[first].astype(np.int32))
    if len(lost := np.unique(values[values != values[first][labels]])):
        names = {tag: name for name, (d, tag) in arrays.physical_groups.items() if d == dim}
        notes.append(
            f"Physical groups of {_ENTITY_NAMES[dim]} overlap in {path}. Shared entities take the "
            f"smaller group's tag, and are missing from {[names.get(g, g) for g in lost.tolist()]}."
        )
