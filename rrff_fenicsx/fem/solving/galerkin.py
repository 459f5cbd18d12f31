"""Corrects a prediction by solving the assembled system in a reduced basis."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import linalg, sparse

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.krylov import residual, residual_norm
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.fem.spaces.arguments import owned_size, require_space
from rrff_fenicsx.parallel.collective import shared_errors

_TOLERANCE = 1e-8  # On the projected residual, relative to the residual of the guess.
_MOST_REFINEMENTS = 4
_BLOCK = 64


class ReducedBasis:
    """An orthonormal basis for the span of some vectors of a function space. Collective.

    Args:
        space: The function space.
        vectors: Shape (k, owned DOFs), in the order of ``Function.x.array``. They may be
            dependent, and need not vanish where there are Dirichlet conditions.
    """

    def __init__(self, space: fem.FunctionSpace, vectors: ArrayLike) -> None:
        self.space = space
        self._comm = comm = space.mesh.comm
        with shared_errors(comm):
            rows = np.asarray(vectors)
            if rows.ndim != 2 or rows.shape[1] != owned_size(space):
                raise InputError(f"A basis has shape (k, {owned_size(space)}), not {rows.shape}.")
            if not np.can_cast(rows.dtype, PETSc.ScalarType, "same_kind"):
                raise InputError(f"A basis of type {rows.dtype} does not suit this PETSc build.")
            if not np.isfinite(rows).all():
                raise InputError("The basis has NaN or infinite values.")
        if len(set(comm.allgather(len(rows)))) > 1:
            raise InputError("Every rank must hold its part of the same number of basis vectors.")
        self._columns = _orthonormal(rows.T.astype(PETSc.ScalarType), comm)
        self._single = self._columns.astype("c8" if np.iscomplexobj(self._columns) else "f4")
        self._neighbours = np.zeros(0, PETSc.IntType)
        self._neighbour_rows = self._columns[:0]

    def __len__(self) -> int:
        return self._columns.shape[1]

    def correct(
        self, matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, bcs: Sequence[fem.DirichletBC]
    ) -> None:
        """Add to ``x`` the ``W y`` that makes ``W* (b - A x)`` vanish. Collective.

        ``W`` is the basis with zeros at the Dirichlet DOFs. Forming ``W* A W`` is nearly all of
        the cost, so that is done in single precision, and ``y`` is refined in double. A matrix
        too ill-conditioned for that is projected again in double.
        """
        free = np.ones(len(self._columns))
        for bc in bcs:
            dofs, owned = bc.dof_indices()
            free[dofs[:owned]] = 0

        def defect() -> np.ndarray:
            r = residual(matrix, b, x)
            projected = (free * r.array_r.conj()) @ self._columns
            r.destroy()
            return self._sum(projected.conj())

        start, first = x.array_r.copy(), defect()
        if not 0 < np.linalg.norm(first) < np.inf:
            return
        target = _TOLERANCE * residual_norm(matrix, b, x)
        for columns in (self._single, self._columns):
            solve = _solver(self._project(matrix, columns, free), np.finfo(columns.dtype).eps)
            values, error = start, first
            for _ in range(_MOST_REFINEMENTS):
                values = values + free * (self._columns @ solve(error))
                x.setArray(values)
                error = defect()
                if np.linalg.norm(error) <= target:
                    return

    def _project(self, matrix: PETSc.Mat, columns: np.ndarray, free: np.ndarray) -> np.ndarray:
        """``W* A W``. DOLFINx has already cleared the Dirichlet columns of ``A``."""
        pointers, indices, entries = matrix.getValuesCSR()
        entries *= np.repeat(free, np.diff(pointers))
        # Unit scale keeps the entries inside the range of single precision.
        scale = self._comm.allreduce(np.abs(entries).max(initial=1e-300), op=MPI.MAX)
        entries = (entries / scale).astype(columns.dtype)
        rows = sparse.csr_array((entries, indices, pointers), (len(free), matrix.getSize()[1]))
        if self._comm.size == 1:
            product = rows @ columns
        else:
            low, high = matrix.getOwnershipRange()
            self._fetch(matrix, np.unique(indices[(indices < low) | (indices >= high)]))
            product = rows[:, low:high] @ columns
            outer = rows[:, self._neighbours]
            edge = np.flatnonzero(np.diff(outer.indptr))
            product[edge] += outer[edge] @ self._neighbour_rows.astype(columns.dtype)
        reduced = self._gram(columns, product, guess_symmetry=columns is self._single)
        return scale * reduced.astype(self._columns.dtype)

    def _gram(self, left: np.ndarray, right: np.ndarray, *, guess_symmetry: bool) -> np.ndarray:
        """``left* right``, of which half is skipped if its first block is Hermitian.

        That guess is safe, because refinement fails when it is wrong.
        """
        gram = np.zeros((len(self), len(self)), left.dtype)
        first = self._sum(left[:, :_BLOCK].conj().T @ right)
        corner = first[:, :_BLOCK]
        hermitian = guess_symmetry and (
            np.linalg.norm(corner - corner.conj().T) <= 1e-4 * np.linalg.norm(corner)
        )
        for i in range(_BLOCK, len(self), _BLOCK):
            j = i if hermitian else 0
            gram[i : i + _BLOCK, j:] = left[:, i : i + _BLOCK].conj().T @ right[:, j:]
        gram = self._sum(gram)
        gram[:_BLOCK] = first
        return np.triu(gram) + np.triu(gram, 1).conj().T if hermitian else gram

    def _fetch(self, matrix: PETSc.Mat, neighbours: np.ndarray) -> None:
        """Keep the rows of the basis that other ranks own and this rank's equations touch."""
        if self._comm.allreduce(np.array_equal(neighbours, self._neighbours), op=MPI.LAND):
            return
        wanted = np.split(
            neighbours, np.searchsorted(neighbours, matrix.getOwnershipRanges()[1:-1])
        )
        low, _ = matrix.getOwnershipRange()
        replies = [self._columns[asked - low] for asked in self._comm.alltoall(wanted)]
        self._neighbours = neighbours
        self._neighbour_rows = np.concatenate(self._comm.alltoall(replies))

    def _sum(self, local: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(local)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total


def galerkin_solve(
    problem: LinearProblem, guess: fem.Function | None, basis: ReducedBasis
) -> tuple[fem.Function, SolveReport]:
    """The Galerkin solution of ``problem`` in ``guess + span(basis)``. Collective.

    It satisfies the Dirichlet conditions. For a symmetric positive definite problem it is the
    best approximation from that set in the energy norm. The problem is assembled, but its solver
    does not run and ``problem.u`` is not changed.

    Returns:
        A new Function, and a report with its residual. ``converged`` says whether that residual
        already meets the tolerances of the problem's solver.
    """
    began = time.perf_counter()
    if not isinstance(problem, LinearProblem):
        raise InputError(f"galerkin_solve needs a LinearProblem, not {type(problem).__name__}.")
    system = System.of_problem(problem)
    require_basis(basis, system)
    result = system.functions[0].copy()
    result.x.array[:] = 0
    values = system.values_of(result if guess is None else guess, "The guess")
    system.impose_conditions(values)
    if not system.is_finite(values):
        raise InputError("The guess has NaN or infinite values.")
    system.assemble()
    x = problem.x.duplicate()
    x.setArray(values)
    basis.correct(problem.A, problem.b, x, system.bcs)
    norm = residual_norm(problem.A, problem.b, x)
    result.x.array[: len(values)] = x.array_r
    result.x.scatter_forward()
    x.destroy()
    rtol, atol, *_ = problem.solver.getTolerances()
    converged = norm <= max(atol, rtol * problem.b.norm())
    seconds = system.comm.allreduce(time.perf_counter() - began, op=MPI.MAX)
    return result, SolveReport(0, norm, converged, seconds)


def require_basis(basis: object, system: System) -> None:
    """Raise unless ``basis`` can correct a guess for ``system``. Collective."""
    with shared_errors(system.comm):
        if not isinstance(basis, ReducedBasis):
            raise InputError(
                f"basis must come from Surrogate.basis, not be {type(basis).__name__}."
            )
        if system.has_own_solve:
            raise InputError(
                f"{type(system.problem).__name__} has a solve() of its own, which may impose "
                "what its forms do not show. A basis cannot be used with it."
            )
        if not isinstance(system.solver, PETSc.KSP) or len(system.functions) > 1:
            raise InputError("A basis applies only to a linear problem in one function space.")
        if not system.solver.getOperators()[0].getType().endswith("aij"):
            raise InputError("A basis needs an assembled sparse (AIJ) matrix.")
        if system.functions:
            require_space(basis.space, system.functions[0].function_space, "The basis")
        elif owned_size(basis.space) != system.x.local_size:
            raise InputError("The basis and x differ in size.")


def _orthonormal(columns: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Orthonormal columns of the same numerical span, from a QR factorisation on each rank."""
    lengths = np.sqrt(comm.allreduce(np.sum(np.abs(columns) ** 2, axis=0)))
    q, r = np.linalg.qr(columns[:, lengths > 0] / lengths[lengths > 0])
    factors = comm.gather(r)

    def mixing() -> list[np.ndarray]:
        left, values, _ = np.linalg.svd(np.concatenate(factors or []), full_matrices=False)
        ends = np.cumsum([len(factor) for factor in factors or []])
        return np.split(left[:, values > 1e-12 * values.max(initial=0)], ends[:-1])

    with shared_errors(comm):
        parts = mixing() if comm.rank == 0 else None
    return q @ comm.scatter(parts)


def _solver(reduced: np.ndarray, eps: float) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with ``reduced``, which is singular if a basis vector lies on Dirichlet DOFs."""
    getrf, gecon = linalg.get_lapack_funcs(("getrf", "gecon"), (reduced,))
    lu, pivots, info = getrf(reduced)
    if info == 0 and gecon(lu, np.linalg.norm(reduced, 1))[0] > 10 * eps:
        return partial(linalg.lu_solve, (lu, pivots), check_finite=False)
    return partial(np.matmul, linalg.pinv(reduced, rtol=10 * eps))
