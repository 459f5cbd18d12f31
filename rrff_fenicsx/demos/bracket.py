"""An accelerator learns the bracket, and each of its stages is measured beside the solver."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.acceleration.model import Model
from rrff_fenicsx.accelerator import Accelerator
from rrff_fenicsx.demos.bracket_picture import draw_bracket
from rrff_fenicsx.demos.bracket_problem import Bracket
from rrff_fenicsx.fem.reduced.lagging import lagging_jacobian
from rrff_fenicsx.fem.solving.attempts import solve_from
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.io.files.atomic import require_writable
from rrff_fenicsx.io.results.writing import write_xdmf
from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank

TOLERANCE = 1e-3
_TESTS = 7


class Measured(NamedTuple):
    error: float
    seconds: float


class BracketResult(NamedTuple):
    """The first of the ``rows`` is the user's own solver."""

    dofs: int
    n_test: int
    info: dict[str, Any]
    rows: dict[str, Measured]


def run_bracket_demo(folder: Path, n_solves: int, size_factor: float) -> BracketResult:
    """Collective."""
    require_writable(folder / "bracket.h5", MPI.COMM_WORLD)
    bracket, rng = Bracket(size_factor), np.random.default_rng(0)
    fast = Accelerator(bracket.problem, TOLERANCE, cold_solve=bracket.solve_in_steps)
    for p in rng.uniform(-1, 1, (n_solves, 6)):
        bracket.set(p)
        bracket.problem.u.x.array[:] = 0
        fast.solve()
    info = fast.info
    fast.save(folder / "bracket.h5")
    with blas_threads(cores_per_rank(MPI.COMM_WORLD)):
        trials = [_try_stages(bracket, fast, p) for p in rng.uniform(-1, 1, (_TESTS, 6))]
    names = [name for name in trials[0] if all(name in trial for trial in trials)]
    rows = {name: Measured(*np.median([t[name] for t in trials], axis=0)) for name in names}

    bracket.set(np.array([0.2, -0.5, 0.4, 0.1, 0.4, -0.9]))
    fast.solve()
    displacement = bracket.problem.u
    stress = fem.Function(fem.functionspace(displacement.function_space.mesh, ("DG", 0)))
    points = stress.function_space.element.interpolation_points
    stress.interpolate(fem.Expression(bracket.von_mises, points))
    stress.name = "von_mises"
    write_xdmf(folder / "bracket.xdmf", [displacement, stress])
    draw_bracket(folder / "bracket.png", displacement, stress)
    return BracketResult(bracket.problem.x.size, _TESTS, info, rows)


def _try_stages(bracket: Bracket, fast: Accelerator, p: np.ndarray) -> dict[str, Measured]:
    """The stages go on from each other, so each one's seconds include those before it."""
    assert fast.stages is not None
    model, problem = fast.stages.model, bracket.problem
    system, comm = model.equations.system, model.equations.unknowns.comm
    bracket.set(p)
    model.equations.values = model.equations.inputs.read()
    rest, answers = np.zeros_like(system.state()), {}

    def timed(name: str, work: Callable[[], np.ndarray], before: float = 0) -> tuple:
        system.set_state(rest)
        comm.barrier()
        began = time.perf_counter()
        answers[name] = work(), before + comm.allreduce(time.perf_counter() - began, MPI.MAX)
        return answers[name]

    def own() -> np.ndarray:
        problem.solve()
        if not problem.solver.is_converged:
            bracket.solve_in_steps()
        return system.state()

    newton = model.newton
    if model.starts.predictor.is_fitted and newton is not None:
        x, seconds = timed("predicted by RRFF", lambda: _predict(model))
        scales = model.equations.unknowns.norms(x)
        x, seconds = timed("reduced", lambda: (newton.solve(x, scales) or [x])[0], seconds)
    # Before any exact solve of this input, whose Jacobian would flatter the error check.
    timed("fast.solve(), with its error check", lambda: (fast.solve(), system.state())[1])
    if "reduced" in answers:
        timed("exact, from the reduced solution", lambda: _finish(system, x), seconds)
    true, seconds = timed("problem.solve()", own)
    norms = model.equations.unknowns.norms
    return {
        name: Measured(float(norms(answers[name][0] - true)[0] / norms(true)[0]), answers[name][1])
        for name in sorted(answers, key=lambda name: name != "problem.solve()")
    }


def _predict(model: Model) -> np.ndarray:
    features = model.equations.inputs.features(model.equations.values)
    return model.basis.expand(model.starts.predictor.predict(features))


def _finish(system: System, start: np.ndarray) -> np.ndarray:
    with lagging_jacobian(system.solver):
        solve_from(system, start)
    return system.state()
