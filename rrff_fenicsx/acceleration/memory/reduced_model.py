"""The span of earlier solutions and what is built on it, within a fixed amount of memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.memory.calibration import Calibration
from rrff_fenicsx.acceleration.memory.jacobians import ProjectedJacobians
from rrff_fenicsx.acceleration.memory.predictor import MOST_RECORDS, Embedding, Predictor, padded
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.fem.forms.equations import Equations
from rrff_fenicsx.fem.forms.inputs import Inputs, Source, Values
from rrff_fenicsx.fem.reduced.cubature import Rule, Sample
from rrff_fenicsx.fem.reduced.linear_projection import LinearProjection
from rrff_fenicsx.fem.solving.basis import Basis
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.parallel.memory import available_bytes

SUMMARY_KEYS = "modes", "sampled_cells", "matrix_terms"
_FEWEST_MODES, _FEWEST_SAMPLES = 16, 8


class ReducedModel:
    """All calls are collective.

    Args:
        equations: Only for the sizes of its unknowns and inputs.
        goal: The relative error that reduced solutions should reach.

    Attributes:
        spans_solutions: Whether new solutions have come near enough to the basis to project on it.
        importance: The latest learned solutions' coordinates, relative to their scales.
        rule: The sampled cells of a nonlinear problem, and their weights.
    """

    def __init__(self, equations: Equations, goal: float) -> None:
        self.goal, fields, linear = goal, equations.fields, equations.forms.linear
        comm = fields.comm
        room = T.memory_share * comm.allreduce(available_bytes(), MPI.MIN)
        vector = comm.allreduce(fields.size, MPI.MAX) * fields.dtype.itemsize
        inputs = comm.allreduce(sum(value.nbytes for value in equations.values), MPI.MAX)
        modes, samples = room * len(fields.fields) / vector, room / (vector + inputs)
        self._most_modes = int(np.clip(modes, _FEWEST_MODES, T.most_modes))
        count = 1 if linear else int(np.clip(samples, _FEWEST_SAMPLES, T.most_samples))
        self.samples: deque[Sample] = deque(maxlen=count)
        self.importance: deque[np.ndarray] = deque(maxlen=MOST_RECORDS)
        self.novelties: deque[float] = deque(maxlen=3)
        self.basis, self.predictor = Basis(fields), Predictor(comm)
        self.calibration, self.jacobians = Calibration(), ProjectedJacobians(self.basis)
        self.linear = LinearProjection(self.basis, room) if linear else None
        self.rule: Rule | None = None
        self.spans_solutions = False
        self._least: dict[int, np.ndarray] = {}

    @property
    def novelty(self) -> float:
        """How far the latest solutions lay outside the basis."""
        return sorted(self.novelties)[1] if len(self.novelties) == 3 else np.inf

    @property
    def is_promising(self) -> bool:
        """Whether it is young, or on its way to answers that need no assembly."""
        affine = self.linear is not None and bool(self.linear.awaits_sketch or self.linear.sketch)
        return affine or len(self.importance) < T.young_samples

    def learn(
        self, sample: Sample, jacobian: PETSc.Mat, solve: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Add an accurate solution. ``solve`` inverts ``jacobian``, which may be an old one."""
        basis, fields = self.basis, self.basis.fields
        if len(basis) >= self._most_modes:
            self._compress()
            basis.add_supremizers(range(len(basis)), jacobian, solve)
        before = len(basis)
        y, outside = basis.extend(sample.x, T.negligible * self.goal * sample.scales)
        basis.add_supremizers(range(before, len(basis)), jacobian, solve)
        if self.samples:
            # Against the spread of the solutions, since a mean that they share is easy to learn.
            spread = fields.field_scales(fields.scales(sample.x, self.samples[-1].x))
            self.novelties.append(float((outside / np.minimum(sample.scales, spread)).max()))
        self.spans_solutions |= self.novelty <= max(T.near_basis, 3 * self.goal)
        self.importance.append(y / sample.scales[basis.field_of[: len(y)]])
        self.samples.append(sample)

    def is_familiar(self, inputs: Inputs, values: Values, kept: Values | None) -> bool:
        """Whether no input of the matrix lies far below all earlier sizes, or its ``kept`` one.

        Such an input may have switched off a stiff term, whose old factors would hide the error.
        """
        softer = False
        for i, (source, value) in enumerate(inputs.of_role(values, "matrix")):
            if i in self._least and source.kind != "geometry":
                softer |= bool((abs(value) < T.softer * self._least[i]).any())
        for source, now, before in zip(inputs.sources, values, kept or values, strict=True):
            softer |= "matrix" in source.roles and _is_switched_off(source, now, before)
        return not self.basis.fields.comm.allreduce(softer, MPI.LOR)

    def note_inputs(self, inputs: Inputs, values: Values) -> None:
        """Entries that have been negative are no stiffnesses, and have no least size."""
        for i, (source, value) in enumerate(inputs.of_role(values, "matrix")):
            if source.kind != "geometry":
                size = abs(value) if source.kind == "constant" else np.maximum(value.real, 0)
                self._least[i] = np.minimum(self._least.get(i, size), size)

    def typical_sample(self, inputs: Inputs) -> Sample:
        """The one nearest to the middle of the inputs and solutions. Its Jacobian serves most."""
        features = np.array([inputs.features(sample.values) for sample in self.samples])
        solutions = np.array([self.basis.project(sample.x) for sample in self.samples])
        solutions /= self.samples[-1].scales[self.basis.field_of]

        def nearest() -> int:
            sides = Embedding.of(np.nan_to_num(features))(features), solutions - solutions.mean(0)
            squares = [(abs(side) ** 2).sum(axis=1) for side in sides]
            return int(np.argmin(sum(own / (own.mean() or 1) for own in squares)))

        return self.samples[on_root(self.basis.fields.comm, nearest)]

    def summary(self) -> dict[str, int]:
        cells = self.rule.total if self.rule else 0
        terms = len(self.linear.affine.terms) if self.linear else 0
        return dict(zip(SUMMARY_KEYS, (len(self.basis), cells, terms), strict=True))

    def _compress(self) -> None:
        importance = padded(self.importance, len(self.basis))
        change = self.basis.compress(importance, 3 * self._most_modes // 4)
        self.importance = deque(importance @ change, MOST_RECORDS)
        self.predictor.change_basis(change)
        self.rule = None
        self.jacobians.forget_modes()
        if self.linear is not None:
            self.linear.forget_modes()


def _is_switched_off(source: Source, now: np.ndarray, before: np.ndarray) -> bool:
    """A field that changes sign is no stiffness, and the tails of a bump do not count."""
    if source.kind == "geometry" or now is before:
        return False
    vanished = abs(now) < T.switched_off * abs(before)
    if source.kind == "function":
        vanished &= (now.real >= 0).all() & (before.real >= 0).all()
        vanished &= before.real >= T.softer * before.real.max(initial=0)
    return bool(vanished.any())
