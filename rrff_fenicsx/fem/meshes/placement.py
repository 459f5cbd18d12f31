"""Where a mesh's nodes were at one moment.

People vary a shape by writing to ``mesh.geometry.x``, and nothing signals it. So whatever keeps
positions keeps a ``Placement`` too, and either follows the mesh or works where it was.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import native


class Placement:
    """A copy of ``mesh.geometry.x``, or other coordinates ``x`` for the same nodes."""

    def __init__(self, mesh: Mesh, x: np.ndarray | None = None) -> None:
        self.mesh, self.x = mesh, mesh.geometry.x.copy() if x is None else x

    def moved_here(self) -> bool:
        """Whether this rank's nodes are elsewhere now."""
        return not np.array_equal(self.x, self.mesh.geometry.x)

    def moved(self) -> bool:
        """Whether any rank's are. Collective."""
        return self.mesh.comm.allreduce(self.moved_here(), MPI.LOR)

    def same_as(self, other: Placement) -> bool:
        """Collective."""
        if native(self.mesh) is not native(other.mesh):
            return False
        return self is other or self.mesh.comm.allreduce(np.array_equal(self.x, other.x), MPI.LAND)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the nodes back for the length of a block."""
        if not self.moved_here():
            yield
            return
        x = self.mesh.geometry.x
        now, x[:] = x.copy(), self.x
        try:
            yield
        finally:
            x[:] = now
