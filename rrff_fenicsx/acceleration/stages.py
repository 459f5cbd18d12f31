"""One call of an accelerator: predict, reduce, estimate, refine, and else the user's solver."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Literal

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.call import Call
from rrff_fenicsx.acceleration.estimates import Claim, Kind
from rrff_fenicsx.acceleration.ledger import Ledger
from rrff_fenicsx.acceleration.model import Model
from rrff_fenicsx.acceleration.refining import SHARPER, Refiner
from rrff_fenicsx.acceleration.upkeep import Upkeep
from rrff_fenicsx.fem.reduced.equations import Equations
from rrff_fenicsx.fem.reduced.lagging import lagging_jacobian
from rrff_fenicsx.fem.solving.attempts import solve_with_fallback
from rrff_fenicsx.fem.solving.report import SolveReport

ColdSolve = Callable[[], Any] | None
_POOR, _NEAR_MISS, _GROSS_MISS = 0.1, 4, 10


@dataclass(frozen=True)
class StageReport(SolveReport):
    """A ``SolveReport`` with the stage that answered.

    Attributes:
        stage: ``"exact"`` is the user's own solver. The others take no ``iterations`` of it, and
            their ``residual_norm`` is NaN if nothing was assembled.
        error: The estimated relative error of the worst field. It is 0 for the solver's own
            answer, and infinite if that did not converge.
    """

    stage: Literal["predicted", "reduced", "exact"] = "exact"
    error: float = 0.0

    @classmethod
    def of_solver(cls, report: SolveReport) -> StageReport:
        return cls(**vars(report), error=0.0 if report.converged else np.inf)


class Stages:
    """Collective.

    Attributes:
        model: What has been learned.
    """

    def __init__(self, equations: Equations, tolerance: float | None, ledger: Ledger) -> None:
        self._equations, self._system = equations, equations.system
        self._unknowns, self._tolerance, self._ledger = equations.unknowns, tolerance, ledger
        rtol = self._system.solver.getTolerances()[0]
        # Without a tolerance, the aim is to leave the solver little or nothing to do.
        finest = float(np.clip(rtol / 10, 1e-12, 1e-6))
        self.model = Model(equations, tolerance or (finest if equations.linear else 1e-3))
        self.upkeep = Upkeep(self.model, ledger)
        self._refiner = Refiner(equations, ledger, finest)
        self._coin = np.random.default_rng(0)

    def answer(self, began: float, cold_solve: ColdSolve) -> StageReport:
        """Leave an answer in the unknowns."""
        equations, ledger = self._equations, self._ledger
        equations.values = equations.inputs.read()
        call = Call(self._tolerance, self.model.estimates, self._system.state())
        learns = self._tolerance is not None or not self._system.why_guess_is_ignored()
        try:
            if learns and ledger.everything.usual and self.model.samples:
                with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                    self._guess(call)
            report = self._accept(call) or self._finish(call, cold_solve)
        except BaseException as error:
            if not isinstance(error, PETSc.Error):  # The solver's own failure stays to be seen.
                self._restore_locally(call.state)
            raise
        if learns := learns and report.converged:
            self._learn(call, report)
        missed = learns and (call.missed or (report.stage == "exact" and not call.passes))
        self.upkeep.close_call(began, call.solver_alone, projected=call.projected, missed=missed)
        return report

    def _guess(self, call: Call) -> None:
        """Run the stages that need no full step, until one passes."""
        model, ledger = self.model, self._ledger
        call.projected = model.has_jacobian and model.can_project and ledger.projecting.is_open
        if call.projected and self._combine_matrices(call):
            return
        direct = self._equations.linear and self._system.why_guess_is_ignored()
        if direct and not model.is_ripe:
            return
        call.start, call.x = model.starts.best(call.state)
        if self._equations.linear and not call.projected:
            # From a poor start, steps with another matrix's factors cannot beat one linear solve.
            call.needs_solver = not model.starts.typical_error(call.start) <= _POOR
        if not model.has_jacobian:
            return
        began, predicts = ledger.now(), call.start == "predicted" and self._trusts_prediction()
        if predicts:
            call.reduced = model.jacobians.compare_nearest()
            self._check(call, "predicted")
        # After a near miss, one step from the residual at hand costs less than a reduced solve.
        near = call.reduced is not None and call.claims[-1].estimate <= _NEAR_MISS * model.goal
        if call.projected and not (call.passes or (near and ledger.refining.is_open)):
            self._reduce(call)
        if predicts or call.projected:
            ledger.predicting.settle(ledger.now() - began, used=predicts)

    def _reduce(self, call: Call) -> None:
        assert call.x is not None
        solution = self.model.reduce(call.x, call.state)
        if solution is not None and self._system.is_finite(solution[0]):
            call.x, call.refinement = solution[0], None
            # From here one new Jacobian finishes sooner than many steps with an old one.
            call.needs_solver = self._tolerance is None
            if not call.needs_solver:
                call.reduced = self.model.jacobians.compare(solution[1])
                self._check(call, "reduced")

    def _combine_matrices(self, call: Call) -> bool:
        """Solve and estimate with no assembly, if the matrix is a combination of earlier ones."""
        linear = self.model.linear
        if linear is None or (factors := linear.affine.factors()) is None:
            return False
        if self._tolerance is not None and linear.sketch is None and not linear.awaits_sketch:
            return False
        call.x, y, matrix = linear.solve(factors)
        if self._tolerance is not None and linear.sketch is not None:
            errors = linear.corrections(factors, y, matrix)
            estimate = (errors / self._unknowns.scales(call.x, call.state)).max()
            call.claims.append(Claim("sketched", call.x, estimate if estimate < np.inf else np.inf))
        call.needs_solver = True  # Refining would assemble, and would teach the basis too little.
        return True

    def _trusts_prediction(self) -> bool:
        starts, option = self.model.starts, self._ledger.predicting
        return (
            self._tolerance is not None
            and starts.typical_error("predicted") <= self._tolerance
            and starts.is_familiar
            and (option.is_open or not option.usual)
        )

    def _check(self, call: Call, kind: Kind) -> None:
        refinement = call.examine(self._equations)
        call.claims.append(Claim(kind, refinement.x, refinement.estimate))

    def _accept(self, call: Call) -> StageReport | None:
        """Publish the last claim if it passes, and is not picked to be checked by the solver."""
        if not call.passes:
            return None
        claim, ledger, estimates = call.claims[-1], self._ledger, self.model.estimates
        audit = ledger.auditing.balance >= ledger.refining.usual and self._coin.random() < 0.5
        if audit or not estimates.is_calibrated(claim.kind) or self._awaits_sketch:
            ledger.auditing.balance = min(ledger.auditing.balance, 0)
            call.needs_solver = True
            return None
        call.x = self._equations.as_solver_would_leave(claim.x, call.state)
        self._system.x.setArray(call.x)
        self._system.set_state(call.x)
        # Users ask the solver itself how its last solve ended. 2 is success for a KSP and a SNES.
        self._system.solver.setConvergedReason(2)
        self._system.solver.setIterationNumber(0)
        return StageReport(
            iterations=0,
            residual_norm=np.nan if call.refinement is None else call.refinement.residual_norm,
            converged=True,
            stage="predicted" if claim.kind == "predicted" else "reduced",
            error=float(estimates.error(claim)),
        )

    @property
    def _awaits_sketch(self) -> bool:
        return self.model.linear is not None and self.model.linear.awaits_sketch

    def _finish(self, call: Call, cold_solve: ColdSolve) -> StageReport:
        """By steps with the kept Jacobian if they get there soon, and else by the solver."""
        ledger = self._ledger
        began, report = ledger.now(), None
        ready = call.x is not None and self.model.has_jacobian
        if refines := ready and not call.needs_solver and ledger.refining.is_open:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                self._refiner.refine(call, began, sharpen=self._wants_mode(call))
            report = self._accept(call)
        report = report or self._solve_exactly(call, cold_solve)
        ledger.refining.settle(ledger.now() - began - call.sharpening, used=refines)
        ledger.learning.balance -= call.sharpening
        return report

    def _wants_mode(self, call: Call) -> bool:
        """Not while new solutions lie as near to the basis as a refined answer would to them."""
        goal = self.model.goal
        far = not call.claims or call.claims[-1].estimate > _GROSS_MISS * goal
        return (far or self.model.novelty > goal / SHARPER) and self.upkeep.affords_learning

    def _solve_exactly(self, call: Call, cold_solve: ColdSolve) -> StageReport:
        equations, system, ledger = self._equations, self._system, self._ledger
        start = call.x
        if start is not None and not system.is_finite(start):
            start = None
        reuses = equations.linear and equations.kept_is_present
        helped = start is not None and not system.why_guess_is_ignored()
        lags = helped and not equations.linear and system.solver.getType() == "newtonls"
        if start is None and self.model.samples and cold_solve:
            start = call.state
        began, before = ledger.now(), equations.kept.stateGet()
        if equations.linear:
            equations.assemble_for_solver()
        had_jacobian, self.model.has_jacobian = self.model.has_jacobian, False
        with lagging_jacobian(system.solver) if lags else nullcontext():
            report = solve_with_fallback(
                system, start, cold_solve, state=call.state, assembled=equations.linear
            )
        renewed = equations.kept.stateGet() != before
        self.model.has_jacobian = report.converged and (had_jacobian or renewed)
        if not (helped or reuses):
            call.solver_alone = ledger.now() - began
        call.x = system.state()
        return StageReport.of_solver(report)

    def _learn(self, call: Call, report: StageReport) -> None:
        model, ledger, x = self.model, self._ledger, call.x
        assert x is not None
        scales, exact, y = self._unknowns.scales(x, call.state), report.stage == "exact", None
        if not np.isfinite(scales).all():
            return
        sharp = not exact and call.claims[-1].kind == "refined"
        sharp = sharp and report.error <= model.goal / SHARPER
        if exact and not model.has_jacobian:  # The solver had nothing to do, as after cold_solve.
            self._equations.keep_jacobian(x)
            model.has_jacobian = True
        if exact or sharp:
            began = ledger.now()
            claims = [claim for claim in call.claims if exact or claim.kind != "refined"]
            outcomes = [(claim, self._unknowns.relative(claim.x - x, scales)) for claim in claims]
            model.estimates.observe(outcomes, model.goal / (1000 if exact else SHARPER))
            # Tiny parts count too: they can be stiff, and Galerkin's method locks without them.
            y = model.learn(x, scales, model.goal / (1000 if exact else 300))
            if exact and model.linear and model.is_ripe and self._equations.kept_is_present:
                model.linear.learn_kept_matrix(sketched=self._tolerance is not None)
            if sharp:
                ledger.learning.balance -= ledger.now() - began
        elif report.stage == "reduced":
            model.remember(x, scales)
            if (claim := call.claims[0]).kind == "predicted":
                error = self._unknowns.relative(claim.x - x, scales)
                model.estimates.observe([(claim, error + report.error)], model.goal / 1000)
        model.starts.judge(x, scales, report.error, y, teach=report.stage != "predicted")

    def _restore_locally(self, state: np.ndarray) -> None:
        """Without communicating, since an interrupt may have reached one rank alone."""
        for u, block in zip(self._unknowns.functions, self._unknowns.blocks, strict=True):
            u.x.array[: block.stop - block.start] = state[block]
