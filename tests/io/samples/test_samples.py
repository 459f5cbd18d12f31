from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh

from rrff_fenicsx.dataset_reader import SampleFiles
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.fem.transfer.interpolation import Transfer, interpolate_callable
from rrff_fenicsx.io.results.xdmf_writer import write_xdmf
from rrff_fenicsx.io.samples.plan import FileOptions
from rrff_fenicsx.parallel.collective import on_root
from sample_files import read_samples


def field(k, size=1):
    return lambda x: np.array([k * x[0] + (i + 2) * x[1] ** 2 for i in range(size)])


def assert_fields(samples, count, size=1):
    assert len(samples) == count
    for k, u in zip(range(count), samples, strict=True):
        expected = interpolate_callable(field(k, size), samples.space).x.array
        assert u.function_space.mesh.comm.allreduce(np.allclose(u.x.array, expected), MPI.LAND)


def at(points, count):
    return np.array([field(k)(points.T)[0] for k in range(count)])


@pytest.mark.parallel
def test_arrays_with_points_share_their_space(comm, shared_tmp):
    points = np.random.default_rng(0).random((15, 2))
    vectors = np.array([field(k, 2)(points.T).T for k in range(4)])
    arrays = {"a": at(points, 4), "b": at(points, 3), "v": vectors, "points": points}
    on_root(comm, lambda: np.savez(shared_tmp / "d.npz", **arrays, g=np.ones((3, 15))))
    parts = {key: f"{shared_tmp}/d.npz:{key}" for key in "abv"}
    sides = {"inputs": parts, "outputs": f"{shared_tmp}/d.npz:g"}
    read = SampleFiles(sides, FileOptions(output_points=points + 1), comm).sides
    (a, b, v), (other,) = (side.parts.values() for side in read.values())
    assert b.space is a.space
    assert v.space.mesh is a.space.mesh is not other.space.mesh
    np.testing.assert_array_equal(a.sites.points, points)
    assert_fields(b, 3)
    assert_fields(v, 4, size=2)


@pytest.mark.complex
@pytest.mark.parametrize(
    ("kind", "encoding"),
    [
        (("P", 1), "ASCII"),
        pytest.param(("DG", 0), "HDF5", marks=pytest.mark.parallel),
        (("P", 1, (2,)), "HDF5"),
        (("DG", 0, (2, 2)), "HDF5"),
    ],
)
def test_time_series_from_dolfinx(comm, shared_tmp, kind, encoding):
    writer = comm if encoding == "HDF5" else MPI.COMM_SELF
    V = fem.functionspace(mesh.create_unit_square(writer, 3, 2), kind)
    if writer is comm or comm.rank == 0:
        path = shared_tmp / "run.xdmf"
        with io.XDMFFile(writer, path, "w", encoding=io.XDMFFile.Encoding[encoding]) as file:
            file.write_mesh(V.mesh)
            for k in range(3):
                for name, f in (("u", field(k, V.value_size)), ("other", field(9, V.value_size))):
                    u = interpolate_callable(f, V)
                    u.name = name
                    file.write_function(u, 5.0 * k)
    comm.barrier()
    samples = read_samples(f"{shared_tmp}/run.xdmf:u", comm=comm)
    assert samples.space.value_shape == V.value_shape
    assert samples.space.ufl_element().degree == kind[1]
    assert_fields(samples, 3, V.value_size)
    with pytest.raises(InputError, match=r"u, other with --outputs FILE:KEY"):
        read_samples(shared_tmp / "run.xdmf", role="outputs", comm=comm)


def test_own_series_of_tensors(comm, shared_tmp):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("P", 1, (2, 2)))
    steps = (interpolate_callable(field(k, 4), V) for k in range(2))
    write_xdmf(shared_tmp / "run.xdmf", steps, times=range(2))
    assert_fields(read_samples(shared_tmp / "run.xdmf", comm=comm), 2, size=4)


@pytest.mark.parametrize(
    "sites",
    [
        "nodes",
        pytest.param("vertices", marks=pytest.mark.parallel),
        "cells",
        pytest.param("shuffled_p3", marks=pytest.mark.parallel),
    ],
)
def test_values_on_a_second_order_mesh(comm, shared_tmp, sites):
    def write():
        square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
        flat = gather_mesh(square)
        corners = flat.points[flat.cells]
        nodes = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
        nodes, cells = np.unique(nodes.reshape(-1, 2), axis=0, return_inverse=True)
        nodes, cells = np.vstack([[7, 7], nodes]), cells.reshape(-1, 6) + 1
        meshio.write(shared_tmp / "m.xdmf", meshio.Mesh(nodes, {"triangle6": cells}))
        cubic = fem.functionspace(square, ("P", 3)).tabulate_dof_coordinates()
        points = {
            "nodes": nodes,
            "vertices": nodes[np.unique(cells[:, :3])],
            "cells": corners.mean(axis=1),
            "shuffled_p3": np.random.default_rng(0).permutation(cubic),
        }[sites]
        known = {"coords": points.round(5)} if sites == "shuffled_p3" else {}
        np.savez(shared_tmp / "d.npz", u=at(points, 4).T, **known)

    on_root(comm, write)
    samples = read_samples(shared_tmp / "d.npz", mesh=shared_tmp / "m.xdmf", comm=comm)
    degree = {"nodes": 2, "vertices": 1, "cells": 0, "shuffled_p3": 3}[sites]
    assert samples.space.ufl_element().degree == degree
    assert_fields(samples, 4)


@pytest.mark.parallel
def test_parameters(comm, shared_tmp):
    on_root(comm, lambda: (shared_tmp / "p.csv").write_text("E;nu\n2,5;0,3\n4;0,25\n"))
    samples = read_samples(shared_tmp / "p.csv", parameters=True, comm=comm)
    assert (samples.space, samples.headings, len(samples)) == (2, ["E", "nu"], 2)
    np.testing.assert_array_equal(list(samples), [[2.5, 0.3], [4, 0.25]])


@pytest.mark.parallel
def test_mistakes_raise_on_every_rank(comm, shared_tmp):
    square = meshio.Mesh([[0.0, 0], [1, 0], [0, 1], [1, 1]], {"triangle": [[0, 1, 2], [1, 2, 3]]})
    on_root(comm, lambda: meshio.write(shared_tmp / "m.xdmf", square))
    on_root(comm, lambda: np.savez(shared_tmp / "d.npz", four=np.ones((5, 4)), six=np.ones((5, 6))))
    m = shared_tmp / "m.xdmf"
    for source, options, message in [
        ("absent.npz:u", {}, "absent.npz does not exist"),
        ("d.npz:six", {"mesh": m}, "4 nodes, 2 cells"),
        ("d.npz:four", {"mesh": m, "points": square.points * 1.1}, "not the vertices"),
        (
            "d.npz:four",
            {"points": np.array([0, 1, 1, 2])},
            "four: The points have 1 duplicate:",
        ),
        ("m.xdmf", {}, "no functions"),
    ]:
        with pytest.raises(InputError, match=message):
            read_samples(f"{shared_tmp}/{source}", comm=comm, **options)


def test_public_datasets(comm, reference_data):
    coarse = read_samples(f"{reference_data}/darcy16.npz:y_test", comm=comm)
    fine = read_samples(f"{reference_data}/darcy16.npz:y_test32", comm=comm)
    assert (len(coarse.sites.points), len(fine.sites.points)) == (256, 1024)
    sampled = coarse.sites.values(Transfer(fine.space, coarse.space)(next(iter(fine))))
    np.testing.assert_allclose(sampled, coarse.sites.values(next(iter(coarse))), atol=1e-5)
    for source, shape in [
        ("structural_pairs.npz:x", (21, 1)),
        ("structural_pairs.npz:y", (1521, 2)),
        ("navier_stokes_pairs.npz:y", (64 * 64, 2)),
    ]:
        assert read_samples(f"{reference_data}/{source}", comm=comm).sites.points.shape == shape
