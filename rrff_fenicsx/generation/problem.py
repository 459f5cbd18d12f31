"""What ``generate`` asks of a problem, and a group of ranks that solves its samples."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.errors import ConvergenceError, InputError, NonFiniteError
from rrff_fenicsx.fem.spaces.parts import Spaces, as_parts
from rrff_fenicsx.generation.accelerated import Accelerated, repeatability
from rrff_fenicsx.generation.sides import Sides
from rrff_fenicsx.io.storage.journal import Batch, Rows

# PETSC_ERR_CONV_FAILED and PETSC_ERR_NOT_CONVERGED, which PETSc raises on all ranks.
_DIVERGED = (82, 91)


class Problem(Protocol):
    """A random input and its solution. Each side is as for ``Surrogate``.

    A problem may also have:

    - ``on(comm)``, the same problem on another communicator, so that ranks can solve different
      samples at once;
    - ``times``, if ``solve`` yields steps: a value for each time, or pairs ``(t, value)``;
    - ``varying_mesh = True``, if ``solve`` returns Functions on new meshes of their own shapes.
      Without it, a sample still keeps its geometry if the output space's mesh is moved in place;
    - ``variational_problem(input)``, which sets the input and returns the one reused
      ``LinearProblem`` or ``NonlinearProblem``, for ``generate(..., tolerance=)``;
    - ``solve_batch(inputs)``;
    - ``settings``, a dictionary that is stored with its datasets.
    """

    @property
    def input_space(self) -> Spaces: ...

    @property
    def output_space(self) -> Spaces: ...

    def sample(self, rng: np.random.Generator, /) -> Any:
        """Draw an input. Every rank is given the same generator."""

    def solve(self, input: Any, /) -> Any:
        """Raises ``ConvergenceError`` on all its ranks if the solver fails."""


class Worker:
    """Solves samples by their index. Collective on the problem's communicator."""

    def __init__(self, problem: Problem, sides: Sides, seed: int, tolerance: float | None) -> None:
        self._tolerance = tolerance
        self._solver = problem.solve if tolerance is None else Accelerated(problem, tolerance)
        self._problem, self.sides, self._seed, self.comm = problem, sides, seed, sides.comm
        self.failure = ""  # Why the first failed sample failed.
        self.pace = 0.0  # Samples a second in the last batch.

    def solve(self, indices: Sequence[int], seconds: float) -> Batch | None:
        """The batch, on the group's first rank. No solve but the first starts after ``seconds``."""
        began, tried, failed = time.perf_counter(), 0, []
        tables: dict[str, dict[int, np.ndarray]] = {}
        for i, pair in zip(indices, self._solve_together(indices), strict=True):
            if tried and pair is None and self.comm.bcast(time.perf_counter() - began > seconds):
                break
            tried += 1
            rows: dict[str, np.ndarray] = {}
            try:
                self._fill(rows, i, pair)
            except ConvergenceError as error:
                self.failure = self.failure or str(error)
                failed.append(i)
                rows = {"failed_inputs": rows["inputs"]} if "inputs" in rows else {}
            for name, row in rows.items():
                tables.setdefault(name, {})[i] = row
        self.pace = tried / (time.perf_counter() - began)
        whole = {
            name: Rows(np.array([*rows]), self._layout(name).gather(np.array([*rows.values()])))
            for name, rows in tables.items()
        }
        parts = as_parts(self.sides.inputs.layout).parts if tables else []
        labels = [[*getattr(part, "labels", {}).values()] for part in parts]
        return None if self.comm.rank else Batch(whole, failed, labels)

    @property
    def repeatability(self) -> float:
        """The relative distance by which two solves of one sample may differ."""
        return repeatability(self._problem, self._tolerance)

    def _fill(self, rows: dict[str, np.ndarray], index: int, pair: tuple | None) -> None:
        """Add the sample's row of each table. The input's stays if the solve fails."""
        sides, u = self.sides, self._draw(index) if pair is None else pair[0]
        if sides.carrier is None:
            rows["inputs"] = sides.inputs.read(u, index)  # Before the solve, which may change it.
            if any(isinstance(part, Iterator) for part in [u, *_items(u)]):
                u = self._draw(index)
            v = self._solve(u) if pair is None else pair[1]
        else:
            kept = None if sides.carrier.takes_no_input else _copied(u)
            (*parts, displacement), v = sides.carrier.prepared(kept, self._solve(u), index)
            rows["inputs"] = sides.inputs.read(sides.inputs.structure.join(parts), index)
            rows["shapes"] = sides.shape_row(displacement)
        rows["outputs"] = self._read_output(v, index)
        if sides.carrier is None and sides.has_moved():
            rows["shapes"] = sides.displacement()

    def _layout(self, table: str) -> Any:
        if table == "shapes":
            return self.sides.shape_layout
        return (self.sides.outputs if table == "outputs" else self.sides.inputs).layout

    def _draw(self, index: int) -> Any:
        return self._problem.sample(np.random.default_rng([self._seed, index]))

    def _solve(self, u: Any) -> Any:
        with _divergence_reported():
            result = self._solver(u)
        if not isinstance(result, Iterator):
            return result
        if self.sides.times is None:
            raise InputError(
                "solve yields steps, so the problem needs the attribute times: at least two "
                "increasing numbers, at which the steps are stored."
            )
        return _reported_steps(result)

    def _read_output(self, value: Any, index: int) -> np.ndarray:
        try:
            return self.sides.outputs.read(value, index)
        except NonFiniteError as error:
            raise ConvergenceError(str(error)) from None

    def _solve_together(self, indices: Sequence[int]) -> list[Any]:
        plain = all(x is None for x in (self.sides.carrier, self.sides.times, self._tolerance))
        if plain and len(indices) > 1 and hasattr(self._problem, "solve_batch"):
            inputs = [_copied(self._draw(i)) for i in indices]
            # After a failure, or on a mesh that moves, samples are solved one at a time.
            with suppress(ConvergenceError):
                pairs = list(zip(inputs, self._problem.solve_batch(inputs), strict=True))
                if not any(placement.moved() for placement in self.sides.placements):
                    return pairs
        return [None] * len(indices)


@contextmanager
def _divergence_reported() -> Iterator[None]:
    try:
        yield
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


def _reported_steps(steps: Iterator[Any]) -> Iterator[Any]:
    with _divergence_reported():
        yield from steps


def _items(sample: Any) -> list[Any]:
    if isinstance(sample, Mapping):
        return [*sample.values()]
    return [*sample] if isinstance(sample, list | tuple) else []


def _copied(sample: Any) -> Any:
    if isinstance(sample, Mapping):
        return {name: _copied(part) for name, part in sample.items()}
    if isinstance(sample, list | tuple):
        return [*map(_copied, sample)]
    return sample.copy() if hasattr(sample, "copy") else sample
