"""One mesh for each sample: from mesh files, or from an array of moved nodes, on one process."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.io.arrays.array_files import Index, open_arrays
from rrff_fenicsx.io.arrays.point_arrays import is_points_key
from rrff_fenicsx.io.cells.blocks import CellBlock
from rrff_fenicsx.io.cells.meshing import mesh_of_blocks
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays, without_zero_axes
from rrff_fenicsx.io.sources.file_lists import list_files
from rrff_fenicsx.io.sources.sources import ReadOptions, Source, split_index, split_source

Meshes = list[Callable[[], MeshArrays]]

_CELLS_KEY = re.compile(r"(?:.*/)?(?:cells|elements|connectivity|triangles|tetrahedra|quads)")


def moved_meshes(
    source: Source, mesh: Source | None, notes: list[str], picked: Index = ()
) -> Meshes | None:
    """The meshes of points ``(samples, nodes, dim)``, or None if the file has no such array.

    A key names the points, or picks samples. The cells are those of ``mesh``, or the file's own.
    """
    path, key = split_source(source)
    if (file := open_arrays(path)) is None:
        return None
    key, index = split_index(key)
    found = [k for k, shape in file.shapes.items() if len(shape) == 3 and is_points_key(k, shape)]
    if not (key or found):
        return None
    points = file.read(key or found[0], index or picked)
    if points.ndim != 3 or points.shape[2] > 3 or np.iscomplexobj(points):
        return None
    if mesh is not None:
        first = read_mesh_arrays(mesh, notes)
    elif cells := [k for k in file.shapes if _CELLS_KEY.fullmatch(k.lower())]:
        nodes = file.read(cells[0]).astype(np.int64)
        flat = points.shape[2] < 3 or not points[..., 2].any()
        kinds = {2: "interval", 3: "triangle", 4: "tetrahedron", 8: "hexahedron"}
        kinds |= {4: "quadrilateral"} if flat else {}
        if nodes.ndim != 2 or nodes.shape[1] not in kinds:
            raise InputError(
                f"The cells in {path} have shape {nodes.shape}. Give them with --mesh."
            )
        from_one = nodes.min(initial=1) == 1 and nodes.max(initial=0) == points.shape[1]
        first = mesh_of_blocks(
            points[0], [CellBlock(kinds[nodes.shape[1]], nodes - from_one)], path
        )
    else:
        raise InputError(f"{path} has points for each sample, but no cells. Give them with --mesh.")
    if first.n_file_points != points.shape[1]:
        raise InputError(
            f"{path} has {points.shape[1]} points a sample, and {mesh} has {first.n_file_points}."
        )
    return [partial(_moved, first, own) for own in points]


def listed_meshes(source: Source, mesh: Source | None, options: ReadOptions) -> Meshes:
    """The meshes of a folder, a pattern or a column of files, or of one array of moved nodes."""
    files = list_files(source, options)
    if files.order is None and files.files[0].suffix.lower() in (".npy", ".npz", ".mat", ".h5"):
        if meshes := moved_meshes(source, mesh, options.notes):
            return meshes
        raise InputError(f"{source} has no points of shape (samples, nodes, dim).")
    return [partial(read_mesh_arrays, path, options.notes) for path in files.files]


def _moved(first: MeshArrays, points: np.ndarray) -> MeshArrays:
    return without_zero_axes(replace(first, points=first.with_added(points.astype(np.float64))))
