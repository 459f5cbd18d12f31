"""``rrff demo``."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from rrff_fenicsx.cli.options import Folder
from rrff_fenicsx.demos.bracket import TOLERANCE, run_bracket_demo
from rrff_fenicsx.demos.darcy import NOISE, run_demo


def demo(
    problem: Annotated[
        Literal["darcy", "bracket"], Argument(help="A Surrogate's, or an Accelerator's.")
    ] = "darcy",
    output: Folder = Path("out"),
    samples: Annotated[
        int | None, Option("--samples", "-n", min=2, help="To learn from: 800, or 120 brackets.")
    ] = None,
    size_factor: Annotated[
        float | None, Option(help="Scales the element sizes: 0.5, or 1.3 for the bracket.")
    ] = None,
) -> None:
    """Mesh, solve, learn and predict, and write a model, a picture and XDMF."""
    if problem == "darcy":
        _darcy(output, samples or 800, 0.5 if size_factor is None else size_factor)
    else:
        _bracket(output, samples or 120, 1.3 if size_factor is None else size_factor)


def _bracket(output: Path, samples: int, size_factor: float) -> None:
    result = run_bracket_demo(output, samples, size_factor)
    counts = ", ".join(f"{result.info[s]} {s}" for s in ("exact", "reduced", "predicted"))
    print(
        f"A neo-Hookean bracket: {result.dofs} DOFs, three moduli and a force, tolerance "
        f"{TOLERANCE:g}\nLearned in {samples} solves and {result.info['seconds']:.0f} s: {counts}\n"
        f"{f'Medians of {result.n_test} new inputs':42}{'error':>8}{'ms':>9}{'speed-up':>10}"
    )
    solver = next(iter(result.rows.values())).seconds
    for name, (error, seconds) in result.rows.items():
        print(f"  {name:40}{error:8.1e}{1e3 * seconds:9.1f}{solver / seconds:10.1f}")
    print(f"Results are in {output}. Open bracket.xdmf in ParaView.")


def _darcy(output: Path, samples: int, size_factor: float) -> None:
    result = run_demo(output, samples, size_factor)
    full, plain = result.corrected, result.uncorrected
    fast, published, coarse = result.one_round, result.published, result.coarse
    print(
        f"Darcy flow on a graded square: {result.dofs} DOFs, {NOISE:.0%} noise, {samples} training "
        f"and {result.n_test} test samples\n"
        f"Held-out L2 error: {full.error:.2%} ({plain.error:.2%} without the local correction)\n"
        f"Gradient error:    {full.gradient_error:.1%} ({plain.gradient_error:.1%} without)\n"
        f"One prediction:    {1e3 * full.prediction_time:.1f} ms "
        f"({1e3 * plain.prediction_time:.2f} ms without)\n"
        f"One solve:         {1e3 * result.solve_time:.1f} ms\n"
        f"Fit:               {full.fit_time:.1f} s ({plain.fit_time:.1f} s without)\n"
        f"A fast correction: {fast.error:.2%} and {fast.gradient_error:.1%}, in "
        f"{1e3 * fast.prediction_time:.1f} ms\n"
        f"RRFF as published: {published.error:.2%}, and {published.gradient_error:.1%} in the "
        "gradient\n"
        f"A coarser mesh:    {coarse.error:.2%} and {coarse.gradient_error:.1%}, in "
        f"{1e3 * coarse.prediction_time:.1f} ms on {result.coarse_dofs} DOFs\n"
        f"Results are in {output}. Open demo.xdmf in ParaView."
    )
