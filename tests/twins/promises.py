"""What the accelerator promises of each curve that a program plots.

A promise is called with the accelerated curve, the plain one and the tolerance, and asserts.
A curve has one entry a call or a step: a number, or one component of a field.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# The programs solve to a relative residual of 1e-8 or less. Their conditioning takes the rest.
SOLVER_ACCURACY = 1e-6
SHARE_THAT_MEETS_THE_TOLERANCE = 0.95
WORST_MISS = 10  # In tolerances.


def norms(curve):
    return np.linalg.norm(curve.reshape(len(curve), -1), axis=1)


def require_below(errors, limit):
    worst = np.argmax(errors)
    assert errors[worst] <= limit, f"entry {worst} is off by {errors[worst]:.2g}, over {limit:.2g}"


def each_answer(fast, plain, tolerance, accuracy=SOLVER_ACCURACY):
    """For answers that depend on their own inputs alone."""
    errors = norms(fast - plain) / norms(plain)
    require_below(errors, accuracy if tolerance is None else WORST_MISS * tolerance)
    if tolerance is not None:
        share = np.mean(errors <= tolerance)
        assert share >= SHARE_THAT_MEETS_THE_TOLERANCE, f"{share:.0%} meet the tolerance"


def whole_run(fast, plain, tolerance):
    """For answers that feed back. A run may pass through zero, so its peak is the scale."""
    errors = norms(fast - plain) / norms(plain).max()
    require_below(errors, SOLVER_ACCURACY if tolerance is None else WORST_MISS * tolerance)


def within(share):
    """Every number, however small, with or without a tolerance."""
    return lambda fast, plain, _: require_below(np.ravel(abs(fast - plain) / abs(plain)), share)


def without_tolerance(promise):
    """For what only the solver's own accuracy promises."""
    return lambda fast, plain, tolerance: tolerance is None and promise(fast, plain, None)


def same(fast, plain, _):
    assert np.array_equal(fast, plain), f"entries {np.flatnonzero(fast != plain)} differ"


same_steps, same_result = within(0.1), within(0.02)


@dataclass(frozen=True)
class Twin:
    """A whole program, to be run plainly and accelerated.

    Attributes:
        program: Takes ``solver_for``, which gives the callable that stands for an object's
            ``solve``, and returns its plot as a dict of arrays.
        shows: Takes the plain plot's curves, and asserts that the phenomenon is in them.
        promises: One for each curve.
        parallel: Whether it also runs on several ranks, with the same plot.
    """

    program: Callable
    shows: Callable
    promises: dict[str, Callable]
    parallel: bool

    def broken_promises(self, fast, plain, tolerance):
        broken = []
        for name, promise in self.promises.items():
            try:
                assert fast[name].shape == plain[name].shape, "its length differs"
                promise(fast[name], plain[name], tolerance)
            except AssertionError as error:
                broken.append(f"{name}: {error}")
        return broken


def twin(shows, *, parallel=False, **promises):
    return lambda program: Twin(program, shows, promises, parallel)
