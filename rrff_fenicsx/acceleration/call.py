"""What the driver tells its stages, and what they and it return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rrff_fenicsx.fem.solving.report import SolveReport


@dataclass(frozen=True)
class Call:
    """One request for a solution.

    Attributes:
        state: What the unknowns held before it.
        reference: What its change is measured from: the state, or on a path the last answer.
        tolerance: None if the answer must have the solver's own accuracy.
        continues: Whether the state is the last answer.
        on_path: Whether the answers follow from each other, as time steps do.
        learns: Whether a reduced model of earlier solutions is kept for it, and may be used.
        familiar: Whether no input of the matrix may have switched a stiff term off.
        audits: Whether a reduced answer is to be checked against a far more accurate one.
    """

    state: np.ndarray
    reference: np.ndarray
    tolerance: float | None
    continues: bool = False
    on_path: bool = False
    learns: bool = False
    familiar: bool = False
    audits: bool = False


class Guide(NamedTuple):
    """How the present Jacobian differs from the kept one, within the span of the basis.

    Attributes:
        softening: How much softer it is in the mean.
        update: Maps a residual to what it would add to a solve with the kept one.
    """

    softening: float = 1.0
    update: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True)
class Candidate:
    """A stage's proposal: an answer, or a start for the stages after it.

    Attributes:
        x: The values, with the Dirichlet ones where those are known.
        method: The name of the stage.
        error: The estimated relative error. It is 0 at the solver's own accuracy.
        estimate: That error before its calibration, if it has one.
        kind: Which calibration it has: ``"predicted"``, ``"reduced"`` or ``"sketched"``.
        residual, correction: At ``x``, if they were computed.
        guide: For steps from ``x``.
        noise_gain: How much it amplifies the errors of earlier answers.
        iterations: The Jacobians that it took, or the iterations of the user's Krylov method.
        spared: If those were the solver's own steps, how many more it would surely have taken.
    """

    x: np.ndarray
    method: str
    error: float = np.inf
    estimate: float = np.inf
    kind: str | None = None
    residual: np.ndarray | None = None
    correction: np.ndarray | None = None
    guide: Guide | None = None
    noise_gain: float = 0.0
    iterations: int = 0
    spared: int = 0

    def meets(self, tolerance: float | None) -> bool:
        return self.error <= (tolerance or 0.0)


@dataclass(frozen=True)
class Outcome:
    """A finished call, for the stages to learn from.

    Attributes:
        answer: What the program was given.
        proposals: All that the stages proposed, in order.
        scales: What each component's error is relative to.
    """

    call: Call
    answer: Candidate
    proposals: list[Candidate]
    scales: np.ndarray


@dataclass(frozen=True)
class StageReport(SolveReport):
    """A ``SolveReport`` with the kind of answer.

    Its ``iterations`` are the Jacobians that a nonlinear call took, or the iterations of a linear
    problem's own solver. Its ``residual_norm`` is NaN if the answer's residual was not computed.

    Attributes:
        stage: ``"exact"`` is an answer of the solver's own accuracy, ``"predicted"`` is RRFF's,
            and ``"reduced"`` is any other.
        error: The estimated relative error of the worst component. It is 0 for an exact answer,
            and infinite if the solver did not converge.
    """

    stage: Literal["predicted", "reduced", "exact"] = "exact"
    error: float = 0.0

    @classmethod
    def of_solver(cls, report: SolveReport) -> StageReport:
        return cls(**vars(report), error=0.0 if report.converged else np.inf)
