"""``rrff demo``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from rrff_fenicsx.cli.options import Folder, SizeFactor
from rrff_fenicsx.demos.darcy import NOISE, run_demo


def demo(
    output: Folder = Path("out"),
    samples: Annotated[int, Option("--samples", "-n", min=2, help="Training samples.")] = 800,
    size_factor: SizeFactor = 0.5,
) -> None:
    """Mesh, solve Darcy samples, fit, predict, and write a model, a picture and XDMF."""
    result = run_demo(output, samples, size_factor)
    full, plain = result.corrected, result.uncorrected
    print(
        f"Darcy flow on a graded square: {result.dofs} DOFs, {NOISE:.0%} noise, {samples} training "
        f"and {result.n_test} test samples\n"
        f"Held-out L2 error: {full.error:.2%} ({plain.error:.2%} without the local correction)\n"
        f"One prediction:    {1e3 * full.prediction_time:.1f} ms "
        f"({1e3 * plain.prediction_time:.2f} ms without)\n"
        f"One solve:         {1e3 * result.solve_time:.1f} ms\n"
        f"Fit:               {full.fit_time:.1f} s ({plain.fit_time:.1f} s without)\n"
        f"Results are in {output}. Open demo.xdmf in ParaView."
    )
