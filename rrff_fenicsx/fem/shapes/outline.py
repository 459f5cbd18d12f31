"""The boundary loops of a plane mesh, and the matching of two meshes' loops."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, label_entities
from rrff_fenicsx.fem.shapes.cells import CellMaps

_EVEN_POINTS = 1024
_STARTS_TRIED = 8
_CLEAR_TURN = np.radians(40)


class Loop:
    """A closed line of boundary nodes, with the domain on its left.

    Attributes:
        nodes: Rows of the mesh's points, in order.
        points: Their positions.
        places: Each node's share of the way round, by arc length.
        area: Enclosed; negative for a hole.
        turns: The angle by which the line turns left at each node.
    """

    def __init__(self, nodes: np.ndarray, points: np.ndarray) -> None:
        self.nodes, self.points = nodes, points[nodes].astype(float)
        z = self.points @ [1, 1j]
        steps = np.roll(z, -1) - z
        self.places = (np.cumsum(abs(steps)) - abs(steps)) / abs(steps).sum()
        self.area = float(((z - z[0]).conj() * steps).imag.sum() / 2)
        self.turns = np.angle(steps / np.roll(steps, 1))
        self._even = self.at(np.arange(_EVEN_POINTS) / _EVEN_POINTS)
        self.centre, self.spread = self._even.mean(axis=0), self._even.std(axis=0)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The points at these shares of the way round."""
        return np.column_stack([np.interp(places, self.places, x, period=1) for x in self.points.T])

    def offsets(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the nearest side's normal, the distance along it, and the side's sag.

        The sag is how far a smooth curve through the nodes may lie from that straight side.
        """
        z, w = self.points @ [1, 1j], points @ [1, 1j]
        steps = np.roll(z, -1) - z
        nearest = KDTree(self.points).query(points, np.arange(min(3, len(z))) + 1)[1]
        sides = np.hstack([nearest, nearest - 1])
        along = ((w[:, None] - z[sides]) / steps[sides]).real.clip(0, 1)
        gaps = abs(w[:, None] - z[sides] - along * steps[sides])
        side = sides[np.arange(len(w)), gaps.argmin(axis=1)]
        normals = 1j * steps[side] / abs(steps[side])
        bends = abs(self.turns)
        bends[self.corners] = 0
        sags = abs(steps) * np.maximum(bends, np.roll(bends, -1)) / 8
        distances = ((w - z[side]) / normals).real
        return np.column_stack([normals.real, normals.imag]), distances, sags[side]

    @cached_property
    def corners(self) -> np.ndarray:
        """Nodes whose turn a coarsely meshed curve does not explain."""
        turn, beside = self._turns_and_neighbours()
        alone = (turn > 8) & (turn > 4 * beside.max(axis=0))
        return np.flatnonzero(alone | (turn > 75) | ((turn > 25) & (beside.min(axis=0) < 0.01)))

    def partners(self, other: Loop) -> np.ndarray:
        """Where each node lies on ``other``: corners on corners, and the rest by arc length."""
        matched = self._matched_corners(other)
        for loop, used, whose in ((self, matched[0], "reference"), (other, matched[1], "sample")):
            unused = np.setdiff1d(loop.corners, used)
            if (clear := unused[abs(loop.turns[unused]) > _CLEAR_TURN]).size:
                x, y = loop.points[clear[0]]
                raise InputError(
                    f"the {whose}'s corner at ({x:.4g}, {y:.4g}) has no partner in the other mesh"
                )
        if not matched.size:
            return other.at(self.places + self._best_shift(other))
        own, theirs = self.places[matched[0]], other.places[matched[1]]
        theirs = theirs[0] + (theirs - theirs[0]) % 1
        return other.at(self.places + np.interp(self.places, own, theirs - own, period=1))

    def _turns_and_neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        turn = np.degrees(abs(self.turns))
        return turn, np.array([np.roll(turn, 1), np.roll(turn, -1)])

    def _matched_corners(self, other: Loop) -> np.ndarray:
        """Own corners above the nodes of ``other`` that are most like them, in the same order."""
        if not len(self.corners) or len(other.nodes) < len(self.corners):
            return np.zeros((2, 0), int)
        own, theirs = ((loop.points - loop.centre) / loop.spread for loop in (self, other))
        turn, beside = other._turns_and_neighbours()
        kinked = (turn > 25) | ((turn > 0.5) & (turn > 2 * beside.max(axis=0)))
        costs = 0.25 * np.sum((own[self.corners, None] - theirs) ** 2, axis=2)
        costs += (self.turns[self.corners, None] - other.turns) ** 2 + ~kinked
        costs -= np.isin(np.arange(len(theirs)), other.corners)
        paths = (_cheapest_path(costs, start) for start in np.argsort(costs[0])[:_STARTS_TRIED])
        _, chosen = min(paths, key=lambda path: path[0])
        return np.array([self.corners, chosen])[:, kinked[chosen]]

    def _best_shift(self, other: Loop) -> float:
        """The start on ``other`` at which the two loops, about their centres, agree best."""
        own, theirs = (np.fft.fft((loop._even - loop.centre) @ [1, 1j]) for loop in (self, other))
        agreement = np.fft.ifft(own.conj() * theirs).real
        best = int(agreement.argmax())
        left, top, right = agreement.take([best - 1, best, best + 1], mode="wrap")
        return (best + 0.5 * (left - right) / (left - 2 * top + right)) / _EVEN_POINTS


def _cheapest_path(costs: np.ndarray, start: int) -> tuple[float, np.ndarray]:
    """One column for each row, going once round from ``start``, at the least total cost."""
    costs = np.roll(costs, -start, axis=1)
    totals = np.full(costs.shape, np.inf)
    totals[0, 0] = costs[0, 0]
    for row in range(1, len(costs)):
        totals[row, 1:] = costs[row, 1:] + np.minimum.accumulate(totals[row - 1])[:-1]
    path = [costs.shape[1]]
    for row in totals[::-1]:
        path.append(int(row[: path[-1]].argmin()))
    return totals[-1].min(), (np.array(path[:0:-1]) + start) % costs.shape[1]


def boundary_loops(mesh: MeshArrays) -> list[Loop]:
    """The outer boundaries and the holes."""
    maps = CellMaps(mesh.cell_type, mesh.degree, mesh.variant)
    corners = maps.element.points[np.array(mesh.topology[1])] @ [1, 1j]
    centre = maps.element.points.mean(axis=0) @ [1, 1j]
    inside_is_left = ((corners[:, 1] - corners[:, 0]).conj() * (centre - corners[:, 0])).imag > 0
    inner = maps.element.entity_dofs[1]
    local = np.array([[a, *on, b] for (a, b), on in zip(mesh.topology[1], inner, strict=True)])
    edges = mesh.cells[:, local].reshape(-1, local.shape[1])
    upright = maps.determinants(mesh.points, mesh.cells).mean(axis=1) > 0
    edges = np.where((upright[:, None] == inside_is_left).reshape(-1, 1), edges, edges[:, ::-1])
    labels = label_entities(edges[:, [0, -1]])
    edges = edges[np.bincount(labels)[labels] == 1]
    following = dict(zip(edges[:, :-1].ravel(), edges[:, 1:].ravel(), strict=True))
    if len(following) != edges[:, 1:].size or set(following) != set(following.values()):
        raise InputError("a boundary touches itself, or cells overlap")
    loops = []
    while following:
        nodes = [min(following)]
        while (node := following.pop(nodes[-1])) != nodes[0]:
            nodes.append(node)
        loops.append(Loop(np.array(nodes), mesh.points))
    return loops


def paired_loops(reference: list[Loop], sample: list[Loop]) -> list[Loop]:
    """The sample's loop for each of the reference's, by place and size."""
    if _topology(reference) != _topology(sample):
        raise InputError(
            f"it has another topology: {_topology(sample)}, where the reference mesh has "
            f"{_topology(reference)}"
        )

    def marks(loops: list[Loop]) -> np.ndarray:
        whole = max(loops, key=lambda loop: loop.area)
        sizes = np.array([loop.area for loop in loops]) / whole.area
        centres = [(loop.centre - whole.centre) / whole.spread for loop in loops]
        return np.column_stack([centres, np.sqrt(abs(sizes)), 1e4 * np.sign(sizes)])

    costs = np.sum((marks(reference)[:, None] - marks(sample)) ** 2, axis=2)
    return [sample[i] for i in linear_sum_assignment(costs)[1]]


def _topology(loops: list[Loop]) -> str:
    holes = sum(loop.area < 0 for loop in loops)
    pieces = len(loops) - holes
    return f"{counted(pieces, 'piece')} with {counted(holes, 'hole')}"
