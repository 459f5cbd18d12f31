"""All that is kept from one call to the next."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.acceleration.memory.factors import Factors
from rrff_fenicsx.acceleration.memory.history import History
from rrff_fenicsx.acceleration.memory.reduced_model import ReducedModel
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.forms.stored_matrices import StoredMatrices
from rrff_fenicsx.fem.solving.fields import Fields


class LastAnswer(NamedTuple):
    """With its residual and its inputs, where those are known."""

    x: np.ndarray
    error: float
    residual: np.ndarray | None
    values: Values | None
    continued: bool


@dataclass
class Findings:
    """What the problem or the program has shown of itself. Each rules some methods out."""

    several_solutions: bool = False
    has_switches: bool = False
    takes_differences: bool = False
    false_alarms: int = 0

    @property
    def need_exact_answers(self) -> bool:
        return self.several_solutions or self.has_switches or self.takes_differences


class Memory:
    """Of one problem, or of problems that are built again with other values.

    Attributes:
        steps: The lengths of the latest steps from one answer to the next.
        krylov_answers: How many calls in a row GMRES with incomplete factors has answered.
        is_learning: Whether the last call that was watched suited a reduced model.
        model: None until calls have been seen that do not follow a path.
    """

    def __init__(self, fields: Fields) -> None:
        self.fields, self.history, self.findings = fields, History(fields), Findings()
        self.factors, self.matrices = Factors(fields, self.history), StoredMatrices(fields.comm)
        self.last: LastAnswer | None = None
        self.steps: deque[float] = deque(maxlen=6)
        self.krylov_answers, self.is_learning = 0, False
        self.model: ReducedModel | None = None

    @property
    def has_promising_model(self) -> bool:
        return self.is_learning and self.model is not None and self.model.is_promising

    @property
    def has_sketch(self) -> bool:
        linear = self.model.linear if self.is_learning and self.model else None
        return linear is not None and linear.sketch is not None

    @property
    def has_good_start(self) -> bool:
        """Whether the next call can expect one: by extrapolation, or from sampled cells."""
        return self.history.miss <= THRESHOLDS.promising or bool(self.model and self.model.rule)
