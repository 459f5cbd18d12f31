"""A cheap nonlinear map on any space, and ways to compare Functions across partitions."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable


def square(comm=MPI.COMM_WORLD, n=4, cell=mesh.CellType.triangle):
    """A unit square whose cells are of unequal size, and not parallelograms."""
    domain = mesh.create_unit_square(comm, n, n, cell)
    x = domain.geometry.x
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    return domain


def wave(space, a, b, sizes=1):
    """Depends smoothly on two numbers."""
    shifts = np.arange(space.value_size)[:, None]

    def values(x):
        return np.reshape(sizes, (-1, 1)) * (
            2 + np.sin(a * x[0] + b * (x[1] - x[2]) + shifts + a * b)
        )

    return interpolate_callable(values, space)


def pairs(U, V, count, seed=0):
    """Inputs and outputs."""
    numbers = np.random.default_rng(seed).uniform(0.5, 1.5, (count, 2))
    inputs = list(numbers) if U == 2 else [wave(U, a, b) for a, b in numbers]
    return inputs, [wave(V, b * b, a) for a, b in numbers]


def fitted(U, V, count=24, **options):
    """With a fixed kernel and no correction, which makes a fit quick."""
    options = {"regressor": rf.KernelRidge(0.3, 1e-7, 7), "local_correction": False} | options
    return rf.Surrogate(U, V, **options).fit(*pairs(U, V, count))


def norm(expression, domain):
    local = fem.assemble_scalar(fem.form(ufl.inner(expression, expression) * ufl.dx(domain)))
    return np.sqrt(abs(domain.comm.allreduce(local)))


def distance(u, v):
    """Relative, between the DOF vectors of one space."""
    comm = v.function_space.mesh.comm
    difference, size = (np.abs(x).max(initial=0) for x in (u.x.array - v.x.array, v.x.array))
    return comm.allreduce(difference, MPI.MAX) / comm.allreduce(size, MPI.MAX)


def plus(u, step, direction):
    if isinstance(u, np.ndarray):
        return u + step * direction
    result = u.copy()
    result.x.array[:] += step * direction.x.array
    return result


def check_derivatives(surrogate, u, du, w):
    V = surrogate.output_space
    base, slope = surrogate.predict(u), surrogate.jvp(u, du)
    steps = np.array([2e-4, 1e-4])
    rests = [norm(surrogate.predict(plus(u, h, du)) - plus(base, h, slope), V.mesh) for h in steps]
    assert np.log2(rests[0] / rests[1]) == pytest.approx(2, abs=0.1)

    def product(a, b):
        if isinstance(a, np.ndarray):
            return a @ b
        local = fem.assemble_scalar(fem.form(ufl.inner(a, b) * ufl.dx))
        return V.mesh.comm.allreduce(local).real

    assert product(surrogate.vjp(u, w), du) == pytest.approx(product(w, slope), rel=1e-7)


def error_figures(surrogate, data):
    """Numbers that depend on all that a model and a dataset hold."""
    shape = {"space": data.outputs[0].function_space} if data.varying_mesh else {}
    with warnings.catch_warnings(action="ignore"):
        found = surrogate.errors(data), surrogate.uncertainty(data.inputs[0], 0.5, **shape).bound
    return np.hstack([np.hstack([*x.values()]) if isinstance(x, dict) else x for x in found])


class Wave:
    """A problem as a user would write one."""

    def __init__(self, comm=MPI.COMM_WORLD, fails=lambda a: False):
        self.input_space, self.fails = 2, fails
        self.output_space = fem.functionspace(square(comm), ("Lagrange", 2))
        self.solves = 0

    def sample(self, rng):
        return rng.uniform(0.5, 1.5, 2)

    def solve(self, numbers):
        self.solves += 1
        if self.fails(numbers[0]):
            raise rf.ConvergenceError("diverged")
        return wave(self.output_space, *numbers)
