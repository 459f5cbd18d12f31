"""What the programs share. Each distinct form has to be compiled, so they share forms too."""

import itertools
from collections import defaultdict
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import dx, grad, inner

LU = {"ksp_type": "preonly", "pc_type": "lu"}
if MPI.COMM_WORLD.size > 1:
    LU["pc_factor_mat_solver_type"] = "mumps"
MUMPS = LU | {"pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
NEWTON = LU | {"snes_rtol": 1e-10, "snes_atol": 1e-12, "snes_stol": 0}
FULL_STEPS = NEWTON | {"snes_linesearch_type": "none", "snes_divergence_tolerance": 1e30}
_PREFIXES = (f"twin{i}_" for i in itertools.count())  # Options stay in PETSc's database.


def rectangle(nx, ny, width=1.0, height=1.0):
    return mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [width, height]], [nx, ny])


def linear(a, L, u, bcs=(), options=LU):
    prefix = next(_PREFIXES)
    return LinearProblem(
        a, L, u=u, bcs=list(bcs), petsc_options_prefix=prefix, petsc_options=options
    )


def nonlinear(F, u, bcs=None, options=NEWTON):
    prefix = next(_PREFIXES)
    return NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options)


def facets_at(domain, axis, position):
    return mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], position))


def dofs_at(V, axis, position):
    return fem.locate_dofs_topological(V, 1, facets_at(V.mesh, axis, position))


def noise(x):
    """Between -1 and 1. It depends on the position alone, and so not on the partition."""
    keys = np.round(1e4 * x[:2].T).astype(int)
    return np.array([np.random.default_rng(key).uniform(-1, 1) for key in keys])


def reader(V):
    """Gives every rank all of a Function's values, one row a component, sorted by position."""
    comm, owned, width = V.mesh.comm, V.dofmap.index_map.size_local, V.dofmap.index_map_bs
    points = np.vstack(comm.allgather(V.tabulate_dof_coordinates()[:owned]))
    order = np.lexsort(points.round(9).T)
    return lambda u: np.vstack(comm.allgather(u.x.array.reshape(-1, width)[:owned]))[order].T


class Plot:
    """Curves that grow by one entry at a time."""

    def __init__(self):
        self._curves = defaultdict(list)

    def add(self, **entries):
        for name, entry in entries.items():
            self._curves[name].append(np.array(entry))

    def curves(self):
        return {name: np.array(entries) for name, entries in self._curves.items()}


def by_quadrant(values):
    x = ufl.SpatialCoordinate(values.ufl_domain())
    left, right = (ufl.conditional(x[1] < 0.5, values[i], values[i + 1]) for i in (0, 2))
    return ufl.conditional(x[0] < 0.5, left, right)


def plate(n, cooled_side=True):
    """Steady heat in four materials. The tag 1 marks a side that is cooled, if there is one."""
    domain = rectangle(n, n)
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    conductivity, heating = fem.Constant(domain, np.ones(4)), fem.Constant(domain, [1.0, 0.0, 0.0])
    cooling = fem.Constant(domain, 0.0)
    tags = mesh.meshtags(domain, 1, facets_at(domain, 0, 1), 1) if cooled_side else None
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    return SimpleNamespace(
        a=by_quadrant(conductivity) * inner(grad(w), grad(v)) * dx + cooling * w * v * ds(1),
        L=inner(heating, ufl.as_vector([1, x[0] - 0.5, x[1] - 0.5])) * v * dx,
        V=V,
        u=fem.Function(V),
        conductivity=conductivity,
        heating=heating,
        cooling=cooling,
    )


def medium(nx, ny):
    """rate (u - old) - div(conductivity (1 + stiffening u²) grad u) = cubic(u) + drive (1 + xy)."""
    domain = rectangle(nx, ny)
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rate, stiffening, drive = (fem.Constant(domain, 0.0) for _ in range(3))
    conductivity, cubic = fem.Constant(domain, np.ones(4)), fem.Constant(domain, np.zeros(3))
    flux = by_quadrant(conductivity) * (1 + stiffening * u * u) * grad(u)
    source = u * (cubic[0] + u * (cubic[1] + u * cubic[2])) + drive * (1 + x[0] * x[1])
    return SimpleNamespace(
        F=((rate * (u - old) - source) * v + inner(flux, grad(v))) * dx,
        V=V,
        u=u,
        old=old,
        rate=rate,
        stiffening=stiffening,
        drive=drive,
        conductivity=conductivity,
        cubic=cubic,
    )
