"""Runs a small program plainly and within ``rf.accelerated``, and counts what answered."""

from collections import Counter
from contextlib import contextmanager

import numpy as np

import rrff_fenicsx as rf
from rrff_fenicsx.acceleration import hooks
from twins.common import NEWTON, medium, nonlinear


@contextmanager
def counting(tolerance=None):
    """Yields the methods that answered, once the block has ended."""
    methods = Counter()
    with rf.accelerated(tolerance):
        session = hooks.current_session()
        yield methods
    for entry in session.entries:
        methods.update(entry.tally.methods)
    methods["spared"] = sum(tally.spared for tally in session.assemblies.values())


def assert_twins(program, accuracy=1e-9):
    plain = program()
    with counting() as methods:
        fast = program()
    assert np.allclose(fast, plain, rtol=0, atol=accuracy * abs(np.array(plain)).max(initial=1e-9))
    return methods


def heating(steps, after_each=lambda problem: None):
    m = medium(6, 6)
    m.rate.value, m.stiffening.value, m.drive.value = 10, 5, 3
    problem = nonlinear(m.F, m.u, options=NEWTON | {"snes_rtol": 1e-12})
    for _ in range(steps):
        m.old.x.array[:] = m.u.x.array
        problem.solve()
        after_each(problem)
    return m, problem
