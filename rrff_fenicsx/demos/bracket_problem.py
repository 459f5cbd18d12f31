"""A rubber bracket of three materials under a body force, written as a user would write it."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import NonlinearProblem

import rrff_fenicsx as rf
from rrff_fenicsx.meshes import mesh_path

POISSON = 0.3


class Bracket:
    """Neo-Hookean, clamped to the wall, with quadratic elements and MUMPS. Collective.

    Lengths are in metres, and stresses in MPa.

    Attributes:
        problem: Its inputs are three moduli and a force; see ``load``.
        von_mises: Of the Cauchy stress of ``problem.u``, as UFL.
    """

    def __init__(self, size_factor: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        data = rf.read_mesh(mesh_path("bracket"), comm=comm, size_factor=size_factor)
        mesh = data.mesh
        V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
        wall = data.facet_tags.find(data.physical_groups["clamped"].tag)
        zero = np.zeros(3, default_scalar_type)
        clamp = fem.dirichletbc(zero, fem.locate_dofs_topological(V, 2, wall), V)

        self._force = fem.Constant(mesh, zero.copy())
        self._modulus = E = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        x, _, z = E.function_space.tabulate_dof_coordinates().T
        self._region = np.digitize(x + 0.5 * z, [0.45, 0.85])

        u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
        mu, lam = E / (2 + 2 * POISSON), E * POISSON / (1 + POISSON) / (1 - 2 * POISSON)
        F = ufl.Identity(3) + ufl.grad(u)
        piola = mu * F + (lam * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T
        self.problem = NonlinearProblem(
            (ufl.inner(piola, ufl.grad(v)) - ufl.inner(self._force, v)) * ufl.dx(degree=4),
            u,
            bcs=[clamp],
            petsc_options_prefix="bracket_",
            petsc_options={
                "snes_rtol": 1e-8,
                "snes_max_it": 15,
                "snes_linesearch_type": "basic",
                "snes_divergence_tolerance": -3,  # None: good steps can raise the residual.
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            },
        )
        deviator = ufl.dev(piola * F.T / ufl.det(F))
        self.von_mises = ufl.sqrt(1.5 * ufl.inner(deviator, deviator))

    def load(self, moduli: np.ndarray, force: np.ndarray) -> None:
        """Young's moduli of three slanted regions from the wall outward, and kN per cubic metre."""
        self._modulus.x.array[:] = moduli[self._region]
        self._force.value = 1e-3 * force

    def set(self, p: np.ndarray) -> None:
        """As ``load``, from six numbers between -1 and 1."""
        self.load(3.0 ** p[:3], p[3:] * [8, 4, 8])

    def solve_in_steps(self) -> None:
        """Load stepping, once Newton's method has failed, as it can under the largest forces."""
        if not self.problem.solver.is_diverged:
            self.problem.solve()
            if self.problem.solver.is_converged:
                return
        force = self._force.value.copy()
        self.problem.u.x.array[:] = 0
        for share in (0.25, 0.5, 0.75, 1):
            self._force.value = share * force
            self.problem.solve()
