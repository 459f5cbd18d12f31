"""Stress that is derived from a predicted displacement, beside SciPy's quintic interpolator."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.interpolate import RBFInterpolator

import rrff_fenicsx as rf


class Block:
    """A cantilever of three materials. Inputs are their moduli, Poisson's ratio and a load."""

    low, high = [1, 1, 1, 0.2, -1], [5, 5, 5, 0.4, 1]

    def __init__(self, n):
        domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [3, 1, 1]], [3 * n, n, n])
        self.V = V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
        self.E = E = fem.Function(S := fem.functionspace(domain, ("DG", 0)))
        self.region = S.tabulate_dof_coordinates()[:, 0].astype(int)
        self.numbers = fem.Constant(domain, np.zeros(2, default_scalar_type))
        nu, sideways = self.numbers

        def stress(u):
            strain = ufl.sym(ufl.grad(u))
            return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(3))

        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.problem = LinearProblem(
            ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
            ufl.inner(ufl.as_vector([0, sideways, -1]), v) * ufl.dx,
            bcs=[fem.dirichletbc(np.zeros(3, default_scalar_type), wall, V)],
            petsc_options_prefix="block_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )
        self._stress = fem.Expression(stress(self.problem.u), S.element.interpolation_points)

    def solve(self, p):
        self.E.x.array[:], self.numbers.value = p[self.region], p[3:]
        return self.problem.solve().copy()

    def stress(self, p, displacement):
        self.E.x.array[:], self.numbers.value = p[self.region], p[3:]
        self.problem.u.x.array[:] = displacement
        return self._stress.eval(self.V.mesh, np.arange(len(self.region))).real.ravel()


def run(n=4, counts=(40, 100, 250), tests=50):
    block = Block(n)
    for count in counts:
        P = np.random.default_rng(count).uniform(block.low, block.high, (count + tests, 5))
        fields, unit = [*map(block.solve, P)], (P - block.low) / np.subtract(block.high, block.low)
        Y = np.array([u.x.array.real for u in fields])
        model = rf.Surrogate(5, block.V).fit(P[:count], fields[:count])
        predicted = {
            "Surrogate": [u.x.array for u in model.predict(P[count:])],
            "quintic": RBFInterpolator(unit[:count], Y[:count], kernel="quintic")(unit[count:]),
        }
        true = [*map(block.stress, P[count:], Y[count:])]
        yield {"samples": count} | {
            name: rf.relative_error([*map(block.stress, P[count:], own)], true)
            for name, own in predicted.items()
        }
