"""Warm beside cold solves, on unseen inputs, to one absolute residual, with prediction included."""

from collections.abc import Iterator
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
    starts = {
        "cold": None,
        "prediction": None,
        "Galerkin 200": surrogate.basis(200),
        "Galerkin 400": surrogate.basis(400),
    }
    for rtol in (1e-8, 1e-4):
        for start, basis in starts.items():
            costs = []
            for u in inputs:
                system = problem.variational_problem(u)
                atol = rtol * system.b.norm()  # The load is the same for all inputs.
                predicting, guess = (
                    timed(lambda u=u: surrogate.predict(u), 1) if start != "cold" else (0, None)
                )
                report = rf.warm_solve(system, guess, basis=basis, atol=atol)
                assert report.residual_norm <= atol
                costs.append((report.iterations, 1e3 * (predicting + report.seconds)))
            steps, ms = np.mean(costs, axis=0)[0], np.median(costs, axis=0)[1]
            rows.append(
                {
                    "smoothness": smoothness,
                    "rtol": rtol,
                    "start": start,
                    "iterations": steps,
                    "ms": ms,
                }
            )
    return rows


def measure_sweep() -> dict:
    problem, rng = Hyperelasticity(size_factor=2), np.random.default_rng(1)
    loads = [problem.sample(rng) for _ in range(500)]
    owned = problem.input_space.dofmap.index_map.size_local
    vectors = np.array([u.x.array[:owned] for u in loads])

    def from_earlier(nearest: bool) -> list[fem.Function]:
        solutions = [problem.solve(loads[0])]
        for i, u in enumerate(loads[1:], 1):
            pick = -1
            if nearest:
                pick = comm.allreduce(np.sum((vectors[:i] - vectors[i]) ** 2, axis=1)).argmin()
            system = problem.variational_problem(u)
            report = rf.warm_solve(system, solutions[pick], atol=problem.atol)
            solutions.append(system.u.copy() if report.converged else problem.solve(u))
        return solutions

    def learning() -> list[fem.Function]:
        system, solutions = problem.variational_problem(loads[0]), []
        sweep = rf.Sweep(system, problem.input_space, cold_solve=problem.solve, atol=problem.atol)
        for u in loads:
            problem.variational_problem(u)
            assert sweep.solve(u).converged
            solutions.append(system.u.copy())
        return solutions

    cold, reference = timed(lambda: [problem.solve(u) for u in loads], 1)
    row = {"dofs": 2 * problem.output_space.dofmap.index_map.size_global, "cold_seconds": cold}
    strategies = {
        "Sweep": learning,
        "previous": lambda: from_earlier(False),
        "nearest": lambda: from_earlier(True),
    }
    for name, strategy in strategies.items():
        seconds, solutions = timed(strategy, 1)
        row[f"{name}_speed_up"] = cold / seconds
        row[f"{name}_difference"] = max(map(difference, solutions, reference))
    return row


def newton() -> Iterator[dict]:
    for ranks in (1, 2):
        yield {"ranks": ranks} | launch(ranks, measure_newton)


def krylov() -> Iterator[dict]:
    for ranks in (1, 2):
        for smoothness in (2, 3):
            yield from ({"ranks": ranks} | row for row in launch(ranks, measure_krylov, smoothness))


def sweep() -> Iterator[dict]:
    for ranks in (1, 2):
        yield {"ranks": ranks} | launch(ranks, measure_sweep)
