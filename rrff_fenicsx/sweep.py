"""A parameter sweep that learns from its own solutions."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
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
from rrff_fenicsx.fem.solving.systems import Guess, System
from rrff_fenicsx.fem.solving.warm_start import warn_if_guess_is_ignored
from rrff_fenicsx.fem.spaces.parts import Spaces
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.surrogate import Surrogate

_FIRST_FIT = 6
# Tuning again pays when the data has doubled; adding samples pays when it has grown by a tenth.
_REFIT_GROWTH, _UPDATE_GROWTH = 2, 1.1


class Sweep:
    """Solves cold at first, learns from each solution, and starts later solves warm. Collective.

    Args:
        problem: A DOLFINx problem, which may be blocked or nested.
        input_space: What varies between solves, as for ``Surrogate``.
        cold_solve: Maps an input to its solution when there is no guess yet, or when the guess
            fails: load stepping, say. By default, as by ``problem.solve()``.
        atol: As in ``warm_solve``.

    Attributes:
        surrogate: The model so far, without local correction. It is fitted after six solves.
            For a blocked problem it predicts a list.
    """

    def __init__(
        self,
        problem: LinearProblem | NonlinearProblem,
        input_space: Spaces,
        *,
        cold_solve: Callable[[Any], Guess] | None = None,
        atol: float | None = None,
    ) -> None:
        if not isinstance(problem, LinearProblem | NonlinearProblem):
            raise InputError(
                f"A Sweep needs a LinearProblem or NonlinearProblem, not {type(problem).__name__}."
            )
        system = System.of_problem(problem)
        require_target(system, atol)
        spaces = [u.function_space for u in system.functions]
        space = spaces[0] if isinstance(problem.u, fem.Function) else spaces
        self._problem, self._cold_solve, self._atol = problem, cold_solve, atol
        self.surrogate = Surrogate(input_space, space, local_correction=False)
        comm = spaces[0].mesh.comm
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
            # It refuses a category that it has not met, and then there is no guess.
            with warnings.catch_warnings(action="ignore"), suppress(InputError):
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
                # A new category, or an output that was constant so far, waits for the next fit.
                with suppress(InputError):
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
