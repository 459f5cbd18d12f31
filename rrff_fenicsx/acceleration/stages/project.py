"""Galerkin's method for a linear problem, in the span of its earlier solutions.

See Hesthaven, Rozza and Stamm, Certified Reduced Basis Methods for Parametrized Partial
Differential Equations (2016). The estimate without assembly is a random sketch, as in Smetana, Zahm
and Patera, SIAM J. Sci. Comput. 41 (2019).
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.memory.jacobians import Inverted
from rrff_fenicsx.acceleration.stages.reduced import NOT_LEARNING, ReducedStage
from rrff_fenicsx.acceleration.stages.renewing import renew
from rrff_fenicsx.fem.reduced.linear_projection import LinearProjection

_TRANSPOSABLE = ("lu", "ilu", "bjacobi", "jacobi")  # PETSc cannot transpose every preconditioner.


class _Projecting(ReducedStage):
    must_pay = True
    host: KspHost

    @property
    def projection(self) -> LinearProjection:
        assert self.model.linear is not None
        return self.model.linear

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if not call.learns:
            return NOT_LEARNING
        ready = self.model.spans_solutions and len(self.model.basis) and self.host.kept
        return None if ready else "the basis does not span the solutions yet"


class CombineMatrices(_Projecting):
    """Solves and estimates with no assembly, where the matrix is a combination of earlier ones."""

    name = "combined matrices"
    risks_little = True

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if reason := super().why_not(call, best):
            return reason
        if self.host.matrix_is_used:
            return "the program uses the assembled matrix"
        if call.tolerance and self.projection.sketch is None and not self.projection.awaits_sketch:
            return "there is no estimate without assembly"
        known = self.projection.affine.factors(self.equations) is not None
        return None if known else "the matrix is no proven combination of earlier ones"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        projection = self.projection
        factors = projection.affine.factors(self.equations)
        assert factors is not None
        matrix = projection.combined(factors)
        x, y = projection.solve(self.equations, matrix)
        x, estimate = self.host.as_start(x, call.state), np.inf
        if call.tolerance is not None and projection.sketch is not None:
            errors = projection.corrections(factors, y, matrix)
            estimate = np.nan_to_num(
                (errors / self.fields.scales(x, call.reference)).max(), nan=np.inf
            )
        return Candidate(
            x, self.name, self.calibrated(call, "sketched", estimate), estimate, "sketched"
        )

    def learn(self, outcome: Outcome) -> None:
        call, host = outcome.call, self.host
        if call.learns and outcome.answer.kind is None and self.model.spans_solutions:
            wanted = call.tolerance is not None and self.projection.awaits_sketch
            if wanted and not host.has_present_factors:  # The sketch is of one matrix's inverse.
                renew(host, self.policy, outcome.answer.x)
            self.observe(sketches=call.tolerance is not None and host.has_present_factors)
            if self.projection.sketch is not None:
                self.projection.catch_up()  # Or the next attempt would seem to cost that.

    def observe(self, *, sketches: bool) -> None:
        """Learn from the present matrix."""
        host, projection = self.host, self.projection
        factors = projection.observe(self.equations, host.matrix())
        if factors is None or not (sketches and projection.awaits_sketch):
            return
        solve = None
        if self.fields.is_hermitian(host.matrix()):
            solve = host.substitute
        elif host.kept == "private" or host.ksp.getPC().getType() in _TRANSPOSABLE:
            solve = partial(host.substitute, transposed=True)
        projection.take_sketch(factors, self.equations.values, solve)


class ProjectMatrix(_Projecting):
    """Assembles the matrix and projects it, which saves at most the factorisation."""

    name = "projected matrix"

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if best is not None and best.kind == "sketched":
            return "there is a reduced solution already"
        return super().why_not(call, best)

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        projection, basis, assembled = self.projection, self.model.basis, self.host.matrix()
        factors = projection.observe(self.equations, assembled)
        if factors is None:
            matrix = basis.project_matrix(assembled, len(basis))
        else:
            matrix = projection.combined(factors)
        x = self.host.as_start(projection.solve(self.equations, matrix)[0], call.state)
        if call.tolerance is None or projection.awaits_sketch:
            return Candidate(x, self.name)
        inverted = Inverted.of(matrix)
        self.model.jacobians.recent.append((self.features(), inverted))
        return self.examined(call, x, "reduced", inverted)
