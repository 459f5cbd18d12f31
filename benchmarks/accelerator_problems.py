"""The problems that ``Accelerator`` is measured on. Each has ``problem``, ``size`` and ``set``.

``set`` takes ``size`` numbers, which lie between -1 and 1 in the learned range.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import dx, grad, inner

from rrff_fenicsx.demos import bracket_problem

COMM = MPI.COMM_WORLD
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CHOLESKY = LU | {"pc_type": "cholesky"}
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


def _walls(V, marker=None):
    domain = V.mesh
    marker = marker or (lambda x: np.full(x.shape[1], True))
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, marker)
    return fem.locate_dofs_topological(V, domain.topology.dim - 1, facets)


def _poisson(k, f, options):
    V = fem.functionspace(k.function_space.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(
        k * inner(grad(u), grad(v)) * dx,
        inner(f, v) * dx,
        bcs=[fem.dirichletbc(0.0, _walls(V), V)],
        petsc_options_prefix="poisson_",
        petsc_options=options,
    )


class Bracket(bracket_problem.Bracket):
    size = 6


class ThermalBlock:
    """Eight cubes with conductivities from 0.1 to 10."""

    size = 8

    def __init__(self, n=46):
        cube = mesh.create_unit_cube(COMM, n, n, n)
        self.k = fem.Function(fem.functionspace(cube, ("DG", 0)))
        self.block = (self.k.function_space.tabulate_dof_coordinates() > 0.5) @ [1, 2, 4]
        self.problem = _poisson(self.k, 1.0, GAMG)

    def set(self, p):
        self.k.x.array[:] = (10.0**p)[self.block]


class WhiteNoise:
    """Each cell's conductivity and source are independent."""

    size = 2

    def __init__(self, n=150):
        square = mesh.create_unit_square(COMM, n, n)
        self.k, self.f = (fem.Function(fem.functionspace(square, ("DG", 0))) for _ in range(2))
        self.problem = _poisson(self.k, self.f, CHOLESKY)

    def set(self, p):
        topology = self.k.function_space.mesh.topology
        rng = np.random.default_rng(abs(p).view(np.uint64))
        noise = rng.standard_normal((2, topology.index_map(2).size_global))
        k, f = noise[:, topology.original_cell_index]
        self.k.x.array[:], self.f.x.array[:] = np.exp(k), f


class Small:
    """Four squares with conductivities from 0.1 to 10, on 529 DOFs."""

    size = 4

    def __init__(self, n=22):
        square = mesh.create_unit_square(COMM, n, n)
        self.k = fem.Function(fem.functionspace(square, ("DG", 0)))
        self.block = (self.k.function_space.tabulate_dof_coordinates() > 0.5) @ [1, 2, 0]
        own_lu = {"ksp_type": "preonly", "pc_type": "lu"}
        self.problem = _poisson(self.k, 1.0, own_lu if COMM.size == 1 else LU)

    set = ThermalBlock.set


class Cavity:
    """Taylor-Hood Navier-Stokes. The lid's speed and skew vary, and Re goes from 20 to 480."""

    size = 3

    def __init__(self, n=48):
        square = mesh.create_unit_square(COMM, n, n)
        parts = [basix.ufl.element("P", "triangle", d, shape=s) for d, s in ((2, (2,)), (1, ()))]
        W = fem.functionspace(square, basix.ufl.mixed_element(parts))
        (V, _), (Q, _) = W.sub(0).collapse(), W.sub(1).collapse()
        self.lid, self.viscosity, w = fem.Function(V), fem.Constant(square, 1.0), fem.Function(W)
        self.x, self.y, _ = V.tabulate_dof_coordinates().T
        facets = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
        walls = fem.locate_dofs_topological((W.sub(0), V), 1, facets)
        corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: x[0] + x[1] < 1e-9)
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        F = self.viscosity * inner(grad(u), grad(v)) + inner(grad(u) * u, v)
        self.problem = NonlinearProblem(
            (F - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * dx,
            w,
            bcs=[
                fem.dirichletbc(self.lid, walls, W.sub(0)),
                fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
            ],
            petsc_options_prefix="cavity_",
            petsc_options={"snes_rtol": 1e-8} | LU,
        )

    def set(self, p):
        x = self.x
        profile = 4 * x * (1 - x) * (1 + 0.6 * p[1] * (2 * x - 1))
        self.lid.x.array[::2] = 1.5 ** p[0] * profile * (self.y > 1 - 1e-9)
        self.viscosity.value = 0.01 * 3.2 ** p[2]


class Helmholtz:
    """No damping. The wavenumber goes from 5 to 15, and half the medium changes its speed."""

    size = 2

    def __init__(self, n=100):
        square = mesh.create_unit_square(COMM, n, n)
        V = fem.functionspace(square, ("Lagrange", 2))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
        self.k, self.speed = fem.Constant(square, 1.0), fem.Constant(square, 1.0)
        speed = ufl.conditional(x[0] > 0.5, self.speed, 1)
        source = ufl.exp(-100 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))
        self.problem = LinearProblem(
            (inner(grad(u), grad(v)) - (self.k / speed) ** 2 * inner(u, v)) * dx,
            inner(source, v) * dx,
            bcs=[fem.dirichletbc(0.0, _walls(V), V)],
            petsc_options_prefix="helmholtz_",
            petsc_options=CHOLESKY,
        )

    def set(self, p):
        self.k.value, self.speed.value = 10 + 5 * p[0], 1 + 0.1 * p[1]


class Heat:
    """A plate at 300 K whose conductivity grows with temperature, under a source that moves."""

    size, steps = 3, 100

    def __init__(self, n=120):
        square = mesh.create_unit_square(COMM, n, n)
        V = fem.functionspace(square, ("Lagrange", 1))
        T, self.before, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.power, self.growth = fem.Constant(square, 1.0), fem.Constant(square, 1.0)
        self.centre, x = fem.Constant(square, (0.0, 0.0)), ufl.SpatialCoordinate(square)
        source = self.power * ufl.exp(-40 * inner(x - self.centre, x - self.centre))
        k = 0.1 * (1 + self.growth * ((T - 300) / 100) ** 2)
        F = inner((T - self.before) * self.steps - source, v) + k * inner(grad(T), grad(v))
        self.problem = NonlinearProblem(
            F * dx(degree=3),
            T,
            bcs=[fem.dirichletbc(300.0, _walls(V), V)],
            petsc_options_prefix="heat_",
            petsc_options={"snes_rtol": 1e-8},  # GMRES with ILU, which beats LU and GAMG here.
        )

    def set(self, p):
        """Start a run."""
        self.power.value, self.growth.value, self.height = 1500 * 1.5 ** p[0], 2 ** p[1], p[2]
        self.problem.u.x.array[:] = 300

    def advance(self, step):
        self.before.x.array[:] = self.problem.u.x.array
        self.centre.value = 0.25 + 0.5 * step / self.steps, 0.5 + 0.1 * self.height
