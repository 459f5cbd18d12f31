"""The arrays that the browser draws."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.explorer.fields import ShownField
from rrff_fenicsx.explorer.patches import cut

# An axis, the plane's place along it from 0 to 1, and whether the upper side is kept.
Plane = tuple[int, float, bool]


class Drawing:
    """One field's triangles, within the unit ball, and its values there.

    The browser draws in single precision, so a mesh far from the origin has to be centred.

    Args:
        field: Decides how fine the triangles are, and whether they share their corners.
        rest: The positions of the mesh's nodes, from which shapes and warps are offsets.
        plane: Cuts a solid.
    """

    def __init__(self, field: ShownField, rest: np.ndarray, plane: Plane | None) -> None:
        self._mesh: Mesh = field.space.mesh
        self._rest, low, high = rest, rest.min(axis=0), rest.max(axis=0)
        self._centre, self._radius = (low + high) / 2, np.linalg.norm(high - low) / 2
        patch = field.whole
        if plane is not None and self._mesh.topology.dim == 3:
            axis, share, keep_upper = plane
            heights = (rest[:, axis] - low[axis]) / (high[axis] - low[axis]) - share
            patch = cut(patch, self._mesh, heights if keep_upper else -heights)
        self._patch = patch if field.jumps else patch.merged(self._mesh)
        self._of_nodes = self._patch.of_nodes(self._mesh)
        self._of_dofs = functools.cache(lambda field: self._patch.of_dofs(field.space))

    def geometry(self) -> dict[str, Any]:
        """Sent once. Each face is its number of points and then those, as vtk.js takes it."""
        faces = self._patch.faces
        return {
            "points": self._lengths(self._of_nodes @ (self._rest - self._centre)),
            "faces": np.insert(faces, 0, faces.shape[1], axis=1).astype("<u4").tobytes(),
            "half_sizes": (np.ptp(self._rest, axis=0) / (2 * self._radius)).tolist(),
        }

    def colours(self, field: ShownField, u: fem.Function, component: int) -> dict[str, Any]:
        """The range is that of all nodes, so no cut changes it. ``shares`` go from 0 to 1 in it."""
        values = field.scalar(u, component)
        low, high = float(values.min()), float(values.max())
        shares = self._of_dofs(field) @ ((values - low) / (high - low or 1))
        return {"range": [low, high], "shares": shares.astype("<f4").tobytes()}

    def warp(self, field: ShownField, u: fem.Function) -> bytes:
        return self._lengths(self._of_dofs(field) @ field.entries(u).real)

    def shape(self) -> bytes:
        """From the positions at rest to where the mesh is now."""
        return self._lengths(self._of_nodes @ (self._mesh.geometry.x - self._rest))

    def _lengths(self, vectors: np.ndarray) -> bytes:
        scaled = np.zeros((len(vectors), 3), "<f4")
        scaled[:, : vectors.shape[1]] = vectors / self._radius
        return scaled.tobytes()
