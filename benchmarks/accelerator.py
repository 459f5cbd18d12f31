"""``Accelerator`` against the faster of a cold start and a start from the nearest solution."""

import time

from mpi4py import MPI

import numpy as np
import psutil

import rrff_fenicsx as rf
from benchmarks import accelerator_problems as problems
from benchmarks.measuring import CACHE, launch
from rrff_fenicsx.fem.solving.fields import Fields
from rrff_fenicsx.fem.solving.systems import System

COMM = MPI.COMM_WORLD
# The problem, its arguments, the tolerance, and the solves to learn from.
ROWS = {
    "bracket": ("Bracket", [1.0], 1e-3, 500),
    "bracket-large": ("Bracket", [0.52], 1e-3, 300),
    "thermal-block": ("ThermalBlock", [46], 1e-4, 400),
    "cavity": ("Cavity", [48], 1e-3, 200),
    "helmholtz": ("Helmholtz", [100], 1e-3, 200),
    "white-noise": ("WhiteNoise", [150], 1e-3, 200),
    "small": ("Small", [22], 1e-3, 500),
}


def bracket():
    for ranks in (1, 2):
        yield from launch(ranks, from_nothing, "bracket", 10)
        yield from launch(ranks, after_learning, "bracket", 300, 6)
        yield from launch(ranks, after_learning, "bracket", 12, 4, True)


def ratios():
    for ranks in (2, 1):
        for name in ("cavity", "helmholtz"):
            yield from launch(ranks, after_learning, name, 300, 15)
        yield from launch(ranks, heat, 10)
        for name in ("white-noise", "small"):
            yield from launch(ranks, from_nothing, name, ROWS[name][3])


def thermal_block():
    for ranks in (1, 2):
        yield from launch(ranks, after_learning, "thermal-block", 300, 8)


def large():
    for ranks in (1, 2):
        yield from launch(ranks, after_learning, "bracket-large", 100, 2)


def fields_of(problem):
    return Fields(problem.x, [problem.u.function_space])


class Trial:
    """A problem with an accelerator, and a twin for the baselines."""

    def __init__(self, name, arguments=None):
        kind, usual, self.tolerance, self.count = ROWS[name]
        self.case, self.twin = (getattr(problems, kind)(*(arguments or usual)) for _ in range(2))
        self.options = {"cold_solve": getattr(self.case, "solve_in_steps", None)}
        self.system, self.other = (System.of_problem(c.problem) for c in (self.case, self.twin))
        self.fields, self.file = fields_of(self.case.problem), CACHE / f"accelerator-{name}.h5"
        self.row = {"name": name, "ranks": COMM.size, "dofs": self.fields.total}

    def inputs(self, count, seed):
        return np.random.default_rng(seed).uniform(-1, 1, (count, self.case.size))

    def run(self, fast, p):
        """The seconds, the stage, the state before, and the answer."""
        self.case.set(p)
        if self.options["cold_solve"]:  # From another shape, Newton's method often fails.
            self.case.problem.u.x.array[:] = 0
        state = self.system.state()
        seconds, report = _clocked(fast.solve)
        assert report.converged
        return seconds, report.stage, state, self.system.state()

    def own(self, p, start=None):
        """The seconds and the solution of the user's solver: cold, or from ``start``."""
        problem = self.twin.problem
        self.twin.set(p)
        guess = None if start is None else problem.x.duplicate()
        if guess is not None:
            guess.setArray(start)
        self.other.set_state(np.zeros(self.fields.size))

        def solve():
            problem.solve() if guess is None else rf.warm_solve(problem, guess)
            if not problem.solver.is_converged:
                self.twin.solve_in_steps()

        return _clocked(solve)[0], self.other.state()

    def baselines(self, p, nearest):
        """The seconds from zero and from the nearest solution, and the true solution."""
        cold, true = self.own(p)
        return cold, cold if self.other.why_guess_is_ignored() else self.own(p, nearest)[0], true

    def error(self, state, answer, true):
        return self.fields.relative(answer - true, self.fields.scales(true, state))

    def summary(self, seconds, stages, cold, near, errors):
        baseline = min(np.mean(cold), np.mean(near))
        return self.row | {
            "solves": len(seconds),
            "exact": stages.count("exact"),
            "predicted": stages.count("predicted"),
            "cold_ms": 1e3 * np.mean(cold),
            "nearest_ms": 1e3 * np.mean(near),
            "mean_ms": 1e3 * np.mean(seconds),
            "ratio": baseline / np.mean(seconds),
            "ratio_of_medians": min(np.median(cold), np.median(near)) / np.median(seconds),
            "median_ms": 1e3 * np.median(seconds),
            "worst_checked_error": max(errors),
        }


def from_nothing(name, checks):
    """All solves count. The baselines run in between, on evenly spaced inputs."""
    trial = Trial(name)
    inputs, answers, found, checked = trial.inputs(trial.count, 0), [], [], []
    for case in (trial.case, trial.twin):  # Neither side pays for orderings and allocations.
        case.set(0.1 * inputs[-1])
        case.problem.solve()
    built, fast = _clocked(
        lambda: rf.Accelerator(trial.case.problem, trial.tolerance, **trial.options)
    )
    for i, p in enumerate(inputs):
        seconds, stage, state, answer = trial.run(fast, p)
        found.append((seconds + built * (i == 0), stage))
        if i and (i + 1) % (trial.count // checks) == 0:
            cold, near, true = trial.baselines(p, answers[_nearest(inputs[:i], p)])
            checked.append((cold, near, trial.error(state, answer, true)))
        answers.append(answer)
    CACHE.mkdir(parents=True, exist_ok=True)
    fast.save(trial.file)
    seconds, stages = zip(*found, strict=True)
    return [
        trial.summary(seconds, stages, *zip(*checked, strict=True))
        | {"when": "from nothing", "methods": fast.info["methods"]}
    ]


def learn(name):
    """Once: later runs, on any number of ranks, load the file."""
    trial = Trial(name)
    fast = rf.Accelerator(trial.case.problem, trial.tolerance, **trial.options)
    inputs = trial.inputs(trial.count, 0)
    exact = [p for p in inputs if trial.run(fast, p)[1] == "exact"]
    fast.save(trial.file)
    if COMM.rank == 0:
        np.save(trial.file.with_suffix(".npy"), exact)
    return fast.info


def after_learning(name, count, checks, exactly=False):
    """New inputs. Calls that still go to the solver, and any training, count."""
    CACHE.mkdir(parents=True, exist_ok=True)
    if not COMM.bcast((CACHE / f"accelerator-{name}.h5").exists()):
        learn(name)
    trial = Trial(name)
    tolerance, earlier = None if exactly else trial.tolerance, trial.inputs(trial.count, 0)
    fast = rf.Accelerator.load(trial.file, trial.case.problem, tolerance, **trial.options)
    inputs = trial.inputs(count, 3)
    seconds, stages, states, answers = zip(*(trial.run(fast, p) for p in inputs), strict=True)
    trial.own(inputs[0], _usable(trial, answers[1]))  # Pays for the ordering.
    checked = []
    for i in np.linspace(0, count - 1, checks).astype(int):
        nearest = trial.run(fast, earlier[_nearest(earlier, inputs[i])])[3]
        cold, near, true = trial.baselines(inputs[i], nearest)
        checked.append((cold, near, trial.error(states[i], answers[i], true)))
    row = trial.summary(seconds, stages, *zip(*checked, strict=True))
    when = "exact, after learning" if exactly else "after learning"
    return [row | {"when": when} | {k: fast.info[k] for k in ("modes", "sampled_cells", "methods")}]


def cavity_sweep(exactly):
    """120 solves from nothing, of which the last 40 are timed. The solver goes on from the last."""
    trial = Trial("cavity")
    fast = rf.Accelerator(trial.case.problem, None if exactly else trial.tolerance)
    inputs, seconds = trial.inputs(120, 6), []
    found = [trial.run(fast, p) for p in inputs]
    for i in range(80, 120, 4):
        seconds.append(trial.own(inputs[i], found[i - 1][3])[0])
    row = {"when": "calls 81 to 120", "tolerance": fast.tolerance, "methods": fast.info["methods"]}
    ratio = np.mean(seconds[1:]) / np.mean([call[0] for call in found[80:]])
    return [trial.row | row | {"ratio": ratio}]


def cavity_sweeps():
    for ranks in (1, 2):
        for exactly in (True, False):
            yield from launch(ranks, cavity_sweep, exactly)


def heat(runs, n=100):
    """Each run is made twice, in turn: by the solver from the last step, and by the accelerator."""
    case, twin = problems.Heat(n), problems.Heat(n)
    fields, totals, errors = fields_of(case.problem), np.zeros(2), []
    fast = rf.Accelerator(case.problem, 1e-3)
    for p in np.random.default_rng(0).uniform(-1, 1, (runs, case.size)):
        for side, (each, solve) in enumerate([(twin, twin.problem.solve), (case, fast.solve)]):
            each.set(p)
            for step in range(each.steps):
                each.advance(step)
                totals[side] += _clocked(solve)[0]
        true, answer = (each.problem.u.x.array[: fields.size] - 300 for each in (twin, case))
        errors.append(fields.relative(answer - true, fields.norms(true)))
    row = {"name": "heat", "ranks": COMM.size, "dofs": fields.total, "exact": fast.info["exact"]}
    row |= {"own_s": totals[0], "accelerated_s": totals[1], "ratio": totals[0] / totals[1]}
    return [row | {"worst_final_rise_error": max(errors), "dropped": fast.info["dropped"]}]


def errors():
    """Every answer is checked, on coarser meshes. Halfway, the inputs' range triples."""
    sizes = {"bracket": 2.0, "thermal-block": 20, "cavity": 24, "helmholtz": 50, "white-noise": 60}
    for name, size in (sizes | {"small": 22}).items():
        trial, found = Trial(name, [size]), []
        fast = rf.Accelerator(trial.case.problem, trial.tolerance, **trial.options)
        inputs = trial.inputs(400, 4)
        inputs[:200] /= 3
        for p in inputs:
            _, stage, state, answer = trial.run(fast, p)
            true = answer if stage == "exact" else trial.own(p, _usable(trial, answer))[1]
            found.append((stage, trial.error(state, answer, true) / trial.tolerance))
        yield trial.row | _tally(found)
    case, twin, found = problems.Heat(50), problems.Heat(50), []
    fast, fields = rf.Accelerator(case.problem, 1e-3), fields_of(case.problem)
    for run, p in enumerate(np.random.default_rng(4).uniform(-1, 1, (10, 3))):
        for each in (case, twin):
            each.set(p / 3 if run < 5 else p)
        for step in range(case.steps):
            state = case.problem.u.x.array.copy()
            twin.problem.u.x.array[:] = state
            for each in (case, twin):
                each.advance(step)
            stage, true = fast.solve().stage, twin.problem.solve().x.array
            error = fields.relative(case.problem.u.x.array - true, fields.scales(true, state))
            found.append((stage, error / 1e-3))
    yield {"name": "heat", "dofs": fields.total} | _tally(found)


def memory(count=10_000):
    """A coarse cavity whose range of inputs keeps growing, so that learning never ends."""
    trial = Trial("cavity", [16])
    fast = rf.Accelerator(trial.case.problem, 1e-4)
    for i, p in enumerate(trial.inputs(count, 5), 1):
        trial.run(fast, p * (0.3 + 0.9 * i / count))
        if i % (count // 10) == 0:
            facts = {key: fast.info[key] for key in ("solves", "exact", "predicted", "modes")}
            yield facts | {"resident_mb": psutil.Process().memory_info().rss // 10**6}


def _usable(trial, start):
    return None if trial.other.why_guess_is_ignored() else start


def _tally(found):
    row = {}
    for half, part in (("inside", found[: len(found) // 2]), ("beyond", found[len(found) // 2 :])):
        ratios = np.array([ratio for stage, ratio in part if stage != "exact"])
        row[f"{half}_not_exact"] = len(ratios)
        row[f"{half}_missed"] = int((ratios > 1).sum())
        row[f"{half}_worst_over_tolerance"] = float(ratios.max(initial=0))
    return row


def _nearest(earlier, p):
    return int(np.linalg.norm(earlier - p, axis=1).argmin())


def _clocked(work):
    COMM.barrier()
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    return COMM.allreduce(seconds, MPI.MAX), result
