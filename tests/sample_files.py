"""Small files of samples, and a way to read one source as a side of a dataset is read."""

from mpi4py import MPI

import meshio
import numpy as np

from rrff_fenicsx.dataset_reader import SampleFiles
from rrff_fenicsx.io.samples.plan import Expected, FileOptions


def read_samples(source, comm=MPI.COMM_WORLD, role="inputs", **options):
    """Fields, or with ``parameters=True`` rows of numbers."""
    expected = {role: Expected(1 if options.get("parameters") else None)}
    return (
        SampleFiles({role: source}, FileOptions(**options), comm, expected).sides[role].parts["0"]
    )


def lattice(n=7):
    """The points of an even grid on the unit square, and its triangles."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 2), axis=-1).reshape(-1, 2)
    low = (n * np.arange(n - 1)[:, None] + np.arange(n - 1)).ravel()
    return points, np.r_[np.c_[low, low + 1, low + n + 1], np.c_[low, low + n + 1, low + n]]


def assert_equals(u, exact, atol=1e-9):
    """Compare a Lagrange Function with a formula, at its DOFs."""
    space = u.function_space
    expected = np.asarray(exact(space.tabulate_dof_coordinates().T)).T.ravel()
    close = np.allclose(u.x.array, expected, atol=atol)
    assert space.mesh.comm.allreduce(close, MPI.LAND)


def save_run(path, factor, n=4, **more):
    """A file, in the format of its suffix, of u = factor (1 + x)."""
    points, cells = lattice(n)
    data = {"u": factor * (1 + points[:, 0])}
    path.parent.mkdir(exist_ok=True, parents=True)
    meshio.Mesh(np.c_[points, np.zeros(n * n)], [("triangle", cells)], data).write(path, **more)
