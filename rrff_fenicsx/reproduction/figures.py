"""One figure a benchmark: a test sample, predictions, pointwise errors and the alpha curves."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from dolfinx import fem

from rrff_fenicsx.io.results.pictures import draw_field, figure
from rrff_fenicsx.reproduction.data import grid_points


def draw_case(
    path: Path,
    input_: fem.Function,
    reference: fem.Function,
    predictions: dict[str, np.ndarray],
    alphas: np.ndarray,
    curves: dict[str, list[float]],
) -> None:
    """The Functions are on one rank."""
    points, true = grid_points(reference.function_space), reference.x.array.real
    with figure(path, 2, 2 + len(predictions)) as axes:
        if axes is None:
            return
        top, bottom = axes
        draw_field(top[0], grid_points(input_.function_space), input_.x.array.real, "Noisy input")
        draw_field(top[1], points, true, "Reference")
        for i, (name, values) in enumerate(predictions.items(), 2):
            draw_field(top[i], points, values, name)
            draw_field(bottom[i], points, abs(values - true), f"{name}: error", colours="magma")
        for nu, errors in curves.items():
            bottom[0].loglog(alphas, errors, "o-", label=f"nu = {nu}")
        bottom[0].set(xlabel="alpha", ylabel="Test error, %", title="RRFF")
        bottom[0].legend()
        bottom[1].set_axis_off()
