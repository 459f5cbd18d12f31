from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem


@pytest.fixture
def field():
    """``field(space, f)`` interpolates a callable, or an array on a uniform grid."""

    def make(space, values):
        u = fem.Function(space)
        if callable(values):
            u.interpolate(values)
        else:
            x = space.tabulate_dof_coordinates()[:, : values.ndim]
            length = space.mesh.comm.allreduce(x.max(initial=0), op=MPI.MAX)
            u.x.array[:] = values[tuple(np.rint(x / length * (len(values) - 1)).astype(int).T)]
        return u

    return make


@pytest.fixture
def error():
    """``error(u, v)`` is the relative Euclidean distance of the DOF vectors."""

    def measure(u, exact):
        dofmap = u.function_space.dofmap
        n = dofmap.index_map.size_local * dofmap.index_map_bs
        a, b = u.x.array[:n], exact.x.array[:n]
        sums = u.function_space.mesh.comm.allreduce(np.sum(np.abs([a - b, b]) ** 2, axis=1))
        return np.sqrt(sums[0] / sums[1])

    return measure
