"""Steady flow through a porous medium."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from rrff_fenicsx.fem.spaces.random_fields import GaussianField

from .algebra import LinearProblem, check_solution, configured, definite_options
from .base import ReferenceProblem, copy_values, require_choice, require_count, require_positive
from .domain import Domain, MeshSource

if TYPE_CHECKING:
    from .darcy_paper import PaperDarcy


class Darcy(ReferenceProblem):
    """Maps the permeability ``a`` to the pressure ``p``. Collective.

    Solves ``-div(a grad p) = 1`` with ``p = 0`` on the whole boundary, in any dimension.

    Args:
        mesh: The name of a bundled mesh, a mesh file, a Mesh or a MeshData.
        size_factor: Scales the element sizes of a ``.geo`` file.
        degree: The Lagrange degree of the pressure. The permeability has degree 1.
        permeability: For a Gaussian field ``g``, "two-valued" is 12 where ``g >= 0`` and 3
            elsewhere, and "log-normal" is ``exp(g)``.
        log_std: The standard deviation of ``g``.
        smoothness: ``g`` has a covariance proportional to ``(-lap + 9)^-smoothness``.
        petsc_options: Replace the default solver, which is a factorisation, or conjugate
            gradients with algebraic multigrid on all but small 3D meshes.
        comm: The communicator: by default that of a given mesh, or else COMM_WORLD.
    """

    def __init__(
        self,
        *,
        mesh: MeshSource = "graded_square",
        size_factor: float = 1.0,
        degree: int = 1,
        permeability: str = "two-valued",
        log_std: float = 1.0,
        smoothness: float = 2.0,
        petsc_options: Mapping[str, Any] | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        require_count(1, degree=degree)
        require_choice("permeability", permeability, ("two-valued", "log-normal"))
        require_positive(log_std=log_std, smoothness=smoothness)
        domain = Domain(mesh, size_factor, comm)
        options = None if petsc_options is None else dict(petsc_options)
        super().__init__(
            domain.mesh.comm,
            mesh=domain,
            degree=degree,
            permeability=permeability,
            log_std=log_std,
            smoothness=smoothness,
            petsc_options=options,
        )
        self.input_space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        self.output_space = V = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self._field = GaussianField(self.input_space, power=smoothness, std=log_std)
        self._two_valued = permeability == "two-valued"

        boundary = fem.locate_dofs_topological(V, domain.dim - 1, domain.boundary)
        self.bcs = [fem.dirichletbc(default_scalar_type(0), boundary, V)]
        self._permeability = a = fem.Function(self.input_space)
        p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
        affine = domain.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        dx = ufl.dx(domain.mesh, degree=2 * degree - 1 if affine else 2 * degree + 1)
        self._problem = LinearProblem(
            a * ufl.inner(ufl.grad(p), ufl.grad(q)) * dx,
            ufl.conj(q) * dx,
            bcs=self.bcs,
            **configured("darcy", options or definite_options(V, direct_up_to=5000)),
        )
        self._primed = False

    @classmethod
    def paper(cls, *, comm: MPI.Comm = MPI.COMM_WORLD) -> PaperDarcy:
        """The benchmark: solved on 85 x 85 points, and recorded on 29 x 29."""
        from .darcy_paper import PaperDarcy

        return PaperDarcy(comm=comm)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a permeability. Collective."""
        a = self._field.sample(rng)
        g = a.x.array.real
        a.x.array[:] = np.where(g >= 0, 12.0, 3.0) if self._two_valued else np.exp(g)
        return a

    def variational_problem(self, u: fem.Function) -> LinearProblem:
        """Set the permeability to ``u``, and return the one reused problem. Collective."""
        self._check_input(u, positive=True)
        if not self._primed:
            # PETSc keeps orderings and coarse spaces from its first matrix. A fixed first matrix
            # makes each result independent of the samples solved before it.
            self._permeability.x.array[:] = 1.0
            self._problem.solve()
            self._primed = True
        copy_values(u, self._permeability)
        return self._problem

    def solve(self, u: fem.Function) -> fem.Function:
        """The pressure for the permeability ``u``. Collective."""
        problem = self.variational_problem(u)
        problem.solve()
        check_solution(problem, "Darcy")
        return copy_values(problem.u, self._new_output("pressure"))
