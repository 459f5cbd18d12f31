"""GMRES with incomplete factors of the present matrix, down to a direct solver's rounding.

A short time step makes a matrix nearly a mass matrix. ILU(0) then gains about a digit a step, and
costs a thirtieth of complete factors. See Saad, Iterative Methods for Sparse Linear Systems (2003).
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.memory.factorisation import lasting, private_prefix
from rrff_fenicsx.acceleration.memory.factors import is_regular
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.iterate import Iterate
from rrff_fenicsx.acceleration.stages.stage import Stage
from rrff_fenicsx.acceleration.stages.warm_krylov import WarmKrylov
from rrff_fenicsx.fem.solving.fields import EPS, Fields

_Reason = PETSc.KSP.ConvergedReason
_RATE_OVER = 4  # Steps. The first few gain much even where the later ones stall.
_LEAST_REDUCTION = 100 * EPS  # One run of GMRES gains no more.
_RUNS = 3  # The later ones are for that, and for components far smaller than the rest.
_KNOWN_TO = 1e-7  # The accuracy with which a known solution is sought.


class IncompleteFactors(Stage):
    """Where it converges slowly it gives up within a few steps, and waits longer each time."""

    name = "incomplete factors"
    host: KspHost

    def __init__(self, host: Host, policy: Policy) -> None:
        super().__init__(host, policy)
        self._gmres: _Gmres | None = None
        self._is_regular, self._pause, self._next_call = False, 0, 0

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        host = self.host
        if best is not None and best.kind is not None:
            return "a reduced solution needs few steps"
        if self.policy.calls < self._next_call:
            return "it converged too slowly"
        if host.has_near_factors:
            return "complete factors go on serving"
        if self.policy.is_quicker(Iterate.name, self.name, at_first=call.tolerance is not None):
            return "old complete factors have been quicker"
        if self.policy.is_quicker(WarmKrylov.name, self.name, at_first=False):
            return "the solver's Krylov method has been quicker"
        return None if self._most_steps() >= T.fewest_krylov_steps else "it would take too long"

    def _most_steps(self) -> float:
        """Zero for a matrix that takes no private factors."""
        forecast = self.memory.factors.forecast(self.host.matrix())
        seconds = min(forecast.factorisation, self.policy.plain_seconds)
        return T.incomplete_share * seconds / forecast.krylov_step

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        answer = self._solve(best.x if best else self.host.as_start(call.state, call.state))
        self.memory.krylov_answers = self.memory.krylov_answers + 1 if answer else 0
        self._pause = 0 if answer else T.incomplete_backoff * (self._pause + 1)
        self._next_call = self.policy.calls + self._pause
        return answer

    def _solve(self, x: np.ndarray) -> Candidate | None:
        host, fields, matrix = self.host, self.fields, self.host.matrix()
        gmres = self._gmres = self._gmres or _Gmres(fields)
        if not gmres.take(matrix, steps := self._most_steps()):
            return None
        residual = host.residual(x)
        for run in range(_RUNS):
            sizes = fields.scales(x, fields.zeros())
            x = x - gmres.solve(residual, EPS * (sizes.min() if run else sizes.max()))
            if not np.isfinite(fields.norm(x)):
                return None
            residual = host.residual(x)
            hears_all = run or sizes.max() <= T.like_sizes * sizes.min()
            if hears_all and gmres.reached and host.passes_test(x, residual, x, 0.0):
                break
        else:
            return None
        if not self._is_regular:
            gmres.take(matrix, steps)
            self._is_regular = is_regular(fields, matrix, lambda b: gmres.solve(b, _KNOWN_TO))
        return Candidate(x, self.name, 0.0, residual=residual) if self._is_regular else None


class _Gmres:
    """It is preconditioned from the left, so its norm is nearly that of the error. Collective.

    Attributes:
        reached: Whether the last solve met its target, and not only the limit of one run.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._ksp = fields, PETSc.KSP().create(lasting(fields.comm))
        self._ksp.setOptionsPrefix(private_prefix())
        self._ksp.setType("gmres")
        self._ksp.getPC().setType("ilu" if fields.comm.size == 1 else "asm")
        self._progress, self.reached = _Progress(), False
        self._ksp.setConvergenceTest(self._progress)

    def take(self, matrix: PETSc.Mat, steps: float) -> bool:
        """Allow so many steps with this matrix. False if its diagonal has a gap."""
        self._ksp.setOperators(matrix)
        self._progress.steps_left = steps
        return self._fields.comm.allreduce(bool(matrix.getDiagonal().array_r.all()), MPI.LAND)

    def solve(self, b: np.ndarray, target: float) -> np.ndarray:
        """NaN if the steps would not be enough."""
        fields, progress = self._fields, self._progress
        progress.target, progress.norms = target, []
        fields.given.setArray(b)
        self._ksp.solve(fields.given, fields.result)
        progress.steps_left -= self._ksp.getIterationNumber()
        self.reached = bool(progress.norms) and progress.norms[-1] <= target
        return fields.result.array_r * (1 if self._ksp.getConvergedReason() > 0 else np.nan)


class _Progress:
    """A convergence test that gives up once its rate shows that the steps will not be enough."""

    target = steps_left = 0.0
    norms: list[float]

    def __call__(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        self.norms[step:] = [norm]
        if norm <= max(self.target, _LEAST_REDUCTION * self.norms[0]):
            return _Reason.CONVERGED_ATOL
        if step <= _RATE_OVER:
            return _Reason.ITERATING
        rate = (norm / self.norms[step - _RATE_OVER]) ** (1 / _RATE_OVER)
        in_reach = rate < 1 and norm * rate ** max(self.steps_left - step, 0) <= self.target
        return _Reason.ITERATING if in_reach else _Reason.DIVERGED_DTOL
