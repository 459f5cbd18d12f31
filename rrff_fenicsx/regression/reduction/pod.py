"""Proper orthogonal decomposition of snapshots whose columns are spread over ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import blocks

if TYPE_CHECKING:
    from mpi4py import MPI

SNAPSHOT_METHOD_LIMIT = 2048
# Gram matrices square the singular values, so smaller ones than this are rounding.
_CUTOFF = 1e-7


class Snapshots(Protocol):
    """This rank's columns of every sample: an array, or a file read a few rows at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


@dataclass
class ChangedSnapshots:
    """Snapshots that go through ``change`` as they are read. It must not write to its argument."""

    snapshots: Snapshots
    change: Callable[[np.ndarray], np.ndarray]

    def __len__(self) -> int:
        return len(self.snapshots)

    def __getitem__(self, rows: Any, /) -> np.ndarray:
        return self.change(self.snapshots[rows])


@dataclass
class InnerProduct:
    """``<x, y>`` = the sum over ranks of ``weigh(x) . y``.

    Attributes:
        size: The global length of a vector.
        weigh: Multiplies rows by the mass matrix. Collective.
        comm: The ranks that share the columns.
    """

    size: int
    weigh: Callable[[np.ndarray], np.ndarray] = np.asarray
    comm: MPI.Comm | None = None

    def blocks(self, n_rows: int, entries: int = 1 << 22) -> list[slice]:
        """Row blocks of bounded size that are the same on all ranks."""
        return blocks(n_rows, self.size // (1 if self.comm is None else self.comm.size), entries)

    def gram(self, rows: np.ndarray) -> np.ndarray:
        gram = np.zeros((len(rows), len(rows)))
        for block in self.blocks(len(rows), max(1 << 22, min(8 * self.size, 1 << 24))):
            gram[block, : block.stop] = self.weigh(rows[block]) @ rows[: block.stop].T
        sum_over_ranks(self.comm, gram)
        return np.tril(gram) + np.tril(gram, -1).T

    def norms(self, rows: np.ndarray) -> np.ndarray:
        squares = np.zeros(len(rows))
        for block in self.blocks(len(rows)):
            squares[block] = np.einsum("ij,ij->i", self.weigh(rows[block]), rows[block])
        return np.sqrt(np.maximum(sum_over_ranks(self.comm, squares), 0))

    def duals(self, modes: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
        """Rows whose plain products with a vector are its inner products with ``modes``."""
        duals = modes if overwrite else np.empty_like(modes)
        for block in self.blocks(len(modes)):
            duals[block] = self.weigh(modes[block])
        return duals


def column_statistics(snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and variance. A constant column gets its exact value and zero."""
    first = snapshots[0:1][0].astype(float)
    total, squares = np.zeros_like(first), np.zeros_like(first)
    for block in blocks(len(snapshots), len(first), 1 << 18):
        change = snapshots[block] - first
        total += change.sum(axis=0)
        squares += np.einsum("ij,ij->j", change, change)
    total /= len(snapshots)
    return first + total, np.maximum(squares / len(snapshots) - total**2, 0)


def decompose(
    snapshots: Snapshots, mean: np.ndarray, inner: InnerProduct, max_rank: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Find orthonormal ``modes`` with ``snapshots - mean ~ coordinates @ modes``. Collective.

    The result does not depend on the partition. Modes are kept down to rounding, not to a noise
    level: the regression shrinks those that it cannot predict.

    Returns:
        This rank's columns of the modes ``(r, n)``, largest first, and coordinates ``(M, r)``.
    """
    M = len(snapshots)
    by_snapshots = M <= SNAPSHOT_METHOD_LIMIT and 2 * inner.size > M
    width = min(max_rank, M, inner.size)
    with shared_errors(inner.comm):
        require_memory(
            8 * (len(mean) * (M + width if by_snapshots else 3 * width) + 3 * M * width),
            f"Reducing {M} snapshots of {inner.size} values",
            "Use more ranks on more machines, or lower max_rank.",
        )
    # Variation below the rounding of the values themselves is no signal.
    floor = 1e-14 * np.sqrt(M) * inner.norms(mean[None])[0]
    if by_snapshots:
        centred = np.empty((M, len(mean)))
        for block, rows in _centred_blocks(snapshots, mean, inner):
            centred[block] = rows
        values, vectors = _principal_axes(inner.gram(centred), inner.comm, width, floor)
        modes, coordinates = _combine((vectors / values).T, centred), vectors * values
    else:
        basis = _range_finder(snapshots, mean, inner, width + 16, seed)
        coordinates = project(snapshots, mean, inner.duals(basis), inner)
        _, vectors = _principal_axes(coordinates.T @ coordinates, inner.comm, width, floor)
        modes, coordinates = _combine(vectors.T, basis), coordinates @ vectors
    # Signs follow the samples, which all partitions share.
    signs = np.where(np.random.default_rng(0).standard_normal(M) @ coordinates < 0, -1.0, 1.0)
    modes *= signs[:, None]
    coordinates *= signs
    return modes, coordinates


def project(
    snapshots: Snapshots, mean: np.ndarray, duals: np.ndarray, inner: InnerProduct
) -> np.ndarray:
    """The coordinates ``(M, r)`` of snapshots. Collective."""
    coordinates = np.empty((len(snapshots), len(duals)))
    for block, rows in _centred_blocks(snapshots, mean, inner):
        coordinates[block] = rows @ duals.T
    return sum_over_ranks(inner.comm, coordinates)


def orthonormalise(rows: np.ndarray, inner: InnerProduct, floor: float = 0) -> np.ndarray:
    """An orthonormal basis of the rows' span, without directions below ``floor``. Collective."""
    for least in (floor, 0):  # The second pass removes the rounding of the first.
        values, vectors = _principal_axes(inner.gram(rows), inner.comm, len(rows), least)
        rows = (vectors / values).T @ rows
    return rows


def _range_finder(
    snapshots: Snapshots, mean: np.ndarray, inner: InnerProduct, width: int, seed: int
) -> np.ndarray:
    def span(mixtures: np.ndarray) -> np.ndarray:
        sketch = np.zeros((mixtures.shape[1], len(mean)))
        for block, rows in _centred_blocks(snapshots, mean, inner):
            sketch += mixtures[block].T @ rows
        return orthonormalise(sketch, inner)

    basis = span(np.random.default_rng(seed).standard_normal((len(snapshots), width)))
    if len(basis) < width:  # The data's whole range is found.
        return basis
    coordinates = project(snapshots, mean, inner.duals(basis, overwrite=True), inner)
    values, vectors = _principal_axes(coordinates.T @ coordinates, inner.comm, width, 0)
    return span(coordinates @ (vectors / values))


def _centred_blocks(
    snapshots: Snapshots, mean: np.ndarray, inner: InnerProduct
) -> Iterator[tuple[slice, np.ndarray]]:
    with shared_errors(inner.comm):
        for block in inner.blocks(len(snapshots)):
            yield block, snapshots[block] - mean


def _principal_axes(
    gram: np.ndarray, comm: MPI.Comm | None, count: int, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values and vectors behind a Gram matrix, the same on all ranks."""

    def solve() -> tuple[np.ndarray, np.ndarray]:
        squares, vectors = np.linalg.eigh(gram)
        values = np.sqrt(np.maximum(squares[::-1], 0))
        rank = min(count, int((values > max(_CUTOFF * values.max(initial=0), floor)).sum()))
        return values[:rank], np.ascontiguousarray(vectors[:, ::-1][:, :rank])

    return on_root(comm, solve)


def _combine(mixtures: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``mixtures @ rows`` in the memory of ``rows``, which must have no other view."""
    rank, length = len(mixtures), rows.shape[1]
    for columns in blocks(length, len(rows)):
        rows[:rank, columns] = mixtures @ rows[:, columns]
    rows.resize((rank, length), refcheck=False)
    return rows
