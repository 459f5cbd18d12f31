"""From a nonlinear solver to a model that stands alone, by public calls only.

An ``Accelerator`` makes the training solves cheap, and a ``Surrogate`` learns from them. The
model is then measured against the plain solver, on inputs that neither has seen.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from rrff_fenicsx.demos.bracket_problem import Bracket

TOLERANCE = 1e-3
MODULI = ("wall_modulus_MPa", "middle_modulus_MPa", "tip_modulus_MPa")
FORCES = ("force_x_kN_per_m3", "force_y_kN_per_m3", "force_z_kN_per_m3")
EXAMPLE = dict(zip(MODULI + FORCES, [1.2, 0.6, 1.5, 0.8, 1.6, -7.2], strict=True))


class BracketResult(NamedTuple):
    """Errors are means over the test inputs. ``solve`` and ``prediction`` are median seconds."""

    dofs: int
    errors: dict[str, float]
    seconds: dict[str, float]

    @property
    def repaid_after(self) -> float:
        """The number of predictions that save as much time as the training took."""
        saving = self.seconds["solve"] - self.seconds["prediction"]
        return (self.seconds["data"] + self.seconds["fit"]) / saving if saving > 0 else np.inf


class BracketStudy:
    """The bracket with named inputs and outputs, as ``rf.generate`` takes it. Collective.

    Attributes:
        accelerator: If there is one, ``solve`` uses it in place of the plain solver.
    """

    def __init__(self, size_factor: float) -> None:
        self.bracket = Bracket(size_factor)
        self.accelerator: rf.Accelerator | None = None
        V = self.bracket.problem.u.function_space
        cells = fem.functionspace(V.mesh, ("DG", 0))
        self.input_space = dict.fromkeys(MODULI + FORCES, 1)
        self.output_space = {"displacement_m": V, "von_mises_kPa": cells, "peak_von_mises_kPa": 1}
        self._stress = fem.Function(cells)
        self._kilopascals = fem.Expression(
            1e3 * self.bracket.von_mises, cells.element.interpolation_points
        )

    def sample(self, rng: np.random.Generator) -> dict[str, float]:
        """The force bears down, as on a shelf, and may push to any side."""
        moduli, force = 3.0 ** rng.uniform(-1, 1, 3), rng.uniform([-8, -4, -8], [8, 4, -2])
        return dict(zip(self.input_space, [*moduli, *force], strict=True))

    def solve(self, inputs: dict[str, Any]) -> dict[str, Any]:
        self.bracket.load(*(np.hstack([inputs[name] for name in own]) for own in (MODULI, FORCES)))
        u = self.bracket.problem.u
        u.x.array[:] = 0
        if self.accelerator is None or not self.accelerator.solve().converged:
            self._solve_plainly()
        self._stress.interpolate(self._kilopascals)
        peak = MPI.COMM_WORLD.allreduce(self._stress.x.array.real.max(initial=0), MPI.MAX)
        return dict(zip(self.output_space, (u, self._stress, [peak]), strict=True))

    def _solve_plainly(self) -> None:
        """Newton's method from rest, and load steps if that fails."""
        self.bracket.problem.solve()
        if self.bracket.problem.solver.is_diverged:
            self.bracket.solve_in_steps()
        if self.bracket.problem.solver.is_diverged:
            raise rf.ConvergenceError("Newton's method failed, also in load steps.")


def run_bracket_demo(folder: Path, n_train: int, n_test: int, size_factor: float) -> BracketResult:
    """Collective."""
    study, times = BracketStudy(size_factor), Times()
    bracket = study.bracket

    with times.of("data"):
        fast = rf.Accelerator(bracket.problem, TOLERANCE, cold_solve=bracket.solve_in_steps)
        study.accelerator = fast
        train = rf.generate(study, n_train)
    with times.of("fit"):
        # The defaults are more accurate, and these two options predict several times faster.
        regressor = rf.AutoRRFF(blend_kernels=False)
        surrogate = rf.Surrogate(
            study.input_space, study.output_space, regressor, local_correction=False
        ).fit(train)

    study.accelerator = None
    rng = np.random.default_rng(2)
    inputs = [study.sample(rng) for _ in range(n_test)]

    def exact_outputs() -> Iterator[dict[str, Any]]:
        for sample in inputs:
            with times.of("solve"):
                outputs = study.solve(sample)
            with times.of("prediction"):
                surrogate.predict(sample)
            yield outputs

    test = rf.Dataset(study.input_space, study.output_space, inputs, exact_outputs())
    errors = {name: float(own.mean()) for name, own in surrogate.errors(test).items()}

    fast.save(folder / "bracket.h5")
    surrogate.save(folder / "bracket-model.h5")
    surrogate.report(folder / "bracket-report.html", test)
    example: Any = surrogate.predict(EXAMPLE)
    rf.write_xdmf(folder / "bracket.xdmf", [example["displacement_m"], example["von_mises_kPa"]])
    return BracketResult(bracket.problem.x.size, errors, times.medians())


class Times:
    """Wall times by name, each until the slowest rank is done."""

    def __init__(self) -> None:
        self._seconds: dict[str, list[float]] = {}

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        MPI.COMM_WORLD.barrier()
        began = time.perf_counter()
        yield
        seconds = MPI.COMM_WORLD.allreduce(time.perf_counter() - began, MPI.MAX)
        self._seconds.setdefault(name, []).append(seconds)

    def medians(self) -> dict[str, float]:
        return {name: float(np.median(own)) for name, own in self._seconds.items()}
