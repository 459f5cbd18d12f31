"""What ``generate`` asks of a problem, and a group of ranks that solves its samples."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rrff_fenicsx.errors import ConvergenceError, InputError, NonFiniteError
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.io.storage.journal import Batch

# PETSC_ERR_CONV_FAILED and PETSC_ERR_NOT_CONVERGED, which PETSc raises on all ranks.
_DIVERGED = (82, 91)


class Problem(Protocol):
    """A random input and its solution.

    A problem may also have ``on(comm)``, which returns the same problem on another communicator,
    so that ranks can solve different samples at once; ``solve_batch(inputs)``; and ``settings``,
    a dictionary that is stored with its datasets.
    """

    @property
    def input_space(self) -> fem.FunctionSpace | int: ...

    @property
    def output_space(self) -> fem.FunctionSpace: ...

    def sample(self, rng: np.random.Generator, /) -> Any:
        """Draw an input. Every rank is given the same generator."""

    def solve(self, input: Any, /) -> fem.Function:
        """Raises ``ConvergenceError`` on all its ranks if the solver fails."""


class Worker:
    """Solves samples by their index. Collective on the problem's communicator."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self.failure = ""  # Why the first failed sample failed.
        self.pace = 0.0  # Samples a second in the last batch.
        self.comm = problem.output_space.mesh.comm
        self.inputs = Sampler(problem.input_space, self.comm, "input")
        self.outputs = Sampler(problem.output_space, self.comm, "output")

    def solve(self, indices: Sequence[int], seconds: float) -> Batch | None:
        """The batch, on the group's first rank. No solve but the first starts after ``seconds``."""
        began = time.perf_counter()
        tried: list[int] = []
        solved, inputs, outputs = [], [], []
        together = self._solve_together(indices)
        for i, pair in zip(indices, together, strict=True):
            if tried and pair is None and self.comm.bcast(time.perf_counter() - began > seconds):
                break
            tried.append(i)
            try:
                u = self._draw(i) if pair is None else pair[0]
                # Read before the solve, which may change it.
                row = self.inputs.read(u, i)
                v = self._solve(u) if pair is None else pair[1]
                outputs.append(self._read_output(v, i))
            except ConvergenceError as error:
                self.failure = self.failure or str(error)
                continue
            solved.append(i)
            inputs.append(row)
        self.pace = len(tried) / (time.perf_counter() - began)
        whole: list[Any] = [np.empty((0, 0))] * 2
        if solved:
            whole = [
                sampler.layout.gather(np.array(rows))
                for sampler, rows in ((self.inputs, inputs), (self.outputs, outputs))
            ]
        if self.comm.rank:
            return None
        failed = np.setdiff1d(tried, solved).astype(int)
        return Batch(np.array(solved, int), whole[0], whole[1], failed)

    def _draw(self, index: int) -> Any:
        return self._problem.sample(np.random.default_rng([self._seed, index]))

    def _solve(self, u: Any) -> fem.Function:
        try:
            return self._problem.solve(u)
        except PETSc.Error as error:
            if error.ierr not in _DIVERGED:
                raise
            trace = str(error)
            reason = trace.splitlines()[-1]
            if "SNESSolve" in trace and "KSPSolve" not in trace:
                raise ConvergenceError(f"PETSc: {reason}") from None
            raise InputError(
                f"PETSc: {reason}. After one such error PETSc no longer raises when a KSP runs out "
                "of iterations, so going on could store unconverged samples. To leave them out, "
                "unset ksp_error_if_not_converged, and raise rrff_fenicsx.ConvergenceError in "
                "solve() when getConvergedReason() is negative."
            ) from None

    def _read_output(self, value: Any, index: int) -> np.ndarray:
        try:
            return self.outputs.read(value, index)
        except NonFiniteError as error:
            raise ConvergenceError(str(error)) from None

    def _solve_together(self, indices: Sequence[int]) -> list[Any]:
        if len(indices) > 1 and hasattr(self._problem, "solve_batch"):
            inputs = [self._draw(i).copy() for i in indices]
            try:
                return list(zip(inputs, self._problem.solve_batch(inputs), strict=True))
            except ConvergenceError:
                pass  # One at a time, to find which.
        return [None] * len(indices)
