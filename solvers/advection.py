"""Periodic advection at unit speed, solved exactly."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .base import ReferenceProblem, require_choice
from .grid import Grid
from .recorded import RecordedInput, detail_of


class Advection(ReferenceProblem):
    """Maps ``v(x, 0)`` to ``v(x, t)`` after about half a period of ``v_t + v_x = 0``. Collective.

    Args:
        variant: The law of the inputs. 1 is a box and 2 a box beside half an ellipse, both on
            40 points and moved by 20 of the 39 cells. 3 is the sign of a Gaussian field on 200
            points; it moves by 99.5 cells, so its record does not fix the output at a jump.
        comm: The communicator.
    """

    def __init__(self, variant: int = 1, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        require_choice("variant", variant, (1, 2, 3))
        super().__init__(comm, variant=variant)
        self._variant = variant
        self._grid = Grid(comm, 200 if variant == 3 else 40, 1)
        self.input_space = self.output_space = self._grid.space

    @classmethod
    def paper(cls, variant: int = 1, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Advection:
        """The benchmark Advection I, II or III."""
        return cls(variant, comm=comm)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw an initial state. Collective."""
        x = self._grid.axis % 1  # The last node is the first one again.
        if self._variant == 3:
            start, end = self.comm.bcast(_signs(np.stack([x, x - 0.5]), rng))
            return RecordedInput(self._grid.function(start), detail=end)
        if self._variant == 1:
            values = _box(x, *rng.uniform([0.3, 0.3, 1.0], [0.7, 0.6, 2.0]))
        else:
            values = _box(x, *rng.uniform([0.2, 0.1, 0.5], [0.3, 0.2, 2.0]))
            centre, slope, height = rng.uniform([0.7, 5.0, 0.5], [0.8, 10.0, 2.0])
            values += np.sqrt(np.maximum(height**2 - (slope * (x - centre)) ** 2, 0))
        return self._grid.function(self.comm.bcast(values))

    def solve(self, u: fem.Function) -> fem.Function:
        """The final state. Collective."""
        self._check_input(u)
        x, values = self._grid.axis, self._grid.array(u)
        if self._variant != 3:
            return self._grid.function(values[(np.arange(40) - 20) % 39])
        exact = detail_of(u)
        return self._grid.function(np.interp((x - 0.5) % 1, x, values) if exact is None else exact)


def _box(x: np.ndarray, centre: float, width: float, height: float) -> np.ndarray:
    return height * (np.abs(x - centre) <= width / 2)


def _signs(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    k = 2 * np.pi * np.arange(1, 51)
    a, b = rng.standard_normal((2, len(k))) / (k**2 + 9)
    phases = x[..., None] * k
    return np.where(np.cos(phases) @ a + np.sin(phases) @ b >= 0, 1.0, -1.0)
