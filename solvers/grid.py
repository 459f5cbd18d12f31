"""Uniform grids, whose Functions convert to and from plain arrays."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from rrff_fenicsx.fem.spaces.arguments import owned_size
from rrff_fenicsx.fem.spaces.blanks import Blanks


class Grid:
    """The degree-1 Lagrange space on ``n`` nodes along each of ``dim`` axes. Collective.

    Attributes:
        space: The function space.
        axis: The ``n`` coordinates along an axis, from ``span[0]`` to ``span[1]``.
    """

    def __init__(
        self, comm: MPI.Comm, n: int, dim: int, span: tuple[float, float] = (0.0, 1.0)
    ) -> None:
        low, high = span
        if dim == 1:
            domain = mesh.create_interval(comm, n - 1, [low, high])
        else:
            domain = mesh.create_rectangle(comm, [[low, low], [high, high]], [n - 1, n - 1])
        self.space = fem.functionspace(domain, ("Lagrange", 1))
        self._blanks = Blanks(self.space)
        self.axis = np.linspace(low, high, n)
        self._shape = (n,) * dim
        steps = (self.space.tabulate_dof_coordinates()[:, :dim] - low) / (high - low) * (n - 1)
        self._index = np.ravel_multi_index(tuple(np.rint(steps).astype(int).T), self._shape)

    def array(self, u: fem.Function) -> np.ndarray:
        """All values of ``u`` on every rank, indexed ``[x]`` or ``[x, y]``. Collective."""
        owned = owned_size(self.space)
        values = np.zeros(self._shape)
        values.reshape(-1)[self._index[:owned]] = u.x.array[:owned].real
        self.space.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def function(self, values: np.ndarray) -> fem.Function:
        """The Function with these values, of which every rank has all."""
        u = self._blanks()
        u.x.array[:] = values.ravel()[self._index]
        return u
