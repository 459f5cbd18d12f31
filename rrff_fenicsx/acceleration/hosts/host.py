"""What the driver and the stages may ask of a user's solver."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.memory.factorisation import Package, lasting
from rrff_fenicsx.acceleration.memory.memory import Memory
from rrff_fenicsx.acceleration.policy.costs import Costs
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.fem.compat_forms import assembled_from, reuses_preconditioner
from rrff_fenicsx.fem.forms.equations import Equations, Forms
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.solving.fields import Fields
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.settings import tolerances, tolerating_failure


class Host(ABC):
    """One solver, or a line of rebuilt ones. It holds the user's objects only during a call.

    Arrays are this rank's owned values. All calls are collective.

    The *kept* factors are those of an earlier matrix: the user's KSP's own, or private ones.

    Attributes:
        equations: None unless the forms are known to state all that is solved.
        kept_values: Their inputs when the kept factors were made.
        refusal: The result of ``why_plain`` in the last call.
        accuracy: The relative error below which an answer that passes its test counts as exact.
        matrix_is_used: Whether the program has used the matrix or its factors between solves.
        factors_are_read: Whether it has asked for the factors themselves, as for their inertia.
        watched_matrix: The PETSc identity of the user's matrix after the last call, or 0.
        matrix_repeats: The calls since a linear problem's matrix last changed.
        is_stale: Whether the user's matrix is not what the solver's own call would have left.
    """

    title: str
    linear, matrix_repeats = False, 0
    accuracy = T.newton_accuracy
    memory: Memory
    ksp: PETSc.KSP
    x: PETSc.Vec

    def __init__(self, costs: Costs) -> None:
        self.costs = costs
        self.equations: Equations | None = None
        self.kept: Literal["own", "private"] | None = None
        self.kept_values: Values | None = None
        self.renewals = self._calls = 0
        self.refusal: str | None = None
        self.is_rebuilt = self.matrix_is_used = self.factors_are_read = self.is_stale = False
        self._owner: Callable[[], Any] = lambda: None
        self._identity: int | None = None
        self.watched_matrix = self.comm_size = 0

    @classmethod
    @abstractmethod
    def identify(cls, owner: Any, *arguments: Any) -> tuple[MPI.Comm, Hashable]:
        """Its ranks, and what a rebuilt one would have in common with it on every rank."""

    @property
    def is_free(self) -> bool:
        """Whether the user has dropped or destroyed the solver."""
        return not self.owner

    @property
    def owner(self) -> Any:
        """The problem or solver that was last attached, or None if the user has dropped it."""
        return self._owner()

    @property
    def fields(self) -> Fields:
        return self.memory.fields

    @contextmanager
    def attached(self, owner: Any, plain: Callable[[], Any], *arguments: Any) -> Iterator[None]:
        """For one call, which ``plain`` would make. ``arguments`` are those of its ``solve``."""
        self._plain, self._calls = plain, self._calls + 1
        self._take(owner, *arguments)
        if self.ksp.id != self._identity:
            self.is_rebuilt, self._identity = self._identity is not None, self.ksp.id
            self.kept = None if self.kept == "own" else self.kept
            self.comm_size, self.is_stale = self.comm.size, False
        self._owner = weakref.ref(owner)
        try:
            yield
            self.watched_matrix = matrix.id if (matrix := self.operator) else 0
        finally:
            for name in ("_plain", "ksp", "x", *self._attached):
                vars(self).pop(name, None)

    _attached: tuple[str, ...] = ()

    @abstractmethod
    def _take(self, owner: Any, *arguments: Any) -> None:
        """Set ``ksp``, ``x`` and the attributes named in ``_attached``."""

    def forms(self) -> Forms | None:
        return None

    def why_plain(self) -> str | None:
        """Why only the solver's own call gives its answer, if so. It does not communicate."""
        if np.finfo(PETSc.RealType).bits < 64:
            return "it is in single precision"
        if self.factors_are_read and self.linear:
            return "the program reads its factors"
        if reuses_preconditioner(self.ksp) and self.linear:
            return "it keeps its preconditioner itself"
        return None

    def why_it_may_fail(self) -> str | None:
        """Why the solver's own call might not converge, which the program must then hear of."""
        return None

    def read_problem(self) -> None:
        """Take up the present forms and inputs. Another structure starts another memory."""
        forms, earlier = self.forms(), self.equations
        if forms is not None and earlier is not None and forms.is_same(earlier.forms):
            earlier.values = earlier.inputs.read()
            return
        forms = forms if forms is not None and forms.is_on_one_mesh else None
        fits = hasattr(self, "memory") and self.fields.size == self.x.local_size
        fits = fits and (forms and forms.structure) == (earlier and earlier.forms.structure)
        fits = self.comm.allreduce(fits, MPI.LAND)
        if fits and forms is not None and earlier is not None:
            self.equations = Equations(forms, self.fields, earlier.inputs)
            fits = self.equations.inputs.goes_on
        if not fits:
            self._free_dropped_objects()
            fields = Fields(self.x, self._spaces() if forms is None else forms.spaces)
            fields.fixed = fields.fixed if forms is None else forms.fixed
            self.memory, self.kept, self.kept_values = Memory(fields), None, None
            self.equations = None if forms is None else Equations(forms, fields)

    def _free_dropped_objects(self) -> None:
        """In parallel, PETSc keeps each until a clean-up on its own communicator."""
        for comm in (lasting(self.comm), self.ksp.comm, self.x.comm, self.operator.comm):
            if comm:
                PETSc.garbage_cleanup(comm)

    def _spaces(self) -> list[Any]:
        """Those of a solver whose forms are not known, if its matrix tells them."""
        found = assembled_from(self.operator)
        return found.spaces if found and found.local_size == self.x.local_size else []

    @property
    def comm(self) -> MPI.Comm:
        return self.ksp.comm.tompi4py()

    @property
    def operator(self) -> PETSc.Mat:
        """The user's matrix, as it stands."""
        return self.ksp.getOperators()[0]

    @property
    @abstractmethod
    def assembled_vector(self) -> PETSc.Vec:
        """That into which the right-hand side or the residual is assembled."""

    def state(self) -> np.ndarray:
        return self.x.array_r.copy()

    def set_state(self, x: np.ndarray) -> None:
        """Without communicating, since an interrupt may have reached one rank alone."""
        self.x.setArray(x)
        if self.equations is not None:
            self.equations.set_state(x, ghosts=False)

    def restore(self, state: np.ndarray) -> None:
        """Put the state back for the solver, with its ghost values."""
        self.set_state(state)
        if self.equations is not None:
            self.equations.set_state(state)

    def as_start(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """``x`` with the Dirichlet values, and with the solver's part in any null space."""
        if self.equations is not None:
            x = self.equations.with_conditions(x.copy())
        if not (null_space := self.operator.getNullSpace()):
            return x
        origin = state if not self.linear or self.ksp.getInitialGuessNonzero() else 0
        self.fields.given.setArray(x - origin)
        null_space.remove(self.fields.given)
        return self.fields.given.array_r + origin

    @abstractmethod
    def residual(self, x: np.ndarray) -> np.ndarray:
        """At an ``x`` from ``as_start``."""

    def recall(self, values: Values) -> None:
        """Make earlier inputs the present ones, within ``equations.borrowed``."""
        assert self.equations is not None
        self.equations.recall(values)
        self.forget_assembly()

    def forget_assembly(self) -> None:  # noqa: B027
        """Call this when the inputs have changed during a call."""

    @abstractmethod
    def first_norm(self, state: np.ndarray, x: np.ndarray) -> float:
        """Of the residual at the state, or less. ``x`` is near the answer."""

    @abstractmethod
    def passes_test(
        self, x: np.ndarray, residual: np.ndarray, state: np.ndarray, correction: float
    ) -> bool:
        """Whether the solver would stop here. ``correction`` is the norm of the next step."""

    def is_at_rounding(self, x: np.ndarray, residual: np.ndarray) -> bool:
        return self.fields.is_at_rounding(self.kept_matrix, x, residual, T.roundings)

    @property
    def package(self) -> Package | None:
        """That of the user's KSP, if it is a direct solver."""
        pc = self.ksp.getPC()
        kind, (matrix, other) = pc.getType(), self.ksp.getOperators()
        if kind not in ("lu", "cholesky") or matrix != other:
            return None
        return Package(kind, pc.getFactorSolverType() or "petsc")

    @property
    def kept_matrix(self) -> PETSc.Mat:
        """The matrix of the kept factors."""
        private = self.memory.factors.present
        return private.matrix if private and self.kept == "private" else self.operator

    def renew(self, x: np.ndarray, *, privately: bool, for_long: bool = False) -> None:
        """Keep the factors, or the preconditioner, of the present matrix at ``x``."""
        with self.costs.timing("renewal"):
            self._note_renewal(None)
            self._assemble(x)
            if privately and self.memory.factors.renew(self.operator, for_long=for_long):
                self.kept = "private"
            else:
                with tolerating_failure(self.ksp):
                    self.ksp.getPC().setUp()
                self.kept = "own"

    def _note_renewal(self, kept: Literal["own"] | None) -> None:
        self.kept, self.renewals = kept, self.renewals + 1
        self.kept_values = self.equations.values if self.equations else None

    @abstractmethod
    def _assemble(self, x: np.ndarray) -> None:
        """Make the user's matrix that of the present inputs at ``x``, and give it to the KSP."""

    def substitute(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solve with the kept factors, or roughly by the user's Krylov method. NaN on failure."""
        fields = self.fields
        with self.costs.timing("substitution"):
            if self.kept == "private" and (private := self.memory.factors.present):
                x = private.solve(b, transposed=transposed)
            else:
                fields.given.setArray(b)
                with self._solving_roughly() as ksp:
                    (ksp.solveTranspose if transposed else ksp.solve)(fields.given, fields.result)
                    x = fields.result.array_r * (1 if ksp.getConvergedReason() > 0 else np.nan)
        x[fields.fixed] = 0
        return x

    @contextmanager
    def keeping_preconditioner(self) -> Iterator[None]:
        """Afterwards PETSc sets it up again by itself, if the program uses it."""
        pc, before = self.ksp.getPC(), reuses_preconditioner(self.ksp)
        pc.setReusePreconditioner(True)
        try:
            yield
        finally:
            pc.setReusePreconditioner(before)

    @contextmanager
    def _solving_roughly(self) -> Iterator[PETSc.KSP]:
        """Programs ask the KSP how their own solve ended, so that is put back too."""
        ksp, continues = self.ksp, self.ksp.getInitialGuessNonzero()
        ending = ksp.reason, ksp.its, ksp.norm
        ksp.setInitialGuessNonzero(False)
        try:
            with (
                self.keeping_preconditioner(),
                tolerating_failure(ksp),
                tolerances(ksp, rtol=T.rough_solve, atol=0.0),
            ):
                yield ksp
        finally:
            ksp.setInitialGuessNonzero(continues)
            ksp.reason, ksp.its, ksp.norm = ending

    @abstractmethod
    def solve_plainly(self) -> SolveReport:
        """The user's own call, from what the unknowns hold. It works without a memory."""

    def after_solver(self, state: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """Note a solve of the user's solver that converged, and return its residual if known."""
        self._note_renewal("own")
        return None

    @contextmanager
    def keeping_private_factors(self) -> Iterator[None]:
        """For a solve that only checks ours, and whose factors we would not have had."""
        kept, values = self.kept, self.kept_values
        yield
        if kept == "private":
            self.kept, self.kept_values = kept, values

    @abstractmethod
    def publish(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        """Leave the unknowns and the solver as after a solve of its own that converged."""

    def refresh(self) -> None:
        """Between calls, make the user's matrix and factors those of the last answer."""
        last, owner = hasattr(self, "memory") and self.memory.last, self.owner
        if not last or owner is None or (arguments := self._last_arguments()) is None:
            return
        with self.attached(owner, self.refresh, *arguments):
            if self.is_stale and self.equations is not None and last.values is not None:
                with self.equations.borrowed():
                    self.recall(last.values)
                    self._restore_matrix(last.x)
            elif self.is_stale:
                self._restore_matrix(last.x)
            self.is_stale = False

    def _restore_matrix(self, x: np.ndarray) -> None:
        self._assemble(x)

    def _last_arguments(self) -> tuple | None:
        """Arguments with which to attach the owner outside a call, if there still are any."""
        return ()
