"""Ridge regression on a design matrix that is only ever formed in blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg as la

from rrff_fenicsx.parallel.collective import my_share, sum_over_ranks
from rrff_fenicsx.regression.arrays.blas import product
from rrff_fenicsx.regression.arrays.checks import blocks

if TYPE_CHECKING:
    from mpi4py import MPI

Design = Callable[[slice, slice], np.ndarray]
BLOCK_ENTRIES = 1 << 24
_ALL = slice(None)


def solve_ridge(
    design: Design, n_columns: int, Y: np.ndarray, dtype: type, comm: MPI.Comm | None = None
) -> np.ndarray:
    """Minimise ``|B C - Y|^2 + |C|^2`` by the Gram matrix of B's smaller side. Collective.

    Args:
        design: Gives ``B[rows, columns]`` of the ``(M, n_columns)`` matrix, in ``dtype``.
        n_columns: N.
        Y: ``(M, m)``.
        dtype: The precision of B and C. The factorisation is always in double precision.
        comm: Its ranks share the blocks out.

    Returns:
        C, ``(N, m)``.
    """
    n_rows = len(Y)
    entries = min(BLOCK_ENTRIES, n_rows * n_columns // (1 if comm is None else comm.size))
    if n_rows >= n_columns:
        rows = my_share(comm, blocks(n_rows, n_columns, entries))
        moments = np.zeros((n_columns, Y.shape[1]), np.result_type(dtype, float))

        def adjoint_blocks() -> Iterable[np.ndarray]:
            moments[:] = 0
            for block in rows:
                adjoint = design(block, _ALL).conj().T
                moments[:] += product(adjoint, Y[block].astype(dtype, copy=False))
                yield adjoint
            sum_over_ranks(comm, moments)

        solve = factorise(lambda: gram_matrix(adjoint_blocks(), n_columns, dtype, comm), 1)
        return solve(moments).astype(dtype)

    columns = my_share(comm, blocks(n_columns, n_rows, entries))
    # Both passes need the blocks. They are kept if that takes little more than the Gram matrix.
    held = n_rows * sum(block.stop - block.start for block in columns) * np.dtype(dtype).itemsize
    kept = [design(_ALL, block) for block in columns] if held <= kept_bytes(n_rows) else None

    def column_blocks() -> Iterable[np.ndarray]:
        return kept or (design(_ALL, block) for block in columns)

    dual = factorise(lambda: gram_matrix(column_blocks(), n_rows, dtype, comm), 1)(Y)
    dual = dual.astype(dtype, copy=False)
    if kept and kept[0].shape[1] == n_columns and (comm is None or comm.size == 1):
        return product(kept[0].conj().T, dual)
    coefficients: np.ndarray = np.zeros((n_columns, Y.shape[1]), dtype)
    for block, values in zip(columns, column_blocks(), strict=True):
        coefficients[block] = product(values.conj().T, dual)
    return sum_over_ranks(comm, coefficients)


def kept_bytes(n_rows: int) -> int:
    return max(12 * n_rows**2, 1 << 27)


def gram_matrix(
    factors: Iterable[np.ndarray], size: int, dtype: type, comm: MPI.Comm | None = None
) -> np.ndarray:
    """The lower triangle of the sum of ``F F*`` over all ranks, in double precision. Collective."""
    gram: np.ndarray = np.zeros((size, size), dtype, order="F")
    update = la.get_blas_funcs("herk" if np.iscomplexobj(gram) else "syrk", dtype=dtype)
    for factor in factors:
        # BLAS reads a C-ordered matrix as its transpose, which saves a copy.
        flipped = not factor.flags.f_contiguous
        operand = factor.conj().T if flipped else factor
        gram = update(1.0, operand, 1.0, gram, trans=2 * flipped, lower=1, overwrite_c=1)
    return sum_over_ranks(comm, gram.astype(np.result_type(dtype, float), copy=False))


def factorise(
    build: Callable[[], np.ndarray], penalty: float
) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for ``G + penalty I``, where ``build`` gives the lower triangle of G."""
    factor = cholesky(build, penalty)
    return lambda right: la.cho_solve(
        (factor, True), np.array(right, factor.dtype, order="F"), True, check_finite=False
    )


def cholesky(build: Callable[[], np.ndarray], penalty: float) -> np.ndarray:
    """The factor of ``G + penalty I``, in the lower triangle; the upper one is undefined.

    A penalty below the rounding error of G is raised to it, which gives the minimum-norm fit.
    """
    for rounding in (1e-16, 1e-14, 1e-12, 1e-9, 1e-6):
        gram = build()
        gram[np.diag_indices(len(gram))] += max(penalty, rounding * np.trace(gram).real)
        try:
            return la.cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)[0]
        except la.LinAlgError:
            del gram
    raise la.LinAlgError("The Gram matrix overflowed. Scale the data down, or lower sigma.")
