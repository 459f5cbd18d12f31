"""Solves a problem's samples to a tolerance, with an ``Accelerator``."""

from __future__ import annotations

from typing import Any

from dolfinx import fem

from rrff_fenicsx.accelerator import Accelerator
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.transfer.sampler import same_space

_NEEDS = (
    "tolerance needs a problem whose variational_problem(input) returns one reused LinearProblem "
    "or NonlinearProblem, with the output as its u"
)


class Accelerated:
    """Takes the place of ``problem.solve``, and falls back on it. Collective."""

    def __init__(self, problem: Any, tolerance: float) -> None:
        if not hasattr(problem, "variational_problem"):
            raise InputError(f"{_NEEDS}. This one has no such method.")
        self._problem, self._tolerance = problem, tolerance
        self._fast: Accelerator | None = None

    def __call__(self, input: Any) -> fem.Function:
        live = self._problem.variational_problem(input)
        if self._fast is None:
            space = getattr(getattr(live, "u", None), "function_space", None)
            if space is None or not same_space(space, self._problem.output_space):
                raise InputError(f"{_NEEDS}. This one's u is not in the output space.")
            self._fast = Accelerator(live, self._tolerance, cold_solve=self._problem.solve)
        if live is not self._fast.problem:
            raise InputError(f"{_NEEDS}. This one returns a new problem each time.")
        return live.u if self._fast.solve(input).converged else self._problem.solve(input)


def repeatability(problem: Any, tolerance: float | None) -> float:
    """How far two solves of one sample may differ."""
    own = [x for x in getattr(problem, "__dict__", {}).values() if isinstance(x, Accelerator)]
    return max(1e-5, *(10 * (x or 0) for x in [tolerance, *(fast.tolerance for fast in own)]))
