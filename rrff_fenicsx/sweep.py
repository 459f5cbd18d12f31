"""A parameter sweep that keeps its solves as a dataset."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from rrff_fenicsx.accelerator import Accelerator
from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import SampleSet
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.attempts import require_target, solve_from
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.settings import tolerances
from rrff_fenicsx.fem.solving.systems import Guess, System
from rrff_fenicsx.fem.spaces.parts import Spaces
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.surrogate import Surrogate

_FIRST_FIT = 6


class _Insisting(Accelerator):
    _insists = True  # A Sweep always starts warm, whatever the clock says.


class Sweep:
    """An ``Accelerator`` without a tolerance that also keeps each input and solution. Collective.

    Args:
        problem: A DOLFINx problem, which may be blocked or nested.
        input_space: What varies between solves, as for ``Surrogate``.
        cold_solve: Maps an input to its solution for the first solve, and when the solver fails:
            load stepping, say. By default, as by ``problem.solve()``.
        atol: As in ``warm_solve``.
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
        self._fast = _Insisting(problem, cold_solve=cold_solve)
        self._problem, self._passes_input, self._atol = problem, cold_solve is not None, atol
        self._surrogate = Surrogate(input_space, space, local_correction=False)
        comm = spaces[0].mesh.comm
        self._samplers = Sampler(input_space, comm, "input"), Sampler(space, comm, "output")
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._fitted_on = 0

    def solve(self, input: Any) -> SolveReport:
        """Solve the problem, whose coefficients the caller has already set to ``input``.

        The solution is left in ``problem.u``. A solve that fails is not kept, and puts
        ``problem.u`` back. The report's iterations leave out those of ``cold_solve``.
        """
        row, system = self._samplers[0].read(input), System.of_problem(self._problem)
        state, is_linear = system.state(), isinstance(self._problem, LinearProblem)
        target: AbstractContextManager = nullcontext()
        if self._atol is not None and not is_linear:
            target = tolerances(system.solver, rtol=0.0, atol=self._atol, stol=0.0)
        with target:
            answer = self._fast.solve(*[input] * self._passes_input)
        report = SolveReport(*(getattr(answer, field.name) for field in fields(SolveReport)))
        report = replace(report, iterations=report.iterations.real)
        if self._atol is not None and is_linear and not report.residual_norm <= self._atol:
            more = solve_from(system, system.state(), atol=self._atol)
            report = replace(
                more, iterations=report.iterations + more.iterations, seconds=report.seconds
            )
        if report.converged:
            self._rows.append((row, self._samplers[1].read(self._problem.u)))
        else:  # The next solve would take its start and its target from the wreck.
            system.set_state(state)
        return report

    @property
    def dataset(self) -> Dataset:
        """The converged solves so far."""
        inputs, outputs = (
            SampleSet(s.layout, np.reshape([p[i] for p in self._rows], (-1, s.layout.local_size)))
            if s.layout.local_size
            else SampleSet(s.layout, np.zeros((len(self._rows), 0)))
            for i, s in enumerate(self._samplers)
        )
        return Dataset.from_sides(inputs, outputs, {})

    @property
    def surrogate(self) -> Surrogate:
        """A model of the solves so far, once there are six. Reading it fits it, on every rank.

        It has no local correction. For a blocked problem it predicts a list.
        """
        if len(self._rows) >= max(_FIRST_FIT, self._fitted_on + 1):
            with warnings.catch_warnings(action="ignore"):
                self._surrogate.fit(self.dataset)
            self._fitted_on = len(self._rows)
        return self._surrogate
