"""Function to Function, beside the bundled solver, on Helmholtz with 101 x 101 points."""

from collections.abc import Iterator

import numpy as np

import rrff_fenicsx as rf
from benchmarks.measuring import paper_data, timed
from rrff_fenicsx.solvers import Helmholtz


def milliseconds(problem: Helmholtz, surrogate: rf.Surrogate, inputs: list) -> np.ndarray:
    """A sample's time for the solver, one prediction, a batch, and a batch with ``out``."""
    outs = surrogate.predict(inputs)
    # In turns, so that a machine whose speed drifts favours none.
    turns = [
        (
            timed(lambda u=u: problem.solve(u), 5)[0],
            timed(lambda u=u: surrogate.predict(u, outs[0]), 21)[0],
            timed(lambda: surrogate.predict(inputs), 1)[0] / len(inputs),
            timed(lambda: surrogate.predict(inputs, outs), 1)[0] / len(inputs),
        )
        for u in inputs[:21]
    ]
    return 1e3 * np.median(turns, axis=0)


def run() -> Iterator[dict]:
    problem, rng = Helmholtz.paper(), np.random.default_rng(1)
    inputs = [problem.sample(rng) for _ in range(512)]
    train, test = paper_data("helmholtz", noise=0)
    for count in (1000, 10_000):
        surrogate = rf.Surrogate(problem.input_space, problem.output_space, local_correction=False)
        solve, one, many, reused = milliseconds(problem, surrogate.fit(train[:count]), inputs)
        yield {
            "samples": count,
            "error_%": 100 * surrogate.errors(test[:100]).mean(),
            "solve_ms": solve,
            "one_ms": one,
            "one_ratio": solve / one,
            "batch_ms": many,
            "batch_ratio": solve / many,
            "batch_with_out_ratio": solve / reused,
        }
