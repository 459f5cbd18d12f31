"""The report's pictures, as addresses that hold their own data. They need matplotlib.

No name from a user's file is drawn: the page shows those, as text.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, collections, colors, style, ticker, tri
from matplotlib.figure import Figure

_BLUE, _ORANGE = "#1f5fa8", "#c2571a"
_SMOOTH_TRIANGLES = 20_000
_TURN, _TILT = np.radians([32, 26])
# The screen's right, the screen's up, and the direction to the viewer.
_RIGHT = np.array([np.cos(_TURN), np.sin(_TURN), 0])
_UP = np.array([-np.sin(_TURN) * np.sin(_TILT), np.cos(_TURN) * np.sin(_TILT), np.cos(_TILT)])
_VIEW = np.array([_RIGHT, _UP, np.cross(_RIGHT, _UP)])
_STYLE: list[Any] = ["default", {"font.size": 11, "axes.formatter.limits": (-3, 4)}]


@style.context(_STYLE)
def field(
    points: np.ndarray,
    values: np.ndarray,
    *,
    lines: bool,
    limits: tuple[float, float] | None = None,
    colours: str = "viridis",
    behind: bool = False,
) -> str:
    """Values ``(faces, 4)`` on a ``Surface``. In 3D it is seen from above, or from ``behind``."""
    low, high = limits or (0.0, float(values.max()))
    scale = cm.ScalarMappable(colors.Normalize(low, high if high > low else low + 1), colours)
    if points.shape[2] == 1:
        figure, axes = _chart("x", "")
        order = np.argsort(points[:, :2, 0].mean(axis=1))
        within = np.argsort(points[order, :2, 0], axis=1)
        x, y = (np.take_along_axis(a[order, :2], within, 1) for a in (points[..., 0], values))
        axes.plot(x.ravel(), y.ravel(), color=_BLUE if colours == "viridis" else _ORANGE)
        axes.update_datalim([(x.min(), low), (x.min(), high)])
        return _address(figure)
    screen = _projected(points, behind)
    width, height = np.ptp(screen[..., :2], axis=(0, 1))
    figure = Figure(
        (3.6, 0.65 + 3.4 * np.clip(height / width if width else 1, 0.1, 1)), layout="constrained"
    )
    axes = figure.add_subplot(aspect="equal")
    axes.set_axis_off()
    if lines:
        hues = scale.to_rgba(values[:, :2].mean(axis=1))
        axes.add_collection(collections.LineCollection(list(screen[:, :2, :2]), colors=hues, lw=3))
    else:
        axes.add_collection(_painted(np.dstack([screen, values]), scale))
    axes.update_datalim(screen[..., :2].reshape(-1, 2))
    axes.margins(0.01)
    axes.autoscale_view()
    bar = figure.colorbar(scale, ax=axes, location="bottom", shrink=0.85, aspect=28, pad=0.03)
    bar.locator = ticker.MaxNLocator(4)
    return _address(figure)


def _projected(points: np.ndarray, behind: bool) -> np.ndarray:
    """Screen coordinates and nearness to the viewer."""
    points = points - points.mean(axis=(0, 1))
    if points.shape[2] == 2 or not np.ptp(points[..., 2]):
        return np.dstack([points[..., :2], np.zeros(points.shape[:2])])
    return points @ _VIEW.T * ([-1, 1, -1] if behind else 1)


def _painted(corners: np.ndarray, scale: cm.ScalarMappable) -> Any:
    """Faces ``(n, 4, 4)`` of screen coordinates and a value, the farthest first."""
    quadrilaterals = (corners[:, 2, :3] != corners[:, 3, :3]).any(axis=1)
    triangles = np.concatenate([corners[:, :3], corners[quadrilaterals][:, [1, 3, 2]]])
    while 4 * len(triangles) <= _SMOOTH_TRIANGLES:  # Colours, not values, are interpolated.
        six = np.hstack([triangles, (triangles + np.roll(triangles, -1, axis=1)) / 2])
        triangles = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3, 4)
    triangles = triangles[np.argsort(triangles[..., 2].mean(axis=1), kind="stable")]
    normals = np.cross(*(triangles[:, i, :3] - triangles[:, 0, :3] for i in (1, 2)))
    facing = abs(normals[:, 2]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    hues = scale.to_rgba(triangles[..., 3].ravel())
    if triangles[..., 2].any():  # Shading shows the shape where the colour does not.
        hues[:, :3] = np.minimum(hues[:, :3] * (0.7 + 0.4 * facing.repeat(3)[:, None]), 1)
    x, y = triangles[..., :2].reshape(-1, 2).T
    return collections.TriMesh(
        tri.Triangulation(x, y, np.arange(len(x)).reshape(-1, 3)), facecolors=hues
    )


@style.context(_STYLE)
def histogram(errors: np.ndarray) -> str:
    """Positive, finite relative errors."""
    figure, axes = _chart("Relative error", "Test samples")
    edges = np.geomspace(errors.min() / 1.2, errors.max() * 1.2, 4 + int(np.sqrt(len(errors))))
    axes.hist(errors, edges, color=_BLUE, rwidth=0.92)
    axes.set_xscale("log")
    _percentages(axes.xaxis, edges)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    return _address(figure)


@style.context(_STYLE)
def learning_curve(counts: Sequence[int], errors: Sequence[float]) -> str:
    figure, axes = _chart("Training samples", "Mean relative error")
    axes.loglog(counts, errors, "o-", color=_BLUE)
    axes.set_xticks(counts, map(str, counts))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylim(limits := (min(errors) / 1.5, max(errors) * 1.5))
    _percentages(axes.yaxis, limits)
    axes.grid(color="0.9")
    return _address(figure)


@style.context(_STYLE)
def parity(true: np.ndarray, predicted: np.ndarray) -> str:
    figure, axes = _chart("True", "Predicted")
    axes.plot(*[[true.min(), true.max()]] * 2, color="0.7")
    axes.plot(true, predicted, ".", color=_BLUE)
    axes.locator_params(nbins=4)
    return _address(figure)


def _chart(across: str, up: str) -> tuple[Figure, Any]:
    figure = Figure((3.8, 2.6), layout="constrained")
    axes = figure.add_subplot(xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _percentages(axis: Any, shown: Any) -> None:
    decades = np.log10(max(shown) / min(shown))
    steps = (1.0,) if decades > 2 else (1.0, 3.0) if decades > 1.3 else (1.0, 2.0, 5.0)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps, numticks=4 if axis.axis_name == "x" and decades > 2 else 9)
    )
    axis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
    axis.set_minor_formatter(ticker.NullFormatter())


def _address(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
