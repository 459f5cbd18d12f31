"""The viscous Burgers equation, solved by a Fourier method."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import fft

from rrff_fenicsx.errors import ConvergenceError

from .base import ReferenceProblem, require_count, require_positive
from .grid import Grid

_RK4_STABILITY_LIMIT = 2.8
_LARGEST_TAIL = 1e-3  # Of the spectrum's peak; more means that the grid misses a front.


class Burgers(ReferenceProblem):
    """Maps ``v(s, 0)`` to ``v(s, 1)`` for ``v_t + v v_s = viscosity v_ss``. Collective.

    The period in ``s`` is ``2 pi``. The mesh has the coordinate ``x = s / (2 pi)``, with nodes at
    ``0, 1/n, ..., (n - 1)/n``. Inputs have the covariance ``625 (-d^2/dx^2 + 25)^-2``.

    Args:
        n: The number of nodes.
        viscosity: The coefficient of diffusion.
        steps: The number of fourth-order Runge-Kutta steps. Diffusion is integrated exactly.
        comm: The communicator. Every rank solves the whole problem.
    """

    def __init__(
        self,
        *,
        n: int = 128,
        viscosity: float = 0.1,
        steps: int = 200,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        require_count(8, n=n)
        require_count(1, steps=steps)
        require_positive(viscosity=viscosity)
        super().__init__(comm, n=n, viscosity=viscosity, steps=steps)
        self._n, self._viscosity, self._steps = n, viscosity, steps
        self._k = np.arange((n + 1) // 2)
        self._grid = Grid(comm, n, 1, (0.0, 1 - 1 / n))
        self.input_space = self.output_space = self._grid.space

    @classmethod
    def paper(cls, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Burgers:
        """The benchmark, on 128 points."""
        return cls(comm=comm)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw an initial state. Collective."""
        a, b = self.comm.bcast(rng.standard_normal((len(self._k), 2))).T
        spectrum = (a - 1j * b) * 25 / (np.sqrt(2) * ((2 * np.pi * self._k) ** 2 + 25))
        spectrum[0] = 0
        return self._grid.function(fft.irfft(spectrum, self._n, norm="forward"))

    def solve(self, u: fem.Function) -> fem.Function:
        """The state at time 1. Collective."""
        return self.solve_batch([u])[0]

    def solve_batch(self, inputs: Sequence[fem.Function]) -> list[fem.Function]:
        """``solve`` for each input, with the same results in less time. Collective."""
        for u in inputs:
            self._check_input(u)
        if not inputs:
            return []
        values = np.array([self._grid.array(u) for u in inputs])
        # The speed never grows, so its first maximum decides stability.
        needed = np.ceil(np.abs(values).max() * self._k[-1] / _RK4_STABILITY_LIMIT)
        if needed > self._steps:
            raise ConvergenceError(f"Burgers is unstable for this input below steps={needed:.0f}.")
        spectra = self._evolve(fft.rfft(values, norm="forward")[:, : len(self._k)])
        size = np.abs(spectra)
        floor = 1e-12 * np.abs(values).max(axis=1)
        if not (size[:, -2:].max(axis=1) <= _LARGEST_TAIL * size.max(axis=1) + floor).all():
            raise ConvergenceError("Burgers cannot resolve this input's fronts. Raise n.")
        return [self._grid.function(v) for v in fft.irfft(spectra, self._n, norm="forward")]

    def _evolve(self, v: np.ndarray) -> np.ndarray:
        dt, k = 1 / self._steps, self._k
        decay = np.exp(-self._viscosity * k**2 * dt / 2)
        derivative = -0.5j * dt * k
        padded = fft.next_fast_len(3 * len(k), real=True)  # The square is then free of aliasing.

        def transport(spectra: np.ndarray) -> np.ndarray:
            square = fft.irfft(spectra, padded, norm="forward") ** 2
            return derivative * fft.rfft(square, norm="forward")[:, : len(k)]

        for _ in range(self._steps):
            halfway = decay * v
            a = decay * transport(v)
            b = transport(halfway + a / 2)
            c = transport(halfway + b / 2)
            d = transport(decay * (halfway + c))
            v = decay * (halfway + (a + 2 * (b + c)) / 6) + d / 6
        return v
