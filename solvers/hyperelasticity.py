"""Large deformations of a neo-Hookean solid."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from rrff_fenicsx.errors import ConvergenceError, InputError
from rrff_fenicsx.fem.spaces.random_fields import GaussianField, bounding_box

from .algebra import NonlinearProblem, configured, direct_options
from .base import ReferenceProblem, copy_values, require_count, require_positive
from .domain import Domain, MeshSource

_MOST_NEWTON_STEPS = 20
_SMALLEST_LOAD_STEP = 2.0**-10


class Hyperelasticity(ReferenceProblem):
    """Maps a body force to the displacement of a clamped solid. Collective.

    The material is compressible neo-Hookean with Young's modulus 1, in plane strain or in 3D. The
    force acts along the last axis, and is a smooth Gaussian field. Its unit is ``H^2 / L^3`` for
    a bounding box of longest side ``L`` and shortest ``H``: applied uniformly, that would move the
    tip of a linear beam by about ``1.4 L``.

    Args:
        mesh: The name of a bundled mesh, a mesh file, a Mesh or a MeshData.
        size_factor: Scales the element sizes of a ``.geo`` file.
        degree: The Lagrange degree of the displacement. The force has degree 1.
        load: The standard deviation of the force.
        poisson: Poisson's ratio at small strains.
        clamped: The name or tag of the fixed boundary: by default the group "clamped", or else
            the side where x is smallest.
        comm: The communicator: by default that of a given mesh, or else COMM_WORLD.

    Attributes:
        atol: The norm of the residual vector at which Newton's method stops.
        iterations: The Newton steps of the last ``solve``, with those of failed attempts.
    """

    def __init__(
        self,
        *,
        mesh: MeshSource = "cantilever",
        size_factor: float = 1.0,
        degree: int = 2,
        load: float = 1.0,
        poisson: float = 0.3,
        clamped: str | int | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        require_count(1, degree=degree)
        require_positive(load=load)
        if not 0 <= poisson < 0.5:
            raise InputError(f"poisson must be at least 0 and below 0.5, not {poisson!r}.")
        domain = Domain(mesh, size_factor, comm)
        domain.require_solid("Hyperelasticity")
        dim = domain.dim
        super().__init__(
            domain.mesh.comm,
            mesh=domain,
            degree=degree,
            load=load,
            poisson=poisson,
            clamped=clamped,
        )
        self.input_space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        self.output_space = V = fem.functionspace(domain.mesh, ("Lagrange", degree, (dim,)))
        self._field = GaussianField(self.input_space, power=3, modes=16, std=load)
        fixed = domain.facets(clamped, "clamped", axis=0, end=-1)
        dofs = fem.locate_dofs_topological(V, dim - 1, fixed)
        self.bcs = [fem.dirichletbc(np.zeros(dim, dtype=default_scalar_type), dofs, V)]

        low, high = bounding_box(domain.mesh)
        sides = (high - low)[:dim]
        self._unit = sides.min() ** 2 / sides.max() ** 3
        nodes = V.dofmap.index_map.size_global
        spacing = (sides.prod() / nodes) ** (1 / dim)
        rounding = 20 * np.finfo(float).eps * sides.max() * spacing ** (dim - 2) * np.sqrt(nodes)
        # A fraction of a unit force's total, unless a slender body puts that out of reach.
        self.atol = float(max(1e-8 * self._unit * sides.prod(), rounding))
        self.iterations = 0

        lame = np.array([0.5, poisson / (1 - 2 * poisson)]) / (1 + poisson)
        mu, lam = fem.Constant(domain.mesh, lame.astype(default_scalar_type))
        self._force = fem.Function(self.input_space)
        w, v = fem.Function(V), ufl.TestFunction(V)
        F = ufl.Identity(dim) + ufl.grad(w)
        piola = mu * F + (lam * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T
        residual = ufl.inner(piola, ufl.grad(v)) - ufl.inner(self._force, v[dim - 1])
        self._problem = NonlinearProblem(
            residual * ufl.dx(degree=2 * degree),
            w,
            bcs=self.bcs,
            **configured(
                "hyperelasticity",
                {
                    "snes_linesearch_type": "basic",
                    "snes_atol": self.atol,
                    "snes_rtol": 0.0,
                    "snes_stol": 0.0,
                    "snes_max_it": _MOST_NEWTON_STEPS,
                    "snes_divergence_tolerance": -3,  # None: good steps can raise the residual.
                    **direct_options(),
                },
            ),
        )
        # The first matrix fixes the reused ordering, so no sample may be the first.
        problem = self._problem
        problem.solver.computeJacobian(problem.x, problem.A, problem.A)
        problem.solver.getKSP().setOperators(problem.A)
        problem.solver.getKSP().setUp()

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a body force. Collective."""
        return self._field.sample(rng)

    def variational_problem(self, u: fem.Function) -> NonlinearProblem:
        """Set the force to ``u``, and return the one reused problem, at rest. Collective."""
        self._check_input(u)
        self._apply(u, 1.0)
        self._problem.u.x.array[:] = 0
        return self._problem

    def solve(self, u: fem.Function) -> fem.Function:
        """The displacement under the force ``u``. Collective.

        Newton's method tries the whole load first. Each failure halves the load step.
        """
        problem = self.variational_problem(u)
        result = self._new_output("displacement")
        reached, step, self.iterations = 0.0, 1.0, 0
        while reached < 1:
            target = min(reached + step, 1.0)
            self._apply(u, target)
            copy_values(result, problem.u)
            if self._newton():
                copy_values(problem.u, result)
                reached = target
            elif (step := step / 2) < _SMALLEST_LOAD_STEP:
                raise ConvergenceError(f"Hyperelasticity stalled at {reached:.1%} of the load.")
        return result

    def _apply(self, u: fem.Function, fraction: float) -> None:
        copy_values(u, self._force).x.array[:] *= fraction * self._unit

    def _newton(self) -> bool:
        snes = self._problem.solver
        snes.setTolerances(atol=self.atol)
        self._problem.solve()
        self.iterations += snes.getIterationNumber()
        return snes.getConvergedReason() > 0
