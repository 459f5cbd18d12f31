"""PNG pictures of nodal values. They need matplotlib, which is optional."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rrff_fenicsx.io.files.paths import writing


@contextmanager
def figure(path: Path, rows: int, columns: int) -> Iterator[Any]:
    """Yields a grid of axes and saves it; or warns and yields ``None`` without matplotlib."""
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn(f"{path} is not drawn. For pictures: pip install matplotlib", stacklevel=3)
        yield None
        return
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    yield canvas.subplots(rows, columns, squeeze=False)
    with writing(path):
        canvas.savefig(path, dpi=100)


def draw_field(
    axes: Any,
    points: np.ndarray,
    values: np.ndarray,
    title: str,
    *,
    cells: np.ndarray | None = None,
    colours: str = "viridis",
    limits: tuple[float, float] | None = None,
) -> None:
    """A curve for 1D points, and for 2D points colours on ``cells`` or a Delaunay mesh."""
    axes.set_title(title)
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order])
        return
    mesh = () if cells is None else (cells,)
    image = axes.tripcolor(*points.T, *mesh, values, shading="gouraud", cmap=colours, clim=limits)
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.margins(0)
