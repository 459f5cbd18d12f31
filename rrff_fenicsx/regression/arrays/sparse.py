"""A SciPy matrix whose rows and columns are spread over ranks.

PETSc's matrices are real or complex by build, and multiply one vector at a time unless dense
matrices are created for every batch. This is always real, and takes many vectors at once.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

if TYPE_CHECKING:
    from mpi4py import MPI


class DistributedMatrix:
    """This rank's rows. Columns are numbered globally, rank after rank. All calls are collective.

    Args:
        rows: With global column indices.
        n_owned: How many entries of a column vector this rank holds.
        comm: The ranks.
    """

    def __init__(self, rows: sp.csr_array, n_owned: int, comm: MPI.Comm | None) -> None:
        self._comm = comm if comm is not None and comm.size > 1 else None
        # SciPy sorts a matrix in place at will, which would spoil one that shared its arrays.
        rows = rows.copy()
        self._n_owned, self._matrix = n_owned, rows
        if self._comm is None:
            return
        starts = np.cumsum([0, *self._comm.allgather(n_owned)])
        columns = rows.indices - starts[self._comm.rank]
        foreign = (columns < 0) | (columns >= n_owned)
        ghosts, positions = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign] = n_owned + positions
        self._matrix = sp.csr_array(
            (rows.data, columns, rows.indptr), shape=(rows.shape[0], n_owned + len(ghosts))
        )
        wanted = np.split(ghosts, np.searchsorted(ghosts, starts[1:-1]))
        offered = self._comm.alltoall(wanted)
        self._offered = np.concatenate(offered) - starts[self._comm.rank]
        self._counts = np.array([[len(part) for part in side] for side in (offered, wanted)])

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """``x`` is ``(n_owned, k)``."""
        if self._comm is not None:
            x = np.vstack([x, self._exchange(x[self._offered], *self._counts)])
        return self._matrix @ x

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """The transpose times ``y``, which is ``(n_rows, k)``."""
        x, foreign = np.split(self._matrix.T @ y, [self._n_owned])
        if self._comm is not None:
            np.add.at(x, self._offered, self._exchange(foreign, *self._counts[::-1]))
        return x

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        assert self._comm is not None
        width = rows.shape[1]
        result = np.empty((received.sum(), width))
        outgoing = np.ascontiguousarray(rows, dtype=float)
        self._comm.Alltoallv([outgoing, sent * width], [result, received * width])
        return result
