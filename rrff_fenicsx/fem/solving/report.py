"""The outcome of a solve."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolveReport:
    """What a solve cost and how well it ended. It is the same on every rank.

    Attributes:
        iterations: Krylov or Newton iterations, with those of a warm attempt that failed.
        residual_norm: The Euclidean norm of ``b - A x`` or ``F(x)``, without a preconditioner.
        converged: Whether the target was met.
        seconds: Wall time, with assembly and any Galerkin correction.
        fell_back: Whether the guess failed, so that the result comes from a cold start.
    """

    iterations: int
    residual_norm: float
    converged: bool
    seconds: float = 0.0
    fell_back: bool = False
