"""``rrff demo``."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from mpi4py import MPI

from typer import Argument, Option

from rrff_fenicsx.cli.options import Folder
from rrff_fenicsx.demos.bracket import TOLERANCE, run_bracket_demo
from rrff_fenicsx.demos.darcy import NOISE, run_demo
from rrff_fenicsx.io.files.atomic import require_writable

_BRACKET_TESTS = 20


def demo(
    problem: Annotated[
        Literal["darcy", "bracket"], Argument(help="The paper's flow problem, or a rubber solid.")
    ] = "darcy",
    output: Folder = Path("out"),
    samples: Annotated[
        int | None, Option("--samples", "-n", min=2, help="To learn from: 800, or 300 brackets.")
    ] = None,
    size_factor: Annotated[
        float | None, Option(help="Scales the element sizes: 0.5, or 1.3 for the bracket.")
    ] = None,
) -> None:
    """Mesh, solve, learn and predict, and write the model and XDMF."""
    if problem == "darcy":
        _darcy(output, samples or 800, 0.5 if size_factor is None else size_factor)
    else:
        _bracket(output, samples or 300, 1.3 if size_factor is None else size_factor)


def _bracket(output: Path, samples: int, size_factor: float) -> None:
    model, tests = output / "bracket-model.h5", min(samples // 2, _BRACKET_TESTS)
    require_writable(model, MPI.COMM_WORLD)
    print(f"A neo-Hookean bracket of three materials. Learning from {samples} solves.", flush=True)
    result = run_bracket_demo(output, samples, tests, size_factor)
    data, fit, solve, prediction = (
        result.seconds[k] for k in ("data", "fit", "solve", "prediction")
    )
    errors = "".join(f"  {name:22}{error:.2%}\n" for name, error in result.errors.items())
    print(
        f"Training data:  {data:.0f} s with an Accelerator at tolerance {TOLERANCE:g}, as long as "
        f"{data / solve:.0f} plain solves\n"
        f"Fit:            {fit:.0f} s\n"
        f"Mean L2 error against {tests} fresh exact solves:\n{errors}"
        f"One solve:      {1e3 * solve:.0f} ms for {result.dofs} DOFs\n"
        f"One prediction: {1e3 * prediction:.2f} ms, {solve / prediction:.0f} times faster\n"
        f"The data and the fit are repaid after {result.repaid_after:.0f} predictions.\n"
        f"Wrote {model}, and beside it bracket.xdmf for ParaView and bracket-report.html.\n"
        f"To move its inputs with sliders: rrff explore {shlex.quote(str(model))}"
    )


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
