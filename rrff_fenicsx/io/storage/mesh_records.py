"""The meshes of a model or dataset file."""

from __future__ import annotations

from mpi4py import MPI

import h5py
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from rrff_fenicsx.fem.meshes.file_cells import FileCells
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, gather_mesh
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.io.storage.container import Writer, damage_reported, read_array, write_array
from rrff_fenicsx.parallel.collective import shared_errors

_FILE_ARRAYS = ("nodes", "parents", "types", "connectivity", "ends")


def write_mesh(writer: Writer, name: str, placement: Placement) -> None:
    """The mesh at ``placement``, and where its nodes are now if that is elsewhere. Collective."""
    with placement.restored():
        arrays = gather_mesh(placement.mesh)
    moved = gather_mesh(placement.mesh) if placement.moved() else None

    def write(file: h5py.File) -> None:
        assert arrays is not None
        group = file.create_group(name)
        group.attrs.update(cell_type=arrays.cell_type, degree=arrays.degree, variant=arrays.variant)
        write_array(group, "points", arrays.points)
        write_array(group, "cells", arrays.cells)
        if moved is not None and np.isfinite(moved.points).all():
            write_array(group, "moved_points", moved.points)
        if (own := arrays.file_cells) is not None:
            record = group.create_group("file_cells")
            record.attrs.update(n_nodes=own.n_nodes, degree=own.degree)
            for key in _FILE_ARRAYS:
                write_array(record, key, getattr(own, key))

    writer.run(write)


def read_mesh(group: h5py.Group) -> MeshArrays:
    return MeshArrays(
        cell_type=str(group.attrs["cell_type"]),
        degree=int(group.attrs["degree"]),
        variant=str(group.attrs["variant"]),
        points=read_array(group["points"]),
        cells=read_array(group["cells"]),
        file_cells=_read_file_cells(group["file_cells"]) if "file_cells" in group else None,
    )


def _read_file_cells(group: h5py.Group) -> FileCells:
    arrays = {key: read_array(group[key]) for key in _FILE_ARRAYS}
    return FileCells(
        n_nodes=int(group.attrs["n_nodes"]), degree=int(group.attrs["degree"]), **arrays
    )


def placement_before_move(group: h5py.Group, mesh: Mesh) -> Placement | None:
    """If ``mesh`` is where the file's had moved to, its nodes before that move. Collective."""
    if "moved_points" not in group:
        return None
    x = mesh.geometry.x.copy()
    with shared_errors(mesh.comm), damage_reported(group.file.filename):
        points, moved = read_array(group["points"]), read_array(group["moved_points"])
        gdim, numbers = points.shape[1], mesh.geometry.input_global_indices
        tolerance = 1e-12 * np.ptp(moved)
        # Node numbers come first: a move can map the set of nodes onto itself, as a rotation does.
        numbered = numbers.max(initial=0) < len(points)
        as_before, as_moved = (
            numbered and bool((abs(x[:, :gdim] - stored[numbers]) <= tolerance).all())
            for stored in (points, moved)
        )
        distances, nearest = KDTree(moved).query(x[:, :gdim])
        on_moved = bool((distances <= tolerance).all())
        on_before = bool((KDTree(points).query(x[:, :gdim])[0] <= tolerance).all())
    as_before, as_moved, on_moved, on_before = (
        mesh.comm.allreduce(fact, MPI.LAND) for fact in (as_before, as_moved, on_moved, on_before)
    )
    if as_before or not (as_moved or (on_moved and not on_before)):
        return None
    x[:, :gdim] = points[numbers if as_moved else nearest]
    return Placement(mesh, x)
