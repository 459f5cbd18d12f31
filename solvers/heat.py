"""Transient nonlinear heat conduction under a moving source."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from rrff_fenicsx.errors import ConvergenceError, InputError
from rrff_fenicsx.fem.spaces.random_fields import bounding_box

from .algebra import NonlinearProblem, configured
from .base import ReferenceProblem, copy_values, require_count
from .domain import Domain, MeshSource

# Power, distance travelled, height of the track, and the conductivity's growth with temperature.
_LOW, _HIGH = np.array([0.1, 0.3, 0.4, 0.0]), np.array([0.4, 0.7, 0.6, 2.0])


class Heat(ReferenceProblem):
    """Maps four numbers to the temperature at each of ``times``, from 0 to 1. Collective.

    Solves ``dT/dt - div(0.02 (1 + b T) grad T) + T = q`` from ``T = 0``, with insulated edges.
    The source ``q`` is a Gaussian spot of total power ``P``. It starts at 15% of the length in x,
    and travels the share ``d`` of it, at the share ``y`` of the height. An input is
    ``(P, d, y, b)``. Steps are second-order backward differences, after one of backward Euler.

    Args:
        mesh: The name of a bundled mesh, a mesh file, a Mesh or a MeshData.
        size_factor: Scales the element sizes of a ``.geo`` file.
        degree: The Lagrange degree of the temperature.
        steps: The number of time steps.
        comm: The communicator: by default that of a given mesh, or else COMM_WORLD.

    Attributes:
        times: The ``steps + 1`` times of a trajectory.
        problem: The ``NonlinearProblem`` of one step, which all steps and samples reuse.
    """

    def __init__(
        self,
        *,
        mesh: MeshSource = "track",
        size_factor: float = 1.0,
        degree: int = 1,
        steps: int = 40,
        comm: MPI.Comm | None = None,
    ) -> None:
        require_count(1, degree=degree, steps=steps)
        domain = Domain(mesh, size_factor, comm)
        domain.require_solid("Heat")
        super().__init__(domain.mesh.comm, mesh=domain, degree=degree, steps=steps)
        self.input_space, self.times = 4, np.linspace(0, 1, steps + 1)
        self.output_space = V = fem.functionspace(domain.mesh, ("Lagrange", degree))

        self._numbers = fem.Constant(domain.mesh, _LOW.astype(default_scalar_type))
        self._time = fem.Constant(domain.mesh, default_scalar_type(0))
        # dT/dt is rate * (T - past), where past combines the earlier steps.
        self._rate = rate = fem.Constant(domain.mesh, default_scalar_type(steps))
        self._past = past = fem.Function(V)
        T, v = fem.Function(V), ufl.TestFunction(V)
        conductivity = 0.02 * (1 + self._numbers[3] * T)
        q = self.source(ufl.SpatialCoordinate(domain.mesh), self._time)
        residual = ufl.inner(rate * (T - past) + T - q, v)
        residual += ufl.inner(conductivity * ufl.grad(T), ufl.grad(v))
        options = {
            "snes_linesearch_type": "basic",
            "snes_rtol": 1e-9,
            "snes_stol": 1e-12,
            "snes_max_it": 25,
            # The mass matrix dominates, so no factorisation is needed.
            "ksp_type": "gmres",
            "pc_type": "bjacobi",
            "ksp_rtol": 1e-7,
        }
        self.problem = NonlinearProblem(
            residual * ufl.dx(degree=2 * degree + 1), T, **configured("heat", options)
        )

    def source(self, x: Any, t: Any) -> ufl.core.expr.Expr:
        """The heat supplied at position ``x`` and time ``t``, in UFL."""
        low, high = bounding_box(self.output_space.mesh)
        power, distance, height, _ = self._numbers
        dim = len(x)
        shares = [0.15 + distance * t, height, 0.5]
        centre = ufl.as_vector([low[i] + (high[i] - low[i]) * shares[i] for i in range(dim)])
        variance = float(0.06 * (high[0] - low[0])) ** 2
        spot = ufl.exp(-ufl.dot(x - centre, x - centre) / (2 * variance))
        return power * spot / (2 * np.pi * variance) ** (dim / 2)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Draw ``(P, d, y, b)`` uniformly. Collective."""
        return self.comm.bcast(rng.uniform(_LOW, _HIGH))

    def solve(self, u: Any) -> Iterator[fem.Function]:
        """Yield a new Function for each of ``times``, solving a step at a time. Collective."""
        numbers = self._checked_numbers(u)
        if min(numbers[0], numbers[3]) < 0:
            raise InputError(f"Heat needs P and b of at least 0, but the input is {numbers}.")
        return self._steps(numbers)

    def solve_step(self) -> None:
        """Solve ``problem`` as it is set up. Override this to solve it in another way."""
        self.problem.solve()
        if (reason := self.problem.solver.getConvergedReason()) <= 0:
            time = self._time.value.real
            raise ConvergenceError(f"Heat failed at t = {time:.3g}: SNES reason {reason}.")

    def _steps(self, numbers: np.ndarray) -> Iterator[fem.Function]:
        yield self._new_output("temperature")
        older = old = np.zeros_like(self._past.x.array)
        for step, time in enumerate(self.times[1:]):
            # All is set anew, so that several trajectories can be under way at once.
            self._numbers.value[:], self._time.value = numbers, time
            self._rate.value = (1.5 if step else 1) / self.times[1]
            self._past.x.array[:] = (4 * old - older) / 3
            self.problem.u.x.array[:] = 2 * old - older
            self.solve_step()
            temperature = copy_values(self.problem.u, self._new_output("temperature"))
            older, old = old, temperature.x.array.copy()
            yield temperature
