"""A parameter sweep that learns from its own solutions."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import SampleSet
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.attempts import require_target, solve_with_fallback
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.fem.solving.warm_start import warn_if_guess_is_ignored
from rrff_fenicsx.fem.spaces.layout import check_spaces
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.surrogate import Surrogate

_FIRST_FIT = 6
# Tuning again pays when the data has doubled; adding samples pays when it has grown by a tenth.
_REFIT_GROWTH, _UPDATE_GROWTH = 2, 1.1


class Sweep:
    """Solves cold at first, learns from each solution, and starts later solves warm. Collective.

    Args:
        problem: A DOLFINx problem with one unknown Function.
        input_space: The space of what varies between solves, or a number of parameters.
        cold_solve: Maps an input to its solution when there is no guess yet, or when the guess
            fails: load stepping, say. By default, as by ``problem.solve()``.
        atol: As in ``warm_solve``.

    Attributes:
        surrogate: The model so far, without local correction. It is fitted after six solves.
    """

    def __init__(
        self,
        problem: LinearProblem | NonlinearProblem,
        input_space: fem.FunctionSpace | int,
        *,
        cold_solve: Callable[[Any], fem.Function] | None = None,
        atol: float | None = None,
    ) -> None:
        if not isinstance(getattr(problem, "u", None), fem.Function):
            raise InputError("A Sweep needs a LinearProblem or NonlinearProblem of one Function.")
        space = problem.u.function_space
        check_spaces(input_space, space)
        self._problem, self._cold_solve, self._atol = problem, cold_solve, atol
        require_target(System.of_problem(problem), atol)
        self.surrogate = Surrogate(input_space, space, local_correction=False)
        comm = space.mesh.comm
        self._samplers = Sampler(input_space, comm, "input"), Sampler(space, comm, "output")
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._tuned_on = self._learned = 0

    def solve(self, input: Any) -> SolveReport:
        """Solve the problem, whose coefficients the caller has already set to ``input``.

        The solution is left in ``problem.u``. A solve that fails is not learned from, and puts
        ``problem.u`` back. The report's time includes predicting and learning; its iterations
        leave out those of ``cold_solve``.
        """
        began = time.perf_counter()
        row = self._samplers[0].read(input)
        system, start = System.of_problem(self._problem), None
        state = system.state()
        if self._learned and system.why_guess_is_ignored():
            warn_if_guess_is_ignored(system)
        elif self._learned:
            # A poor guess costs iterations, never accuracy, so the model's doubts do not matter.
            with warnings.catch_warnings(action="ignore"):
                start = system.values_of(self.surrogate.predict(input), "The prediction")
        cold_solve = self._cold_solve and partial(self._cold_solve, input)
        report = solve_with_fallback(system, start, cold_solve, state=state, atol=self._atol)
        if report.converged:
            self._rows.append((row, self._samplers[1].read(self._problem.u)))
            self._learn()
        else:  # The next solve would take its start and its target from the wreck.
            system.set_state(state)
        return replace(report, seconds=self._samplers[1].comm.bcast(time.perf_counter() - began))

    @property
    def dataset(self) -> Dataset:
        """The converged solves so far."""
        return self._since(0)

    def _learn(self) -> None:
        count = len(self._rows)
        with warnings.catch_warnings(action="ignore"):
            if count >= max(_FIRST_FIT, _REFIT_GROWTH * self._tuned_on):
                self.surrogate.fit(self.dataset)
                self._tuned_on = self._learned = count
            elif self._learned and count >= _UPDATE_GROWTH * self._learned:
                if self.surrogate.info["method"] != "constant":
                    self.surrogate.update(self._since(self._learned))
                self._learned = count

    def _since(self, first: int) -> Dataset:
        pairs = self._rows[first:]
        inputs, outputs = (
            SampleSet(
                s.layout, np.reshape([p[i] for p in pairs], (len(pairs), s.layout.local_size))
            )
            for i, s in enumerate(self._samplers)
        )
        return Dataset.from_sides(inputs, outputs, {})
