"""Forced two-dimensional flow on a periodic square, solved by a Fourier method."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import fft

from rrff_fenicsx.errors import ConvergenceError, InputError

from .base import ReferenceProblem, require_count, require_positive
from .grid import Grid


class NavierStokes(ReferenceProblem):
    """Maps the forcing ``f`` to the final vorticity ``w`` of a periodic flow. Collective.

    Solves ``w_t + u . grad w = viscosity lap w + f`` on ``[0, 2 pi)^2``, with ``curl u = w`` and
    ``div u = 0``. Diffusion is Crank-Nicolson. Advection is Adams-Bashforth, dealiased by the
    two-thirds rule, and evaluated in single precision, far below the error of the time step.

    Args:
        n: The number of nodes along each axis.
        viscosity: The kinematic viscosity.
        time: The final time.
        steps: The number of time steps.
        initial_vorticity: Values of shape (n, n), indexed ``[x, y]``. By default one fixed draw
            from the law of the forcing.
        comm: The communicator. Every rank solves the whole problem.
    """

    def __init__(
        self,
        *,
        n: int = 64,
        viscosity: float = 0.025,
        time: float = 10.0,
        steps: int = 100,
        initial_vorticity: ArrayLike | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        require_count(16, n=n)
        require_count(1, steps=steps)
        require_positive(viscosity=viscosity, time=time)
        start = None if initial_vorticity is None else np.array(initial_vorticity, dtype=float)
        if start is not None and (start.shape != (n, n) or not np.isfinite(start).all()):
            raise InputError(f"initial_vorticity must be a finite array of shape ({n}, {n}).")
        super().__init__(
            comm, n=n, viscosity=viscosity, time=time, steps=steps, initial_vorticity=start
        )
        self._n, self._steps, self._dt = n, steps, time / steps
        self._grid = Grid(comm, n, 2, (0.0, 2 * np.pi * (1 - 1 / n)))
        self.input_space = self.output_space = self._grid.space
        self._start = fft.rfft2(_draw(n, np.random.default_rng(0)) if start is None else start)

        kx, ky = np.meshgrid(fft.fftfreq(n, 1 / n), fft.rfftfreq(n, 1 / n), indexing="ij")
        squared = kx**2 + ky**2
        damping = viscosity * squared * self._dt / 2
        self._decay, self._gain = (1 - damping) / (1 + damping), self._dt / (1 + damping)
        self._cutoff = (n - 1) // 3
        kept = np.maximum(np.abs(kx), ky) <= self._cutoff
        self._velocity = (1j * kept * np.stack([ky, -kx]) / np.maximum(squared, 1)).astype("c8")
        self._curl_div = (kept * np.stack([kx**2 - ky**2, kx * ky])).astype("c8")

    @classmethod
    def paper(cls, *, comm: MPI.Comm = MPI.COMM_WORLD) -> NavierStokes:
        """The benchmark, on 64 x 64 points."""
        return cls(comm=comm)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a forcing. Collective."""
        return self._grid.function(self.comm.bcast(_draw(self._n, rng)))

    def solve(self, u: fem.Function) -> fem.Function:
        """The vorticity at the final time under the forcing ``u``. Collective."""
        self._check_input(u)
        decay, gain = self._decay.astype(complex), self._gain.astype(complex)
        push = gain * fft.rfft2(self._grid.array(u))
        w = self._start
        with np.errstate(over="ignore", invalid="ignore"):
            now = before = self._advection(w)
            for _ in range(self._steps):
                w = decay * w + push + gain * (1.5 * now - 0.5 * before)
                now, before = self._advection(w), now
        return self._grid.function(fft.irfft2(w, (self._n, self._n)))

    def _advection(self, w: np.ndarray) -> np.ndarray:
        """The spectrum of ``-u . grad w``, in Basdevant's form: four transforms, not five."""
        velocity = fft.irfft2(self._velocity * w.astype("c8"), (self._n,) * 2, overwrite_x=True)
        if not np.abs(velocity).max() * self._cutoff * self._dt <= 1:
            raise ConvergenceError("The flow is too fast for NavierStokes' time step. Raise steps.")
        u, v = velocity
        velocity[0], velocity[1] = u * v, (v - u) * (v + u)
        terms = self._curl_div * fft.rfft2(velocity)
        return terms[0] + terms[1]


def _draw(n: int, rng: np.random.Generator) -> np.ndarray:
    """A field with covariance ``(-lap + 9)^-4`` on the wavevectors with ``0 < |k|^2 <= 32``."""
    kx, ky = np.mgrid[-5:6, 0:6].reshape(2, -1)
    half_plane = ((ky > 0) | (kx > 0)) & (kx**2 + ky**2 <= 32)
    kx, ky = kx[half_plane], ky[half_plane]
    a, b = rng.standard_normal((2, len(kx))) / (np.sqrt(2) * np.pi * (9 + kx**2 + ky**2) ** 2)
    spectrum = np.zeros((n, n), complex)
    spectrum[kx, ky] = a - 1j * b
    return fft.ifft2(spectrum, norm="forward").real
