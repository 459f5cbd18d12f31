from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.random_fields import GaussianField


def lagrange(domain, degree=1, shape=()):
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def draws(field, count):
    rng = np.random.default_rng(0)
    return np.array([field.sample(rng).x.array for _ in range(count)])


def test_covariance_is_that_of_the_neumann_series():
    V = lagrange(mesh.create_rectangle(MPI.COMM_SELF, [[1, 1], [3, 2]], [4, 3]))
    x, y = (V.tabulate_dof_coordinates()[:, :2].T - 1) / 2
    expected = np.zeros((len(x), len(x)))
    for i, j in list(np.ndindex(9, 5))[1:]:
        mode = np.cos(np.pi * i * x) * np.cos(2 * np.pi * j * y)
        mode *= np.sqrt(2 * (2 if i else 1) * (2 if j else 1))
        expected += np.outer(mode, mode) / (np.pi**2 * (i**2 + 4 * j**2) + 9) ** 2
    samples = draws(GaussianField(V, modes=8), 4000)
    error = samples.T @ samples / len(samples) - expected
    assert np.linalg.norm(error) < 0.06 * np.linalg.norm(expected)


def test_lowest_sets_the_rank_and_std_the_size():
    V = lagrange(mesh.create_unit_square(MPI.COMM_SELF, 20, 20))
    samples = draws(GaussianField(V, lowest=10, std=2.0), 1000)
    assert np.linalg.matrix_rank(samples[:40]) == 10
    assert samples.std() == pytest.approx(2.0, rel=0.08)


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize(
    "create",
    [
        lambda comm, n: mesh.create_unit_interval(comm, n),
        lambda comm, n: mesh.create_unit_square(comm, n, n),
        # The finer mesh is too large for cached tables.
        lambda comm, n: mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron),
    ],
    ids=["1d", "2d", "3d"],
)
def test_one_seed_is_one_field_on_any_mesh_and_partition(comm, create):
    coarse, fine = lagrange(create(comm, 3)), lagrange(create(MPI.COMM_SELF, 15), 3)
    # The other ranks' generators are ignored.
    u = GaussianField(coarse).sample(np.random.default_rng(comm.rank))
    v = GaussianField(fine).sample(np.random.default_rng(0))
    nodes = fine.tabulate_dof_coordinates()
    same = [np.abs(nodes - x).sum(axis=1).argmin() for x in coarse.tabulate_dof_coordinates()]
    assert np.abs(v.x.array).max() > 0.01
    np.testing.assert_allclose(u.x.array, v.x.array[same], atol=1e-12)


def test_components_are_independent():
    V = lagrange(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), shape=(2,))
    samples = draws(GaussianField(V, modes=4), 500)
    assert abs(np.corrcoef(samples[:, 0], samples[:, 1])[0, 1]) < 0.15


def test_bad_arguments():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with pytest.raises(InputError, match="point values"):
        GaussianField(fem.functionspace(domain, ("N1curl", 1)))
    with pytest.raises(InputError, match="std"):
        GaussianField(lagrange(domain), std=-1)
