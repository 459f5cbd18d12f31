"""The structural mechanics benchmark, recorded as its published dataset was."""

from __future__ import annotations

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline
from scipy.linalg import solve
from scipy.spatial.distance import cdist

from .base import ReferenceProblem
from .elasticity import Elasticity
from .grid import Grid
from .recorded import RecordedInput, detail_of

_FINE_NODES = 4001  # Eighty nodes to the shortest wave in the load.
_STRIDE = (_FINE_NODES - 1) // 20


class PaperElasticity(ReferenceProblem):
    """A plate with a stiff disc, on 169 biquadratic cells. Collective.

    The plate carries the whole rough load. The input is a cubic spline through only 21 of its
    values, given at 41 points. The output is the von Mises stress at the Gauss points, carried
    to 41 x 41 points by multiquadric interpolation.
    """

    def __init__(self, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        super().__init__(comm)
        self._fine = Elasticity(
            mesh="inclusion_quads", load_nodes=_FINE_NODES, output="displacement", comm=comm
        )
        self._line, self._square = Grid(comm, 41, 1), Grid(comm, 41, 2)
        self.input_space, self.output_space = self._line.space, self._square.space
        x = self._line.axis
        self._spline = CubicSpline(x[::2], np.eye(21))(x)

        self._mesh = mesh = self._fine.output_space.mesh
        self._cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        gauss, _ = basix.make_quadrature(basix.CellType.quadrilateral, 5)
        self._stress = fem.Expression(self._fine.von_mises, gauss)
        points = self._gather(fem.Expression(ufl.SpatialCoordinate(mesh), gauss)).reshape(-1, 2)
        nodes = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
        self._to_grid = _multiquadric_matrix(points, nodes)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a load, and return its record. Collective."""
        fine = self._fine.sample(rng)
        record = self._spline @ self._fine.load_grid.array(fine)[::_STRIDE]
        return RecordedInput(self._line.function(record), detail=fine)

    def solve(self, u: fem.Function) -> fem.Function:
        """The stress, under the rough load behind ``u`` if there is one. Collective."""
        self._check_input(u)
        load, grid = detail_of(u), self._fine.load_grid
        if load is None:
            load = grid.function(np.interp(grid.axis, self._line.axis, self._line.array(u)))
        self._fine.solve(load)
        return self._square.function(self._to_grid @ self._gather(self._stress))

    def _gather(self, expression: fem.Expression) -> np.ndarray:
        values = expression.eval(self._mesh, self._cells).real.ravel()
        return np.concatenate(self.comm.allgather(values))


def _multiquadric_matrix(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Maps values at ``points`` to ``targets``. The kernel's width is the mean spacing."""
    width = np.sqrt(np.ptp(points, axis=0).prod() / len(points))
    among = np.hypot(cdist(points, points), width)
    return solve(among, np.hypot(cdist(points, targets), width), assume_a="gen").T
