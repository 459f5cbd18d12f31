"""Evaluates distributed Functions at fixed points, wherever those points' cells are."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import evaluate
from rrff_fenicsx.fem.meshes.cell_search import CellSearch, Matches
from rrff_fenicsx.parallel.collective import shared_errors

# Parallel to no likely facet, so that a point between cells picks the same one on any partition.
_ANY_DIRECTION = np.array([0.5377, 0.3188, 0.7806])


def parts(u: Function) -> Iterator[Function]:
    """The unmixed Functions in ``u``, as views: ``u`` itself unless its element is mixed."""
    element = u.function_space.ufl_element()
    if element.is_mixed:
        for i in range(element.num_sub_elements):
            yield from parts(u.sub(i))
    else:
        yield u


class Probe:
    """Each rank's own points, located in a mesh once. Collective, and so is each call.

    A point outside the mesh is moved to the mesh's nearest point. See ``distances``.

    Args:
        mesh: The mesh.
        points: This rank's points, shape ``(n, 3)``.
        leanings: Small steps, shape ``(n, 3)``, into the cell to use for a point between cells.

    Attributes:
        distances: How far each point is outside the mesh; zero if only by rounding.
    """

    def __init__(self, mesh: Mesh, points: np.ndarray, leanings: np.ndarray | None = None) -> None:
        self._comm = comm = mesh.comm
        x = mesh.geometry.x
        box = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        lows, highs = np.array(comm.allgather(box), dtype=np.float64).transpose(1, 0, 2)
        low, high = lows.min(axis=0), highs.max(axis=0)
        # Enough for coordinates that went through float32 or six printed digits.
        rounding = max(np.finfo(x.dtype).eps, np.finfo(points.dtype).eps)
        reach = float(2e-6 * (high - low).max() + 4 * rounding * np.abs([low, high]).max())
        points = points.astype(np.float64)
        if leanings is None:
            leanings = np.tile(1e-3 * reach * _ANY_DIRECTION, (len(points), 1))
        search = CellSearch(mesh, reach)

        rows = [
            np.flatnonzero(((points >= low - reach) & (points <= high + reach)).all(axis=1))
            for low, high in zip(lows, highs, strict=True)
        ]
        asked = comm.alltoall([(points[mine], leanings[mine]) for mine in rows])
        inside = [search.containing(*question) for question in asked]
        won, taken, costs = self._choose(rows, inside, len(points))

        rest = np.flatnonzero(np.isinf(costs))
        nearest = [search.nearest(question) for question in comm.allgather(points[rest])]
        won_rest, taken_rest, costs = self._choose([rest] * comm.size, nearest, len(points))
        self.distances = np.zeros(len(points))
        self.distances[rest] = np.where(costs[rest] > reach, costs[rest], 0)

        served = [offer for pair in zip(taken, taken_rest, strict=True) for offer in pair]
        self._cells = np.concatenate([offer.cells for offer in served])
        self._points = np.vstack([offer.points for offer in served]).astype(x.dtype)
        self._sent = np.reshape([len(offer.cells) for offer in served], (-1, 2)).sum(axis=1)
        arrivals = [np.concatenate(pair) for pair in zip(won, won_rest, strict=True)]
        self._received = np.array([len(mine) for mine in arrivals])
        self._order = np.argsort(np.concatenate(arrivals))
        self._tolerance = 1e-6 if x.dtype == np.float64 else 1e-3

    def _choose(
        self, rows: list[np.ndarray], offers: list[Matches], count: int
    ) -> tuple[list[np.ndarray], list[Matches], np.ndarray]:
        """Give each point to the cheapest rank: the rows of each, the offers taken, the costs."""
        costs, owners = np.full(count, np.inf), np.full(count, -1)
        for rank, bids in enumerate(self._comm.alltoall([offer.costs for offer in offers])):
            better = bids < costs[rows[rank]]
            costs[rows[rank][better]], owners[rows[rank][better]] = bids[better], rank
        wins = [owners[mine] == rank for rank, mine in enumerate(rows)]
        taken = [
            Matches(*(column[accepted] for column in offer))
            for offer, accepted in zip(offers, self._comm.alltoall(wins), strict=True)
        ]
        return [mine[win] for mine, win in zip(rows, wins, strict=True)], taken, costs

    def __call__(self, u: Function) -> np.ndarray:
        """The values of ``u`` at this rank's points, shape ``(n, components)``."""
        u.x.scatter_forward()
        return self.computed(lambda *_: np.hstack([self._evaluate(part) for part in parts(u)]))

    def computed(self, rows: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """A row for each of this rank's points, from ``rows(cells, points)`` where they lie."""
        with shared_errors(self._comm):
            values = rows(self._cells, self._points)
        width = values.shape[1]
        arrived = np.empty((len(self._order), width), dtype=values.dtype)
        self._comm.Alltoallv([values, self._sent * width], [arrived, self._received * width])
        return arrived[self._order]

    def _evaluate(self, u: Function) -> np.ndarray:
        values = evaluate(u, self._points, self._cells, self._tolerance)
        return values.reshape(len(self._cells), u.function_space.value_size)


def count_distinct(comm: MPI.Comm, points: np.ndarray) -> int:
    """How many different points the ranks hold, up to rounding. Collective."""
    points = np.vstack(comm.allgather(points))
    if not len(points):
        return 0
    step = 1e3 * np.finfo(points.dtype).eps ** 0.9 * np.abs(points).max() or 1.0
    return len(np.unique(np.round(points / step + 0.123), axis=0))
