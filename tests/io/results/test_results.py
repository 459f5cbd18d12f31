from mpi4py import MPI

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import build_mesh, gather_mesh
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.fem.transfer.point_space import space_from_points
from rrff_fenicsx.io.results.writing import write_results
from sample_files import read_samples

pytestmark = pytest.mark.complex

ELEMENTS = {
    "p3": (element("P", "triangle", 3), 70),
    "dg0": (element("DG", "triangle", 0), 12),
    "dg1_vector": (element("DG", "triangle", 1, shape=(2,)), 12),
    "mixed": (mixed_element([element("RT", "triangle", 2), element("P", "triangle", 1)]), 35),
}


def linear(x, size):
    return np.array([x[0] + (i + 2) * x[1] for i in range(size)])


def two_samples(comm, name):
    arrays = gather_mesh(mesh.create_unit_square(MPI.COMM_SELF, 3, 2))
    V = fem.functionspace(build_mesh(arrays, comm).mesh, ELEMENTS[name][0])
    return (interpolate_callable(lambda x, k=k: k * linear(x, V.value_size), V) for k in (1, 2))


@pytest.mark.parametrize(
    "name", ["p3", "dg0", "dg1_vector", pytest.param("mixed", marks=pytest.mark.parallel)]
)
def test_npz_ignores_the_partition(comm, shared_tmp, name):
    write_results(shared_tmp / "all.npz", two_samples(comm, name))
    write_results(shared_tmp / f"{comm.rank}.npz", two_samples(MPI.COMM_SELF, name))
    with np.load(shared_tmp / "all.npz") as file, np.load(shared_tmp / f"{comm.rank}.npz") as alone:
        points, values = file["points"], file["values"]
        np.testing.assert_allclose(points, alone["points"], atol=1e-14)
    assert values.shape[:2] == (2, ELEMENTS[name][1])
    last = values[1].reshape(len(points), -1)
    np.testing.assert_allclose(last, 2 * linear(points.T, last.shape[1]).T, atol=1e-12)


@pytest.mark.parametrize("suffix", [".npz", ".xdmf"])
def test_read_back_when_samples_equal_points(comm, shared_tmp, suffix):
    rng = np.random.default_rng(0)
    points, values = rng.random((6, 2)), rng.random((6, 6)) + 1j * rng.random((6, 6))
    sensors = space_from_points(points, comm=comm)
    write_results(shared_tmp / f"out{suffix}", map(sensors.function, values))
    samples = read_samples(shared_tmp / f"out{suffix}", comm=comm)
    np.testing.assert_allclose(samples.sites.points, points, atol=1e-15)
    np.testing.assert_allclose([samples.sites.values(u) for u in samples], values, rtol=1e-14)


def test_npz_at_given_points(comm, shared_tmp):
    points = np.array([[0.9, 0.1], [0.2, 1.0], [0.4, 0.4]])
    write_results(shared_tmp / "out.npz", two_samples(comm, "p3"), points=points)
    with np.load(shared_tmp / "out.npz") as file:
        np.testing.assert_array_equal(file["points"], points)
        np.testing.assert_allclose(file["values"], np.outer([1, 2], points @ [1, 2]))


@pytest.mark.parametrize("name", [pytest.param("dg0", marks=pytest.mark.parallel), "mixed"])
def test_vtx_replaces_an_earlier_series(comm, shared_tmp, name):
    def write(value):
        u = next(two_samples(comm, name))
        write_results(shared_tmp / "out.bp", [interpolate_callable(value, u.function_space)])
        return b"".join(path.read_bytes() for path in (shared_tmp / "out.bp").glob("data.*"))

    size = 1 if name == "dg0" else 3
    earlier, later = (np.full(3, value).tobytes() for value in (1.25, 7.5))
    assert earlier[2:8] in write(lambda x: np.full(size, 1.25))
    data = write(lambda x: np.full(size, 7.5))
    assert later[2:8] in data
    assert earlier[2:8] not in data


@pytest.mark.parallel
def test_mistakes_leave_earlier_files_alone(comm, shared_tmp):
    if comm.rank == 0:
        (shared_tmp / "notes.bp").mkdir()
        (shared_tmp / "notes.bp" / "mine").write_text("mine")
        (shared_tmp / "out.npz").write_text("earlier")
    functions = [next(two_samples(comm, name)) for name in ("p3", "dg0")]
    with pytest.raises(InputError, match="other files"):
        write_results(shared_tmp / "notes.bp", functions[0])
    with pytest.raises(InputError, match="Function 1 is on another mesh"):
        write_results(shared_tmp / "out.npz", functions)
    with pytest.raises(InputError, match=r"\.xdmf"):
        write_results(shared_tmp / "out.vtk", functions)
    with pytest.raises(InputError, match="no Functions"):
        write_results(shared_tmp / "out.npz", [])
    comm.barrier()
    assert sorted(path.name for path in shared_tmp.rglob("*")) == ["mine", "notes.bp", "out.npz"]
    assert (shared_tmp / "out.npz").read_text() == "earlier"
