"""Warm beside cold solves, on unseen inputs, to one absolute residual, with prediction included."""

import itertools
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from benchmarks.measuring import launch, timed
from rrff_fenicsx.solvers import Darcy, Hyperelasticity

comm = MPI.COMM_WORLD


def trained(problem: Any, count: int) -> tuple[rf.Surrogate, float]:
    surrogate = rf.Surrogate(problem.input_space, problem.output_space, local_correction=False)
    seconds, _ = timed(lambda: surrogate.fit(rf.generate(problem, count, progress=False)), 1)
    return surrogate, seconds


def difference(u: fem.Function, v: fem.Function) -> float:
    gap, size = (comm.allreduce(abs(x).max(), MPI.MAX) for x in (u.x.array - v.x.array, v.x.array))
    return gap / size


def measure_newton() -> dict:
    problem, rng, rows = Hyperelasticity(size_factor=1.5), np.random.default_rng(1), []
    surrogate, training = trained(problem, 100)
    for _ in range(40):
        u = problem.sample(rng)
        system = problem.variational_problem(u)
        direct = rf.warm_solve(system, None, atol=problem.atol)
        cold, solution = timed(lambda u=u: problem.solve(u), 1)
        # The best cold strategy knows when Newton will fail, and wastes no time on it.
        wasted = (0, 0) if direct.converged else (direct.iterations, direct.seconds)
        warm, report = timed(
            lambda u=u: rf.warm_solve(
                problem.variational_problem(u), surrogate.predict(u), atol=problem.atol
            ),
            1,
        )
        cold_cost = problem.iterations - wasted[0], cold - wasted[1]
        rows.append(
            (
                *cold_cost,
                report.iterations,
                warm,
                difference(system.u, solution),
                not direct.converged,
            )
        )
    cold_steps, cold, warm_steps, warm, *_ = np.mean(rows, axis=0)
    return {
        "dofs": 2 * problem.output_space.dofmap.index_map.size_global,
        "cold_iterations": cold_steps,
        "warm_iterations": warm_steps,
        "cold_ms": 1e3 * cold,
        "warm_ms": 1e3 * warm,
        "largest_difference": np.max(rows, axis=0)[4],
        "direct_newton_failures": np.sum(rows, axis=0)[5],
        "training_seconds": training,
        "solves_to_repay": training / (cold - warm),
    }


def measure_krylov(smoothness: int) -> list[dict]:
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    problem = Darcy(permeability="log-normal", smoothness=smoothness, petsc_options=options)
    surrogate, rng, rows = trained(problem, 500)[0], np.random.default_rng(1), []
    inputs = [problem.sample(rng) for _ in range(15)]
    bases = {"Galerkin 200": surrogate.basis(200), "Galerkin 400": surrogate.basis(400)}

    def cost(u: fem.Function, norm: str, rtol: float, start: str) -> tuple[int, float]:
        system = problem.variational_problem(u)
        # PETSc's own test is relative to the preconditioned load, so a guess does not move it.
        system.solver.setTolerances(rtol=rtol)
        atol = rtol * system.b.norm() if norm == "true" else None
        predicting, guess = (0, None) if start == "cold" else timed(lambda: surrogate.predict(u), 1)
        report = rf.warm_solve(system, guess, basis=bases.get(start), atol=atol)
        assert report.converged
        return report.iterations, 1e3 * (predicting + report.seconds)

    starts = ("cold", "prediction", *bases)
    for norm, rtol, start in itertools.product(("preconditioned", "true"), (1e-8, 1e-4), starts):
        steps, ms = zip(*(cost(u, norm, rtol, start) for u in inputs), strict=True)
        setting = {"smoothness": smoothness, "residual": norm, "rtol": rtol, "start": start}
        rows.append(setting | {"iterations": np.mean(steps), "ms": np.median(ms)})
    return rows


def measure_sweep() -> list[dict]:
    problem, rng = Hyperelasticity(size_factor=2), np.random.default_rng(1)
    loads = [problem.sample(rng) for _ in range(500)]
    owned = problem.input_space.dofmap.index_map.size_local
    vectors = np.array([u.x.array[:owned] for u in loads])
    system = problem.variational_problem(loads[0])
    solutions: list[fem.Function] = []
    iterations: Counter[str] = Counter()

    def cold(u: fem.Function, name: str) -> fem.Function:
        solution = problem.solve(u)
        iterations[name] += problem.iterations
        return solution

    sweep = rf.Sweep(
        system, problem.input_space, cold_solve=lambda u: cold(u, "Sweep"), atol=problem.atol
    )

    def solve(i: int, name: str) -> fem.Function:
        if name == "cold" or (i == 0 and name != "Sweep"):
            return cold(loads[i], name)
        problem.variational_problem(loads[i])
        if name == "Sweep":
            report = sweep.solve(loads[i])
            assert report.converged
        else:
            pick = i - 1
            if name == "nearest":
                pick = comm.allreduce(np.sum((vectors[:i] - vectors[i]) ** 2, axis=1)).argmin()
            report = rf.warm_solve(system, solutions[pick], atol=problem.atol)
        iterations[name] += report.iterations
        return system.u.copy() if report.converged else cold(loads[i], name)

    # The strategies take turns, so that a machine whose speed drifts favours none.
    seconds = dict.fromkeys(("cold", "Sweep", "previous", "nearest"), 0.0)
    gaps = seconds.copy()
    for i, name in itertools.product(range(len(loads)), seconds):
        spent, solution = timed(partial(solve, i, name), 1)
        if name == "cold":
            solutions.append(solution)
        seconds[name] += spent
        gaps[name] = max(gaps[name], difference(solution, solutions[i]))
    return [
        {
            "start": name,
            "dofs": 2 * problem.output_space.dofmap.index_map.size_global,
            "iterations": iterations[name] / len(loads),
            "seconds": spent,
            "speed_up": seconds["cold"] / spent,
            "largest_difference": gaps[name],
        }
        for name, spent in seconds.items()
    ]


def newton() -> Iterator[dict]:
    for ranks in (1, 2):
        yield {"ranks": ranks} | launch(ranks, measure_newton)


def krylov() -> Iterator[dict]:
    for ranks in (1, 2):
        for smoothness in (2, 3):
            yield from ({"ranks": ranks} | row for row in launch(ranks, measure_krylov, smoothness))


def sweep() -> Iterator[dict]:
    for ranks in (1, 2):
        yield from ({"ranks": ranks} | row for row in launch(ranks, measure_sweep))
