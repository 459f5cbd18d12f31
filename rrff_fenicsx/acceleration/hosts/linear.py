"""A KSP whose matrix and right-hand side the program assembles, and a ``LinearProblem``."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.policy.costs import Costs
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.fem.compat_forms import flat, signature
from rrff_fenicsx.fem.forms.equations import Forms
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.solving.attempts import solve_from
from rrff_fenicsx.fem.solving.krylov import why_ksp_ignores_guess
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.systems import System

_Reason = PETSc.KSP.ConvergedReason


class KspHost(Host):
    """``A x = b``."""

    title, linear = "KSP", True
    _attached: tuple[str, ...] = ("b",)

    def __init__(self, costs: Costs) -> None:
        super().__init__(costs)
        self._version: tuple[int, int] | None = None
        # A matrix's product with a fixed random vector stands for all its entries.
        self._probe = self._image = self._kept_image = np.zeros(0)
        self._own_matrix: PETSc.Mat | None = None
        self._is_near: bool | None = None
        self._slack, self._verified, self._changed_at = 1.0, -1, 0

    @classmethod
    def identify(cls, owner: Any, *arguments: Any) -> tuple[MPI.Comm, Hashable]:
        return owner.comm.tompi4py(), (arguments[1].size, owner.getType(), owner.getPC().getType())

    def _take(self, owner: Any, *arguments: Any) -> None:
        self.ksp, (self.b, self.x), self._is_read = owner, arguments, False

    def _last_arguments(self) -> tuple | None:
        return None

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return T.direct_accuracy if self.package else max(self.ksp.rtol, T.direct_accuracy)

    def why_plain(self) -> str | None:
        ksp = self.ksp
        if not ksp.getType() or not ksp.getPC().getType():
            return "its type is not set"
        if not self.b or not self.x or self.b == self.x or self.b.getSizes() != self.x.getSizes():
            return "it solves in place, or by least squares"
        if ksp.getMonitor() or ksp.getConvergenceTest() or ksp.getComputeSingularValues():
            return "the program watches its iterations"
        if self.operator.getType() in ("python", "shell") or ksp.getType() in ("python", "lsqr"):
            return "its operator or its method is the program's own"
        if self.package is None and why_ksp_ignores_guess(ksp):
            return "it takes a fixed number of steps, or solves in a way of its own"
        return super().why_plain()

    def matrix(self) -> PETSc.Mat:
        """The present ``A``."""
        matrix = self.operator
        if not self._is_read:
            self._is_read, self._is_near, version = True, None, (matrix.id, matrix.stateGet())
            if self.comm.allreduce(version != self._version, MPI.LOR):
                before, self._version, self._verified = self._image, version, -1
                if len(self._probe) != self.fields.size:
                    self._probe = self.fields.random(np.random.default_rng(self.comm.rank))
                self._image = self.fields.times(matrix, self._probe)
                self._changed_at = self._changed_at if self._is_equal(before) else self._calls
            self.matrix_repeats = self._calls - self._changed_at
        return matrix

    def _is_equal(self, image: np.ndarray) -> bool:
        equal = image is self._image or np.array_equal(image, self._image)
        return bool(self.comm.allreduce(equal, MPI.LAND))

    @property
    def assembled_vector(self) -> PETSc.Vec:
        return self.b

    def load(self) -> np.ndarray:
        return self.b.array_r

    @property
    def has_present_factors(self) -> bool:
        self.matrix()
        return self.kept is not None and self._is_equal(self._kept_image)

    @property
    def drift(self) -> float:
        """How much the matrix differs from any multiple of the kept one, relative to itself."""
        self.matrix()
        if self.kept is None:
            return 1.0
        now, kept = self._image, self._kept_image
        overlap = abs(self.fields.sum(np.array([np.vdot(now, kept)]))[0])
        cosine = overlap / self.fields.norm(now) / self.fields.norm(kept)
        return float(np.sqrt(abs(1 - cosine**2)))

    @property
    def has_near_factors(self) -> bool:
        """Whether exact factors are kept of a matrix that hardly differs in any row."""
        matrix = self.matrix()
        if self._is_near is None:
            near = self.has_exact_factors and matrix.getType() != "nest"
            if near:
                sizes = np.maximum(abs(matrix.getDiagonal().array_r), abs(self._image))
                near = bool((abs(self._image - self._kept_image) <= T.slight_drift * sizes).all())
            self._is_near = self.comm.allreduce(near, MPI.LAND)
        return self._is_near

    @property
    def has_exact_factors(self) -> bool:
        """Whether the kept factors solve with their own matrix exactly."""
        return self.kept == "private" or (self.kept == "own" and self.package is not None)

    @property
    def kept_matrix(self) -> PETSc.Mat:
        own = self.kept == "own" and self._own_matrix
        return self._own_matrix if own else super().kept_matrix

    def residual(self, x: np.ndarray) -> np.ndarray:
        matrix, load = self.matrix(), self.load()
        with self.costs.timing("residual"):
            return self.fields.times(matrix, x) - load

    def first_norm(self, state: np.ndarray, x: np.ndarray) -> float:
        return self.fields.norm(self.residual(self.as_start(state, state)))

    def passes_test(
        self, x: np.ndarray, residual: np.ndarray, state: np.ndarray, correction: float
    ) -> bool:
        norm = self.fields.norm
        loose = self.package is None and norm(residual) <= self.ksp.rtol * norm(self.load())
        roundings = self._slack * T.roundings  # As many as the user's direct solver leaves.
        return loose or self.fields.is_at_rounding(self.matrix(), x, residual, roundings)

    def solve_by_factors(self) -> tuple[np.ndarray, bool]:
        """With present factors. The flag says whether the answer is as good as a direct one."""
        x = self.as_start(self.substitute(self.load()), self.fields.zeros())
        if self._verified != self.renewals:
            if not self.passes_test(x, self.residual(x), x, 0.0):
                return x, False
            self._verified = self.renewals
        return x, bool(np.isfinite(self.fields.norm(x)))

    def _assemble(self, x: np.ndarray) -> None:
        self.matrix()

    def renew(self, x: np.ndarray, *, privately: bool, for_long: bool = False) -> None:
        self.matrix()
        super().renew(x, privately=privately, for_long=for_long)
        self._note_kept()

    def _note_kept(self) -> None:
        self._kept_image, self._own_matrix, self._is_near = self._image, None, None
        if self.kept == "own" and self.memory.model is not None and self.package is not None:
            self._own_matrix = self.operator.duplicate(copy=True)

    @contextmanager
    def keeping_private_factors(self) -> Iterator[None]:
        image = self._kept_image
        with super().keeping_private_factors():
            yield
        self._kept_image = image if self.kept == "private" else self._kept_image

    def solve_plainly(self) -> SolveReport:
        self._plain()
        self.is_stale, reason = False, self.ksp.getConvergedReason()
        return SolveReport(self.ksp.getIterationNumber(), np.nan, reason > 0)

    def solve_from(self, start: np.ndarray, state: np.ndarray) -> SolveReport:
        """By the user's Krylov method, to its own target, with the kept preconditioner."""
        self.matrix()
        with self.keeping_preconditioner(), self.costs.timing("krylov"):
            return solve_from(self._system(), start, state=state, assembled=True)

    def _system(self) -> System:
        return System(self.ksp, self.x, self.b, [], [])

    def after_solver(self, state: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """A direct solve shows how near to rounding this matrix lets a residual come."""
        self._is_read = False
        self.matrix()
        if self.kept != "private" or not self.has_present_factors:
            super().after_solver(state, x)
            self._note_kept()
        residual = self.fields.times(self.operator, x) - self.b.array_r
        residual[self.fields.fixed] = 0
        if self.package is not None:
            ratios = self.fields.norms(residual) / self.fields.rounding(self.operator, x)
            self._slack = max(1.0, 2 * float(np.nan_to_num(ratios).max()) / T.roundings)
        return residual

    def publish(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        self.x.setArray(x)
        if self.package is not None:
            self.ksp.setIterationNumber(1)
        elif self.ksp.getConvergedReason() <= 0 or residual is None:
            self.ksp.setIterationNumber(0)
        once = self.ksp.getType() in ("preonly", "none")
        self.ksp.setConvergedReason(_Reason.CONVERGED_ITS if once else _Reason.CONVERGED_RTOL)


class LinearProblemHost(KspHost):
    """Assembles ``problem.A`` and ``problem.b`` only when a stage needs them."""

    title, _attached = "LinearProblem", ("b", "_problem")

    def __init__(self, costs: Costs) -> None:
        super().__init__(costs)
        self._assembled: tuple[Values | None, int, int] = None, 0, 0

    @staticmethod
    def suits(problem: petsc.LinearProblem) -> bool:
        """If not, its KSP is taken alone."""
        if (suits := vars(problem).get("_rrff_suits")) is None:
            suits = vars(problem)["_rrff_suits"] = Forms.of_problem(problem).is_on_one_mesh
        return suits

    @classmethod
    def identify(cls, owner: Any, *arguments: Any) -> tuple[MPI.Comm, Hashable]:
        comm, solver = super().identify(owner.solver, owner.b, owner.x)
        return comm, (solver, *map(signature, Forms.of_problem(owner).all))

    def _take(self, owner: Any, *arguments: Any) -> None:
        super()._take(owner.solver, owner.b, owner.x)
        self._problem, self._has_load = owner, False

    def _last_arguments(self) -> tuple | None:
        return ()

    def forms(self) -> Forms:
        return Forms.of_problem(self._problem)

    def why_plain(self) -> str | None:
        if self.operator != self._problem.A:
            return "its solver has another operator"
        return super().why_plain()

    def state(self) -> np.ndarray:
        return System(self.ksp, self.x, self.b, flat(self._problem.u), []).state()

    def set_state(self, x: np.ndarray) -> None:
        """``problem.x`` stays, since a Krylov method may start from it."""
        assert self.equations is not None
        self.equations.set_state(x, ghosts=False)

    def matrix(self) -> PETSc.Mat:
        equations, matrix = self.equations, self._problem.A
        assert equations is not None
        if not self._is_read:
            values, *version = self._assembled
            same = equations.inputs.same(values, equations.values, "matrix")
            if not self.comm.allreduce(
                same and version == [matrix.id, matrix.stateGet()], MPI.LAND
            ):
                with self.costs.timing("assembly"):
                    self._fill()
            self.is_stale = False
        return super().matrix()

    def _fill(self) -> None:
        equations, problem = self.equations, self._problem
        assert equations is not None

        def assemble(matrix: PETSc.Mat, form: Any) -> None:
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, bcs=equations.forms.bcs)
            matrix.assemble()

        whole = partial(assemble, problem.A, problem.a)
        if problem.A.getType() == "nest":
            whole()
        else:
            forms, inputs = flat(problem.a), equations.inputs
            self.memory.matrices.fill(problem.A, forms, inputs, equations.values, whole)
        if problem.P_mat is not None:
            assemble(problem.P_mat, problem.preconditioner)
        self._note_assembled()

    def _note_assembled(self) -> None:
        assert self.equations is not None
        self._assembled = self.equations.values, self._problem.A.id, self._problem.A.stateGet()

    def load(self) -> np.ndarray:
        assert self.equations is not None
        load = self.equations.load()
        if not self._has_load:
            self.b.setArray(self.equations.with_conditions(load.copy()))
            self._has_load = True
        return load

    def forget_assembly(self) -> None:
        self._is_read = self._has_load = False

    def _system(self) -> System:
        assert self.equations is not None
        self.load()
        return System(self.ksp, self.x, self.b, self.equations.functions, self.equations.forms.bcs)

    def after_solver(self, state: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        self._note_assembled()
        return super().after_solver(state, x)

    def publish(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        assert self.equations is not None
        super().publish(x, residual)
        self.load()
        self.equations.set_state(x)
        self.is_stale = not self._is_read
