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
    for count, local in ((1000, False), (1000, True), (10_000, False)):
        surrogate = rf.Surrogate(problem.input_space, problem.output_space, local_correction=local)
        surrogate.fit(train[:count])
        batch = inputs[: 32 if local else None]
        one = timed(lambda s=surrogate: s.predict(inputs[0], out), 101)[0]
        many = timed(lambda s=surrogate, b=batch: s.predict(b), 5)[0] / len(batch)
        outs = surrogate.predict(batch)
        reused = timed(lambda s=surrogate, b=batch, o=outs: s.predict(b, o), 5)[0] / len(batch)
        yield {
            "samples": count,
            "local_rounds": surrogate.info["local_rounds"],
            "error_%": 100 * surrogate.errors(test[:100]).mean(),
            "solve_ms": 1e3 * solve,
            "one_ms": 1e3 * one,
            "one_ratio": solve / one,
            "batch_ms": 1e3 * many,
            "batch_ratio": solve / many,
            "batch_with_out_ratio": solve / reused,
        }
