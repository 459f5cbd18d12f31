"""The Darcy benchmark, on its published grid."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh

from rrff_fenicsx.fem.transfer.interpolation import Transfer

from .base import ReferenceProblem
from .darcy import Darcy
from .grid import Grid
from .recorded import RecordedInput, detail_of


class PaperDarcy(ReferenceProblem):
    """Two-valued Darcy flow on 85 x 85 points, of which every third is recorded. Collective."""

    def __init__(self, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        super().__init__(comm)
        self._fine_grid, self._grid = Grid(comm, 85, 2), Grid(comm, 29, 2)
        self._fine = Darcy(mesh=self._fine_grid.space.mesh)
        self.input_space = self.output_space = V = self._grid.space
        self._refine = Transfer(V, self._fine.input_space)
        V.mesh.topology.create_connectivity(1, 2)
        boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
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
