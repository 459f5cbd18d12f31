from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, Tags, build_mesh, gather_mesh

POINTS = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
SQUARE = MeshArrays("triangle", 1, "unset", POINTS, np.array([[0, 1, 2], [3, 2, 1]]))


def assert_same(one, other):
    assert (one.cell_type, one.degree) == (other.cell_type, other.degree)
    np.testing.assert_array_equal(one.points, other.points, strict=True)
    np.testing.assert_array_equal(one.cells, other.cells)


def grid(cell=mesh.CellType.triangle, dtype=np.float64):
    if cell in (mesh.CellType.triangle, mesh.CellType.quadrilateral):
        return gather_mesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 3, cell, dtype))
    return gather_mesh(mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, cell, dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "cell",
    [
        "triangle",
        "quadrilateral",
        pytest.param("tetrahedron", marks=pytest.mark.parallel),
        "hexahedron",
    ],
)
def test_round_trip_keeps_the_order(comm, cell, dtype):
    arrays = grid(mesh.CellType[cell], dtype)
    arrays.cells = np.random.default_rng(0).permutation(arrays.cells)
    built = build_mesh(arrays if comm.rank == 0 else None, comm)
    assert arrays.points.dtype == dtype
    assert_same(gather_mesh(built, everywhere=True), arrays)
    assert (gather_mesh(built) is None) == (comm.rank > 0)


@pytest.mark.parallel
def test_tags_survive_unused_points_and_fewer_cells_than_ranks(comm):
    tags = {1: Tags(np.array([[2, 4]]), np.array([7])), 0: Tags(np.array([[3]]), np.array([9]))}
    padded = replace(SQUARE, points=np.vstack([[5, 5], POINTS]), cells=SQUARE.cells + 1, tags=tags)
    data = build_mesh(replace(padded, physical_groups={"right": (1, 7)}), comm)
    data.mesh.topology.create_connectivity(1, 2)
    found = mesh.compute_midpoints(data.mesh, 1, data.facet_tags.find(7))
    np.testing.assert_allclose(np.vstack(comm.allgather(found)), [[1, 0.5, 0]])
    again = gather_mesh(data, everywhere=True)
    assert_same(again, SQUARE)
    assert again.physical_groups == {"right": (1, 7)}
    assert [part.tolist() for part in again.tags[1]] == [[[1, 3]], [7]]
    assert [part.tolist() for part in again.tags[0]] == [[[2]], [9]]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parallel
def test_submesh_does_not_depend_on_the_partition(comm, dim):
    def gathered(communicator):
        parent = build_mesh(grid(), communicator).mesh
        entities = mesh.locate_entities(parent, dim, lambda x: x[0] < 0.3 * (dim - 1) + 1e-9)
        return gather_mesh(mesh.create_submesh(parent, dim, entities)[0], everywhere=True)

    arrays = gathered(comm)
    assert len(arrays.cells) == 3 * dim
    assert_same(arrays, gathered(MPI.COMM_SELF))
    assert_same(gather_mesh(build_mesh(arrays, comm), everywhere=True), arrays)


@pytest.mark.parallel
def test_faces_of_hexahedra_do_not_depend_on_the_partition(comm):
    def gathered(communicator):
        parent = build_mesh(grid(mesh.CellType.hexahedron), communicator).mesh
        faces = mesh.locate_entities(parent, 2, lambda x: x[0] < 1e-9)
        return gather_mesh(mesh.create_submesh(parent, 2, faces)[0], everywhere=True)

    arrays = gathered(comm)
    assert_same(arrays, gathered(MPI.COMM_SELF))
    x = arrays.points[arrays.cells]
    np.testing.assert_allclose(x[:, 0] + x[:, 3], x[:, 1] + x[:, 2])


@pytest.mark.parallel
def test_refined_mesh(comm):
    coarse = mesh.create_unit_square(comm, 3, 2)
    coarse.topology.create_entities(1)
    arrays = gather_mesh(mesh.refine(coarse)[0], everywhere=True)
    corners = arrays.points[arrays.cells]
    np.testing.assert_allclose(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])), 2 / 48)
    assert (len(arrays.cells), len(arrays.points)) == (48, 35)


@pytest.mark.parametrize("branching", [True, False])
@pytest.mark.parallel
def test_branching_and_disconnected_cells(comm, branching):
    points = np.random.default_rng(0).random((16, 2))
    cells = np.c_[np.zeros(15, int), np.arange(1, 16)] if branching else np.arange(16).reshape(8, 2)
    arrays = MeshArrays("interval", 1, "unset", points, cells)
    assert_same(gather_mesh(build_mesh(arrays, comm), everywhere=True), arrays)


CURVED = {"degree": 2, "points": np.random.default_rng(0).random((10, 2))}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        pytest.param(
            {"cells": np.array([[0, 1, 4]])}, "refer to points 0 to 4", marks=pytest.mark.parallel
        ),
        ({"cells": np.array([[0, 1, -1]])}, "refer to points -1"),
        ({"cells": np.array([[0, 1, 1]])}, "twice"),
        ({"cells": np.array([[0, 1, 2], [2, 1, 0]])}, "repeats 1"),
        ({"cells": np.array([[0, 1, 2, 3]])}, "3 integers"),
        ({"cells": np.zeros((0, 3), int)}, "no cells"),
        ({"points": POINTS * np.nan}, "NaN"),
        ({"points": POINTS[:, :1]}, "cannot carry"),
        ({"cell_type": "prism"}, "prism"),
        ({"variant": "other"}, "variant"),
        ({"degree": 10**6}, "degree"),
        ({"tags": {1: Tags(np.array([[0, 3]]), np.array([1]))}}, "lacks"),
        ({**CURVED, "cells": np.array([[0, 1, 2, 4, 5, 6], [3, 2, 1, 7, 8, 9]])}, "disagree"),
        ({**CURVED, "cells": np.array([[0, 1, 2, 4, 5, 6], [3, 2, 1, 4, 5, 9]])}, "two different"),
    ],
)
def test_damage_is_refused_on_every_rank(comm, damage, message):
    with pytest.raises(InputError, match=message):
        build_mesh(replace(SQUARE, **damage) if comm.rank == 0 else None, comm)
