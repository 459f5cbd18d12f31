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
    numbers: np.ndarray
    nodes: np.ndarray
    groups: list[int]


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
        if text.encode() != saved.replace(b"\r\n", b"\n"):
            # The script was changed, or is not the plain UTF-8 that gmsh reads.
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
    names = sorted({block.name.lower() for block in blocks})
    if len(names) > 1:
        raise InputError(
            f"{path} is a mixed mesh, of {' and '.join(names)} cells. Mesh it with one cell type."
        )
    cell_type = names[0].split()[0].replace("line", "interval")
    if cell_type not in CELL_TYPES:
        raise InputError(f"{path} has {cell_type} cells. Mesh it with one of {CELL_TYPES}.")
    nodes = np.vstack([block.nodes for block in blocks])
    nodes = nodes[np.argsort(np.concatenate([block.numbers for block in blocks]), kind="stable")]
    # Version 2.2 repeats a cell for each physical group that it is in.
    nodes = nodes[np.sort(np.unique(label_entities(nodes), return_index=True)[1])]
    dolfinx_type, degree = dolfinx.mesh.CellType[cell_type], blocks[0].degree
    if degree > 3 or nodes.shape[1] != node_count(cell_type, degree):
        raise InputError(
            f"{path} has {names[0]} cells, which DOLFINx cannot read. Mesh it at order 3 or less, "
            "with Mesh.SecondOrderIncomplete = 0."
        )
    cells = nodes[:, dolfinx.io.gmsh.cell_perm_array(dolfinx_type, nodes.shape[1])]
    return MeshArrays(cell_type, degree, "equispaced" if degree > 2 else "unset", points, cells)


def _add_tags(
    arrays: MeshArrays, dim: int, blocks: list[_Block], path: Path, notes: list[str]
) -> None:
    n_vertices = len(arrays.topology[dim][0])
    members: dict[int, list[np.ndarray]] = {}
    # Untagged points are construction aids, such as the centres of arcs.
    blocks = [block for block in blocks if dim > 0 or block.groups]
    fitting = [block for block in blocks if block.n_vertices == n_vertices]
    loose = sum(len(block.nodes) for block in blocks)
    if fitting:
        vertices = [block.nodes[:, :n_vertices] for block in fitting]
        attached = arrays.has_entities(dim, np.vstack(vertices))
        loose -= int(attached.sum())
        masks = np.split(attached, np.cumsum([len(rows) for rows in vertices])[:-1])
        for block, rows, mask in zip(fitting, vertices, masks, strict=True):
            for group in block.groups:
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
