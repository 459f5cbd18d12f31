"""All wrapping of other libraries. It is undone when nothing needs it any more.

A wrapper does nothing unless a session is running, or a solver has been left with an old matrix.
"""

from __future__ import annotations

import ctypes
import gc
import importlib.util
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from types import FrameType
from typing import Any

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

from dolfinx import fem, jit
from dolfinx.fem import petsc
from petsc4py import PETSc

from rrff_fenicsx.acceleration.assembly import Assembly, AssemblyTally
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.linear import KspHost, LinearProblemHost
from rrff_fenicsx.acceleration.hosts.newton_solver import CUSTOMISED, NewtonSolverHost
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost, SnesHost
from rrff_fenicsx.acceleration.session import Session, place_in_program
from rrff_fenicsx.acceleration.steering.call_sites import keeps_result
from rrff_fenicsx.fem.compat_forms import Assembled, remember_assembly, remember_source

# What reads a matrix or its factors. One rank alone may call those of the second table.
_COLLECTIVE_USES = {
    PETSc.Mat: "mult multAdd multTranspose multTransposeAdd multHermitian copy duplicate convert "
    "transpose hermitianTranspose matMult transposeMatMult ptap axpy aypx norm getDiagonal "
    "createSubMatrix view",
    PETSc.KSP: "solveTranspose matSolve matSolveTranspose",
    PETSc.PC: "apply applyTranspose matApply",
}
_LOCAL_USES = {PETSc.Mat: "getValuesCSR getValues getValue getRow"}

_sessions: list[Session | None] = []  # None is on top while we work ourselves.
_hosts: weakref.WeakValueDictionary[int, Host] = weakref.WeakValueDictionary()  # By matrix.
_undo, _holders = ExitStack(), [0]


def hold() -> None:
    """Have the wrappers in place, until as many calls of ``release``."""
    _holders[0] += 1
    if _holders[0] == 1:
        _install()


def release() -> None:
    _holders[0] -= 1
    if not _holders[0]:
        _undo.close()


@contextmanager
def running(session: Session | None) -> Iterator[None]:
    """Within the block, solves go to this session. With None, nothing is intercepted."""
    _sessions.append(session)
    try:
        yield
    finally:
        _sessions.pop()


def current_session() -> Session | None:
    return _sessions[-1] if _sessions else None


def _is_our_work() -> bool:
    return bool(_sessions) and _sessions[-1] is None


def refresh(host: Host) -> None:
    with running(None):
        host.refresh()


def _replace(owner: Any, name: str, wrap: Callable[[Any], Any]) -> None:
    if not hasattr(owner, name):
        return
    old, inherited = getattr(owner, name), name not in vars(owner)
    new = wrap(old)
    _set(owner, name, wraps(old)(new) if callable(new) else new)
    _undo.callback(delattr, owner, name) if inherited else _undo.callback(_set, owner, name, old)


def _set(owner: Any, name: str, value: Any) -> None:
    try:
        setattr(owner, name, value)
    except TypeError:  # In some builds petsc4py's types are immutable, but for their dictionary.
        gc.get_referents(vars(owner))[0][name] = value
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(owner))


def _install() -> None:
    _replace(petsc.LinearProblem, "solve", _linear_problem_solve)
    _replace(PETSc.KSP, "solve", _ksp_solve)
    _replace(PETSc.SNES, "solve", _snes_solve)
    count = _watching_count(PETSc.SNES.getIterationNumber)
    _replace(PETSc.SNES, "its", lambda _: property(count, PETSc.SNES.setIterationNumber))
    _replace(PETSc.SNES, "getIterationNumber", _watching_count)
    _replace(PETSc.SNES, "getLinearSolveIterations", partial(_watching_count, of_newton=False))
    if importlib.util.find_spec("dolfinx.nls") is not None:
        newton = importlib.import_module("dolfinx.nls.petsc").NewtonSolver
        _replace(newton, "solve", _newton_solve)
        _replace(newton, "A", _watching_property)
        _replace(newton, "set_update", _marking_customised)
        _replace(newton, "set_convergence_check", _marking_customised)
    _replace(petsc.LinearProblem, "A", _watching_property)
    _replace(petsc.NonlinearProblem, "A", _watching_property)
    for uses, collective in ((_COLLECTIVE_USES, True), (_LOCAL_USES, False)):
        for kind, names in uses.items():
            for name in names.split():
                _replace(kind, name, partial(_watching_use, collective=collective))
    _replace(PETSc.PC, "getFactorMatrix", _watching_factors)
    compiled: list[Any] = [None, None]
    _replace(jit, "ffcx_jit", partial(_noting_compilation, compiled))
    _replace(fem.Form, "__init__", partial(_keeping_source, compiled))
    # Through the dispatcher, so that names which were imported earlier are served too.
    for function, kind, wrap in (
        (petsc.assemble_matrix, PETSc.Mat, _assemble_into_matrix),
        (petsc.assemble_matrix, object, _assemble_new_matrix),
        (petsc.assemble_vector, PETSc.Vec, _assemble_into_vector),
    ):
        _undo.callback(function.register, kind, function.dispatch(kind))
        function.register(kind, wrap(function.dispatch(kind)))


def _session_for(owner: Any) -> Session | None:
    session = current_session()
    return session if session is not None and session.takes(owner) else None


def _solve(session: Session, kind: type[Host], owner: Any, plain: Callable, *arguments: Any) -> Any:
    with running(None):
        report = session.solve(kind, owner, plain, *arguments)
    if (host := session.host).watched_matrix:
        _hosts[host.watched_matrix] = host
    return report


def _linear_problem_solve(solve: Callable) -> Callable:
    def wrapper(self: Any) -> Any:
        if (session := _session_for(self)) is None or not LinearProblemHost.suits(self):
            _note_foreign_solve(self.solver.getOperators()[0])
            return solve(self)
        _solve(session, LinearProblemHost, self, partial(solve, self))
        return self.u

    return wrapper


def _ksp_solve(solve: Callable) -> Callable:
    def wrapper(self: Any, b: Any, x: Any) -> None:
        if _is_our_work():
            return solve(self, b, x)
        host = _host_of(self)
        if host is not None and host.title != KspHost.title:  # An adjoint, with another's factors.
            _use(host, collective=True)
        elif b is not None and x is not None and (session := _session_for(self)):
            _solve(session, KspHost, self, partial(solve, self, b, x), b, x)
            return None
        return solve(self, b, x)

    return wrapper


def _snes_solve(solve: Callable) -> Callable:
    def wrapper(self: Any, b: Any = None, x: Any = None) -> None:
        if x is None or (session := _session_for(self)) is None:
            _note_foreign_solve(self.getJacobian()[0])
            return solve(self, b, x)
        _solve(session, SnesHost, self, partial(solve, self, b, x), b, x)
        return None

    return wrapper


def _newton_solve(solve: Callable) -> Callable:
    def wrapper(self: Any, u: Any) -> tuple[int, bool]:
        if (session := _session_for(self)) is None:
            return solve(self, u)
        report = _solve(session, NewtonSolverHost, self, partial(solve, self, u), u)
        host: Any = session.host
        return host.steering.watch(host.steering.count, is_kept=_is_kept()), report.converged

    return wrapper


def _marking_customised(method: Callable) -> Callable:
    def wrapper(self: Any, *arguments: Any) -> Any:
        setattr(self, CUSTOMISED, True)
        return method(self, *arguments)

    return wrapper


def _host_of(thing: Any) -> Host | None:
    """The host whose matrix this is, or whose matrix this KSP or PC solves with."""
    if not _hosts or not thing or _is_our_work():
        return None
    return _hosts.get((thing if isinstance(thing, PETSc.Mat) else thing.getOperators()[0]).id)


def _note_foreign_solve(matrix: PETSc.Mat) -> None:
    """The program solves by itself, which renews the matrix and the count."""
    if (host := _host_of(matrix)) is not None and host.title != KspHost.title:
        host.is_stale, host.kept = False, None if host.kept == "own" else host.kept
        del _hosts[matrix.id]


def _use(host: Host, *, collective: bool) -> None:
    host.matrix_is_used = True
    if collective or host.comm_size == 1:
        refresh(host)
    elif host.is_stale:
        warnings.warn(
            "This matrix is that of an earlier solve, and one rank cannot renew it. Call "
            "Accelerator.refresh() first, or a collective method of the matrix, such as norm().",
            stacklevel=3,
        )


def _watching_use(method: Callable, *, collective: bool) -> Callable:
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if _hosts and not _is_our_work():
            for thing in (arguments[0], *(a for a in arguments[1:] if isinstance(a, PETSc.Mat))):
                if (host := _host_of(thing)) is not None:
                    _use(host, collective=collective)
        return method(*arguments, **keywords)

    return wrapper


def _watching_factors(method: Callable) -> Callable:
    def wrapper(self: PETSc.PC) -> PETSc.Mat:
        if (host := _host_of(self)) is not None:
            host.factors_are_read = True
            _use(host, collective=False)
            if host.comm_size == 1:
                self.setUp()
        return method(self)

    return wrapper


def _watching_property(original: property) -> property:
    def read(self: Any) -> PETSc.Mat:
        matrix = original.__get__(self)
        if not _is_our_work() and not _is_library(sys._getframe(1)):
            host = _host_of(matrix)
            if host is not None:
                host.matrix_is_used = True
            if host is not None and host.comm_size == 1:
                refresh(host)
        return matrix

    return property(read, doc=original.__doc__)


def _is_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(("dolfinx.", "rrff_fenicsx."))


def _watching_count(method: Callable, *, of_newton: bool = True) -> Callable:
    def wrapper(self: Any) -> int:
        host = _host_of(self.getJacobian()[0]) if _hosts else None
        if not isinstance(host, NonlinearHost):
            return method(self)
        return host.steering.watch(method(self), is_kept=_is_kept(), of_newton=of_newton)

    return wrapper


def _is_kept() -> bool:
    """Whether the program keeps the result of the wrapper that asks."""
    caller = sys._getframe(2)
    return not _is_library(caller) and keeps_result(caller)


def _noting_compilation(compiled: list[Any], compile_: Callable) -> Callable:
    def wrapper(comm: Any, source: Any, *arguments: Any, **keywords: Any) -> Any:
        result = compile_(comm, source, *arguments, **keywords)
        compiled[:] = result[0], source
        return result

    return wrapper


def _keeping_source(compiled: list[Any], initialise: Callable) -> Callable:
    def wrapper(self: fem.Form, *arguments: Any, **keywords: Any) -> None:
        initialise(self, *arguments, **keywords)
        if compiled[0] is not None and self.ufcx_form is compiled[0]:
            remember_source(self, compiled[1])
        compiled[:] = None, None

    return wrapper


def _spare_assembly(
    matrix: PETSc.Mat, a: Any, options: tuple, assemble: Callable[[], Any], *, is_new: bool
) -> None:
    bcs, diag, constants, coeffs = options
    if any(_sessions):
        remember_assembly(matrix, Assembled(a, list(bcs or ())))
    session = current_session()
    takes = session is not None and session.target is None and not session.checks
    if (
        session is None
        or not takes
        or constants is not None
        or coeffs is not None
        or (assembly := Assembly.of(a)) is None
    ):
        assemble()
    else:
        tally = session.assemblies.setdefault(place_in_program(), AssemblyTally())
        with running(None):
            assembly.add_to(matrix, a, (bcs, diag), assemble, tally, is_new=is_new)


def _assemble_into_matrix(assemble: Callable) -> Callable:
    def wrapper(
        A: Any, a: Any, bcs: Any = None, diag: Any = 1, constants: Any = None, coeffs: Any = None
    ) -> PETSc.Mat:
        options = bcs, diag, constants, coeffs
        _spare_assembly(A, a, options, partial(assemble, A, a, *options), is_new=False)
        return A

    return wrapper


def _assemble_new_matrix(assemble: Callable) -> Callable:
    def wrapper(
        a: Any,
        bcs: Any = None,
        diag: Any = 1,
        constants: Any = None,
        coeffs: Any = None,
        kind: Any = None,
    ) -> PETSc.Mat:
        options = bcs, diag, constants, coeffs
        if current_session() is None:
            return assemble(a, *options, kind)
        A = petsc.create_matrix(a, kind)

        def plainly() -> None:
            with running(None):
                petsc.assemble_matrix(A, a, *options)

        _spare_assembly(A, a, options, plainly, is_new=True)
        return A

    return wrapper


def _assemble_into_vector(assemble: Callable) -> Callable:
    def wrapper(b: Any, L: Any, *arguments: Any, **keywords: Any) -> PETSc.Vec:
        if any(_sessions):
            remember_assembly(b, Assembled(L, []))
        return assemble(b, L, *arguments, **keywords)

    return wrapper
