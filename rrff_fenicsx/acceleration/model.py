"""All that an accelerator has learned of a problem, within a fixed amount of memory."""

from __future__ import annotations

from collections import deque
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.acceleration.estimates import Estimates
from rrff_fenicsx.acceleration.jacobians import ProjectedJacobians
from rrff_fenicsx.acceleration.predictor import MOST_RECORDS, Embedding, padded
from rrff_fenicsx.acceleration.starts import Starts
from rrff_fenicsx.fem.reduced.basis import Basis
from rrff_fenicsx.fem.reduced.cell_sample import can_sample
from rrff_fenicsx.fem.reduced.cubature import Sample, fit_rule
from rrff_fenicsx.fem.reduced.equations import Equations
from rrff_fenicsx.fem.reduced.linear_projection import LinearProjection
from rrff_fenicsx.fem.reduced.sampled_newton import SampledNewton
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.parallel.memory import available_bytes

MOST_MODES, MOST_SAMPLES = 320, 128
_MEMORY_SHARE = 0.12  # Of what is free, for each of the basis, the samples and the matrices.
_RIPE = 0.02  # The basis is worth projecting on once new solutions lie this near to it.


class Model:
    """The basis, and what is built on it. All calls are collective.

    Args:
        equations: The problem.
        goal: The relative error that reduced solutions should reach.

    Attributes:
        is_ripe: Whether new solutions have come near enough to the basis to project on it.
        has_jacobian: Whether the problem's solver holds a Jacobian that can be used.
        importance: The latest learned solutions' coordinates, relative to their scales.
    """

    def __init__(self, equations: Equations, goal: float) -> None:
        self.equations, self.goal, unknowns = equations, goal, equations.unknowns
        comm = unknowns.comm
        room = _MEMORY_SHARE * comm.allreduce(available_bytes(), MPI.MIN)
        vector = comm.allreduce(unknowns.size, MPI.MAX) * unknowns.dtype.itemsize
        inputs = comm.allreduce(sum(value.nbytes for value in equations.values), MPI.MAX)
        self._most_modes = int(np.clip(room * len(unknowns.fields) / vector, 16, MOST_MODES))
        count = 1 if equations.linear else int(np.clip(room / (vector + inputs), 8, MOST_SAMPLES))
        self.samples: deque[Sample] = deque(maxlen=count)
        self.importance: deque[np.ndarray] = deque(maxlen=MOST_RECORDS)
        self.novelties: deque[float] = deque(maxlen=3)
        self.basis = Basis(equations)
        self.starts, self.estimates = Starts(equations, self.basis), Estimates()
        self.linear = LinearProjection(equations, self.basis, room) if equations.linear else None
        self.newton: SampledNewton | None = None
        self.is_ripe = self.has_jacobian = False
        self._can_sample = can_sample(equations)
        self.jacobians = ProjectedJacobians(equations, self.basis, self.starts)

    @property
    def can_project(self) -> bool:
        return self.newton is not None or bool(self.linear and self.is_ripe and len(self.basis))

    @property
    def can_train(self) -> bool:
        ready = self.is_ripe and self.has_jacobian and len(self.basis) > 0
        return ready and self._can_sample and self.linear is None

    def reduce(self, start: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The solution of the projected equations and their Jacobian, if they have one."""
        if self.linear is not None:
            x, _, matrix = self.linear.solve(self.linear.observe(self.equations.matrix()))
            return x, matrix
        assert self.newton is not None
        # A start that is the state has no change yet, so the last scales stand in.
        scales = np.maximum(
            self.equations.unknowns.scales(start, state), self.samples[-1].scales / 10
        )
        return self.newton.solve(start, scales)

    def learn(self, x: np.ndarray, scales: np.ndarray, noise: float) -> np.ndarray:
        """Add a solution whose relative error is below ``noise``, and return its coordinates."""
        unknowns, basis = self.equations.unknowns, self.basis
        if len(basis) >= self._most_modes:
            self._compress()
        y, outside = basis.extend(x, noise * scales)
        if self.samples:
            # Against the spread of the solutions, since a mean that they share is easy to learn.
            spread = np.minimum(scales, unknowns.scales(x, self.samples[-1].x))
            self.novelties.append(float((outside / spread).max()))
        if self.novelty <= max(_RIPE, 3 * self.goal):
            self.is_ripe = True
        self.importance.append(y / scales[basis.field_of])
        self.samples.append(Sample(self.equations.values, x, scales))
        return y

    def remember(self, x: np.ndarray, scales: np.ndarray) -> None:
        """Keep an answer that is too rough for the basis. Any state can teach the cubature."""
        if self.linear is None:
            self.samples.append(Sample(self.equations.values, x, scales))

    @property
    def novelty(self) -> float:
        """How far the latest solutions lay outside the basis."""
        return sorted(self.novelties)[1] if len(self.novelties) == 3 else np.inf

    def train(self) -> None:
        """Choose the sampled cells for the present basis."""
        # More accuracy than the basis has would only take more cells.
        accuracy = max(self.goal, min(self.novelty, _RIPE), 1e-5) / 6
        equations, basis = self.equations, self.basis
        kept, pilot = self.jacobians.kept(len(basis)), self.newton
        if pilot is not None:
            pilot = SampledNewton(equations, basis, pilot.rule, accuracy)
        self.newton = None
        jacobian_at = pilot.jacobian_at if pilot else lambda _: kept
        rule = fit_rule(equations, basis, self.samples, jacobian_at, accuracy)
        self.newton = SampledNewton(equations, basis, rule, accuracy)

    def typical_sample(self) -> Sample:
        """The one nearest to the middle of the inputs and solutions. Its Jacobian serves most."""
        features = np.array([self.equations.inputs.features(s.values) for s in self.samples])
        solutions = np.array([self.basis.project(sample.x) for sample in self.samples])
        solutions /= self.samples[-1].scales[self.basis.field_of]

        def nearest() -> int:
            sides = Embedding.of(np.nan_to_num(features))(features), solutions - solutions.mean(0)
            squares = [(abs(side) ** 2).sum(axis=1) for side in sides]
            return int(np.argmin(sum(own / (own.mean() or 1) for own in squares)))

        return self.samples[on_root(self.equations.unknowns.comm, nearest)]

    def fit_predictor(self) -> None:
        self.starts.predictor.fit(1 / self.samples[-1].scales[self.basis.field_of])

    def _compress(self) -> None:
        importance = padded(self.importance, len(self.basis))
        change = self.basis.compress(importance, 3 * self._most_modes // 4)
        self.importance = deque(importance @ change, MOST_RECORDS)
        self.starts.predictor.change_basis(change)
        self.newton = None
        self.jacobians.forget_modes()
        if self.linear is not None:
            self.linear.forget_modes()

    def summary(self) -> dict[str, Any]:
        inputs = self.equations.inputs
        varied = [s.kind for s, varies in zip(inputs.sources, inputs.varied, strict=True) if varies]
        return {
            "varying": {kind: varied.count(kind) for kind in sorted(set(varied))},
            "modes": len(self.basis),
            "sampled_cells": self.newton.cells if self.newton else 0,
            "matrix_terms": len(self.linear.affine.terms) if self.linear else 0,
        }
