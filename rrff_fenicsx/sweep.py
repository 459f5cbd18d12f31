"""A parameter sweep that learns from its own solutions."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import SampleSet
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.warm_start import warm_solve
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
            fails: load stepping, say. By default the problem is solved from zero.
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
        self.surrogate = Surrogate(input_space, space, local_correction=False)
        comm = space.mesh.comm
        self._samplers = Sampler(input_space, comm, "input"), Sampler(space, comm, "output")
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._tuned_on = self._learned = 0

    def solve(self, input: Any) -> SolveReport:
        """Solve the problem, whose coefficients the caller has already set to ``input``.

        The solution is left in ``problem.u``. A solve that fails is not learned from. The report's
        time includes predicting and learning; its iterations leave out those of ``cold_solve``.
        """
        began = time.perf_counter()
        row = self._samplers[0].read(input)
        report = None
        if self._learned or self._cold_solve is None:
            # A poor guess costs iterations, never accuracy, so the model's doubts do not matter.
            with warnings.catch_warnings(action="ignore"):
                guess = self.surrogate.predict(input) if self._learned else None
            report = warm_solve(self._problem, guess, atol=self._atol)
        if self._cold_solve is not None and (report is None or not report.converged):
            checked = warm_solve(self._problem, self._cold_solve(input), atol=self._atol)
            spent = checked.iterations + (report.iterations if report else 0)
            report = replace(checked, iterations=spent, fell_back=report is not None)
        assert report is not None
        if report.converged:
            self._rows.append((row, self._samplers[1].read(self._problem.u)))
            self._learn()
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
