"""The deformed bracket, seen from above and aside."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np
from dolfinx import fem

from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.io.results.pictures import figure
from rrff_fenicsx.parallel.collective import on_root

# Rows: to the right, up, and towards the viewer.
_VIEW = np.array([[0.87, 0.5, 0.0], [-0.21, 0.36, 0.91], [0.45, -0.79, 0.42]])
_EDGES = {"edgecolors": "white", "linewidth": 0.12, "antialiased": True}


def draw_bracket(path: Path, displacement: fem.Function, stress: fem.Function) -> None:
    """Collective."""
    domain = displacement.function_space.mesh
    mesh = gather_mesh(domain, everywhere=True)
    assert mesh is not None
    moves = evaluate_at(displacement.function_space, mesh.points)(displacement).real
    centres = mesh.points[mesh.cells].mean(axis=1)
    stresses = evaluate_at(stress.function_space, centres)(stress)[:, 0].real

    def draw() -> None:
        faces = np.sort(mesh.cells[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3))
        _, first, counts = np.unique(faces, axis=0, return_index=True, return_counts=True)
        seen = (mesh.points + moves) @ _VIEW.T
        outer = first[counts == 1]
        outer = outer[np.argsort(seen[faces[outer], 2].mean(axis=1))]  # The farthest first.
        panels = {
            "Displacement": (np.linalg.norm(moves, axis=1)[faces[outer]].mean(axis=1), "viridis"),
            "von Mises stress": (stresses[outer // 4], "inferno"),
        }
        with figure(path, 1, 2) as axes:
            if axes is None:
                return
            for ax, (title, (values, colours)) in zip(axes[0], panels.items(), strict=True):
                image = ax.tripcolor(
                    *seen.T[:2], faces[outer], facecolors=values, cmap=colours, **_EDGES
                )
                ax.figure.colorbar(image, ax=ax, shrink=0.75)
                ax.set(aspect="equal", title=title)
                ax.set_axis_off()

    on_root(domain.comm, draw)
