"""Function to Function, beside the bundled solver, on Helmholtz with 101 x 101 points."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from benchmarks.measuring import paper_data, timed
from rrff_fenicsx.solvers import Helmholtz


def run() -> Iterator[dict]:
    problem, rng = Helmholtz.paper(), np.random.default_rng(1)
    inputs, out = [problem.sample(rng) for _ in range(512)], fem.Function(problem.output_space)
    solve = float(np.median([timed(lambda u=u: problem.solve(u), 1)[0] for u in inputs[:30]]))
    train, test = paper_data("helmholtz", noise=0)
    for count in (1000, 10_000):
        surrogate = rf.Surrogate(problem.input_space, problem.output_space, local_correction=False)
        surrogate.fit(train[:count])
        one = timed(lambda s=surrogate: s.predict(inputs[0], out), 101)[0]
        many = timed(lambda s=surrogate: s.predict(inputs), 5)[0] / len(inputs)
        outs = surrogate.predict(inputs)
        reused = timed(lambda s=surrogate, o=outs: s.predict(inputs, o), 5)[0] / len(inputs)
        yield {
            "samples": count,
            "error_%": 100 * surrogate.errors(test[:100]).mean(),
            "solve_ms": 1e3 * solve,
            "one_ms": 1e3 * one,
            "one_ratio": solve / one,
            "batch_ms": 1e3 * many,
            "batch_ratio": solve / many,
            "batch_with_out_ratio": solve / reused,
        }
