"""Time-harmonic waves in a medium of varying speed."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import CellType, create_unit_square, meshtags

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.random_fields import GaussianField

from .algebra import LinearProblem, check_solution, configured, direct_options
from .base import ReferenceProblem, copy_values, require_count, require_positive
from .domain import Domain, MeshSource

_RAMP = 0.01  # The flux rises over this fraction of its boundary: one cell of the benchmark.


class Helmholtz(ReferenceProblem):
    """Maps the wave speed ``c`` to the wave ``v``. Collective.

    Solves ``-lap v - (frequency / c)^2 v = 0``. The normal derivative is 1 in a window of the
    source boundary, and 0 elsewhere. Inputs are ``c = 20 + tanh(g)`` for a Gaussian field ``g``.

    Args:
        mesh: The name of a bundled mesh, a mesh file, a Mesh or a MeshData.
        size_factor: Scales the element sizes of a ``.geo`` file.
        degree: The Lagrange degree of the wave. The speed has degree 1.
        frequency: The angular frequency. The default lies between two resonances of the unit
            square, and gives about four wavelengths per unit length.
        source: The name or tag of the source boundary: by default the group "top", or else the
            side where the last coordinate is largest.
        window: Where the flux starts and ends, in fractions of that boundary's extent along x.
        comm: The communicator: by default that of a given mesh, or else COMM_WORLD.
    """

    def __init__(
        self,
        *,
        mesh: MeshSource = "graded_square",
        size_factor: float = 1.0,
        degree: int = 3,
        frequency: float = 470.0,
        source: str | int | None = None,
        window: tuple[float, float] = (0.35, 0.65),
        comm: MPI.Comm | None = None,
    ) -> None:
        require_count(1, degree=degree)
        require_positive(frequency=frequency)
        if np.shape(window) != (2,) or not -np.inf < window[0] < window[1] < np.inf:
            raise InputError(f"window must be two increasing numbers, not {window!r}.")
        domain = Domain(mesh, size_factor, comm)
        domain.require_solid("Helmholtz")
        super().__init__(
            domain.mesh.comm,
            mesh=domain,
            degree=degree,
            frequency=frequency,
            source=source,
            window=tuple(window),
        )
        self.input_space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        self.output_space = V = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self._field = GaussianField(self.input_space, lowest=100)

        facets = domain.facets(source, "top", axis=domain.dim - 1, end=1)
        tags = meshtags(domain.mesh, domain.dim - 1, facets, 1)
        ds = ufl.ds(1, domain=domain.mesh, subdomain_data=tags, degree=2 * degree + 8)
        dx = ufl.dx(degree=2 * degree + 1)
        omega = fem.Constant(domain.mesh, default_scalar_type(frequency))
        self._speed = c = fem.Function(self.input_space)
        v, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._problem = LinearProblem(
            (ufl.inner(ufl.grad(v), ufl.grad(w)) - (omega / c) ** 2 * ufl.inner(v, w)) * dx,
            ufl.inner(_flux(domain, facets, window), w) * ds,
            **configured("helmholtz", direct_options()),
        )
        # The first matrix fixes the reused ordering, so no sample may be the first.
        c.x.array[:] = 20.0
        self._problem.solve()
        if self._problem.b.norm() == 0:
            raise InputError(f"The window {window} misses the source boundary.")

    @classmethod
    def paper(cls, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Helmholtz:
        """The benchmark: bilinear elements on 101 x 101 points.

        It is so near resonance that other elements give quite different waves.
        """
        square = create_unit_square(comm, 100, 100, CellType.quadrilateral)
        return cls(mesh=square, degree=1, frequency=1000.0)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a wave speed. Collective."""
        c = self._field.sample(rng)
        c.x.array[:] = 20 + np.tanh(c.x.array)
        return c

    def solve(self, u: fem.Function) -> fem.Function:
        """The wave for the speed ``u``. Collective."""
        self._check_input(u, positive=True)
        copy_values(u, self._speed)
        self._problem.solve()
        check_solution(self._problem, "Helmholtz")
        return copy_values(self._problem.u, self._new_output("wave"))


def _flux(domain: Domain, facets: np.ndarray, window: tuple[float, float]) -> ufl.core.expr.Expr:
    low, high = domain.span(facets, axis=0)
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        raise InputError("The source boundary has no extent along x, in which the window is set.")
    numbers = [*(low + (high - low) * np.array(window)), _RAMP * (high - low)]
    start, end, ramp = fem.Constant(domain.mesh, np.array(numbers, dtype=default_scalar_type))
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    inside = ufl.min_value(ufl.real((x - start) / ramp), ufl.real((end - x) / ramp))
    return ufl.max_value(0, ufl.min_value(1, inside))
