"""Steady flow through a porous medium."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import exterior_facet_indices

from rrff_fenicsx.fem.spaces.random_fields import GaussianField
from rrff_fenicsx.fem.transfer.interpolation import Transfer

from .algebra import LinearProblem, check_solution, configured, definite_options
from .base import ReferenceProblem, copy_values, require_choice, require_count, require_positive
from .domain import Domain, MeshSource
from .grid import Grid
from .recorded import RecordedInput, detail_of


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


class PaperDarcy(ReferenceProblem):
    """Two-valued Darcy flow on 85 x 85 points, of which every third is recorded. Collective."""

    def __init__(self, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        super().__init__(comm)
        self._fine_grid, self._grid = Grid(comm, 85, 2), Grid(comm, 29, 2)
        self._fine = Darcy(mesh=self._fine_grid.space.mesh)
        self.input_space = self.output_space = V = self._grid.space
        self._refine = Transfer(V, self._fine.input_space)
        V.mesh.topology.create_connectivity(1, 2)
        boundary = fem.locate_dofs_topological(V, 1, exterior_facet_indices(V.mesh.topology))
        self.bcs = [fem.dirichletbc(default_scalar_type(0), boundary, V)]

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a permeability on the fine grid, and return its record. Collective."""
        fine = self._fine.sample(rng)
        return RecordedInput(self._record(fine), detail=fine)

    def solve(self, u: fem.Function) -> fem.Function:
        """The pressure, from the fine field behind ``u`` if there is one. Collective."""
        self._check_input(u, positive=True)
        fine = detail_of(u)
        return self._record(self._fine.solve(self._refine(u) if fine is None else fine))

    def _record(self, fine: fem.Function) -> fem.Function:
        return self._grid.function(self._fine_grid.array(fine)[::3, ::3])
