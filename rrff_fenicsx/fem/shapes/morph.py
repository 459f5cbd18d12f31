"""Moves the nodes of a plane mesh onto the domain of another. Nothing here communicates."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import splu

from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.fem.shapes.cells import CellMaps
from rrff_fenicsx.fem.shapes.outline import Loop, boundary_loops, paired_loops

_ATTEMPTS = ((4, 1), (16, 2), (64, 3))  # Stages, and the power with which cells stiffen.
_SLIDES = 20


class Morph:
    """Puts boundary nodes on the other mesh's boundary, and lets the rest follow harmonically."""

    def __init__(self, reference: MeshArrays) -> None:
        self._cells, self._points = reference.cells, reference.points.astype(float)
        self._maps = CellMaps(reference.cell_type, reference.degree, reference.variant)
        self._sizes = self._maps.determinants(self._points, self._cells)
        self._loops = boundary_loops(reference)
        self._edge = np.concatenate([loop.nodes for loop in self._loops])
        self._straight = CellMaps(reference.cell_type, 1, "unset")
        self._vertices = self._cells[:, : self._straight.element.dim]
        self._inner = np.setdiff1d(self._vertices, self._edge)
        table = self._straight.element.tabulate(0, self._maps.element.points)
        self._from_vertices = table[0, :, :, 0]

    def __call__(self, sample: MeshArrays, family: np.ndarray | None = None) -> np.ndarray:
        """The nodes' new positions. The caller checks them for inverted cells.

        Args:
            sample: The other mesh.
            family: Mean positions and then their modes of variation, ``(1 + modes, nodes, 2)``,
                of a model whose training nodes were moved by the user's own rule. Its fields
                belong to that rule, so the nodes must follow it as far as they can.
        """
        loops = paired_loops(self._loops, boundary_loops(sample))
        pairs = zip(self._loops, loops, strict=True)
        targets = np.vstack([own.partners(other) for own, other in pairs])
        if family is not None:
            start, nearest = self._nearest_member(family, loops, targets)
            if self._is_sound(start) and self._is_sound(points := self._extend(start, nearest)):
                return points
        return self._extend(self._points, targets)

    def reproduces(self, moved: MeshArrays) -> bool:
        """Whether a mesh of the same cells has its nodes about where morphing would put them."""
        change = np.linalg.norm(moved.points - self._points)
        return bool(np.linalg.norm(self(moved) - moved.points) <= 0.02 * change)

    def _extend(self, start: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """In stages, each stiffening the cells that have shrunk. One stage often inverts some."""
        sizes = self._maps.determinants(start, self._cells)
        for stages, stiffening in _ATTEMPTS:
            points, step = start.copy(), (targets - start[self._edge]) / stages
            for _ in range(stages):
                stretch = (self._maps.determinants(points, self._cells) / sizes).min(axis=1)
                points += self._harmonic(points, step, np.maximum(stretch, 1e-2) ** -stiffening)
            if self._is_sound(points):
                break
        return points

    def _harmonic(self, points: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Inner vertices follow the boundary's step, and other inner nodes follow the vertices."""
        moves, inner = np.zeros_like(points), self._inner
        moves[self._edge] = step
        if len(inner):
            K = self._straight.laplacian(points, self._vertices, weights)[inner]
            factors = splu(K[:, inner].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            moves[inner] = -factors.solve(K @ moves)
        moves[self._cells] = self._from_vertices @ moves[self._vertices]
        moves[self._edge] = step
        return moves

    def _nearest_member(
        self, family: np.ndarray, loops: list[Loop], targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The member whose boundary is nearest the loops, and where that boundary should be."""
        mean, modes = family[0, self._edge], family[1:, self._edge]
        counts = [len(loop.nodes) for loop in self._loops]
        pinned = np.concatenate([np.isin(np.arange(len(o.nodes)), o.corners) for o in self._loops])
        spacing = np.median(np.linalg.norm(np.diff(targets, axis=0), axis=1))

        def offsets(points: np.ndarray) -> list[np.ndarray]:
            pieces = zip(loops, np.split(points, np.cumsum(counts)[:-1]), strict=True)
            found = [loop.offsets(piece) for loop, piece in pieces]
            return [np.concatenate(column) for column in zip(*found, strict=True)]

        # The first round holds all nodes to their partners. Later ones let them slide.
        held, normals, levels = np.ones(len(mean), bool), np.zeros_like(mean), np.zeros(len(mean))
        for _ in range(_SLIDES):
            across = np.einsum("knd,nd->kn", modes, normals) * ~pinned
            A = np.hstack([across, modes[:, held].reshape(len(modes), 2 * held.sum())])
            b = np.concatenate([levels, (targets - mean)[held].ravel()])
            weights = np.linalg.solve(A @ A.T + (0.01 * spacing) ** 2 * np.eye(len(A)), A @ b)
            points = mean + np.tensordot(weights, modes, 1)
            normals, distances, sags = offsets(points)
            held, levels = pinned, np.sum((points - mean) * normals, axis=1) - distances
        # What the straight sides of the other mesh explain is no difference of shape.
        points -= (distances - distances.clip(-2 * sags, 2 * sags))[:, None] * normals
        points[pinned] = targets[pinned]
        return family[0] + np.tensordot(weights, family[1:], 1), points

    def _stretch(self, points: np.ndarray) -> np.ndarray:
        return self._maps.determinants(points, self._cells) / self._sizes

    def _is_sound(self, points: np.ndarray) -> bool:
        return bool(self._stretch(points).min() > 0)
