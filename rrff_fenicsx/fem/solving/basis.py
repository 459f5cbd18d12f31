"""The span of the earlier solutions, with a basis of its own for each field."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.fem.solving.fields import Fields

_BLOCK = 32
_ROUNDING = 1e-12  # A smaller part of a vector is noise, and makes no mode.
_NEW_MOTION = 1e-3  # A supremizer need only be roughly in the span.
_COUPLED = 0.3  # A field whose own block carries less of its equations than this is a constraint.


class Basis:
    """Orthonormal modes, each in one field and zero at Dirichlet DOFs. All calls are collective.

    Modes are only appended, so coordinates stay valid when padded with zeros, until ``compress``.
    One basis a field makes Galerkin's method blind to the fields' units.

    Attributes:
        field_of: The field of each mode.
        constraints: The fields that, like a pressure, need supremizers. None until it is known.
    """

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        blank = np.zeros((0, self.fields.size), self.fields.dtype)
        self._rows = [blank[:, field] for field in self.fields.fields]
        self._slots = [np.zeros(0, int) for _ in self._rows]
        self.field_of = np.zeros(0, int)
        self.constraints: list[int] | None = None if len(self._rows) > 1 else []

    def __len__(self) -> int:
        return len(self.field_of)

    def expand(self, y: np.ndarray) -> np.ndarray:
        """The vector with these coordinates in the first ``len(y)`` modes."""
        x = np.empty(self.fields.size, self.fields.dtype)
        for field, rows, slots in self._parts(len(y)):
            x[field] = y[slots] @ rows
        return x

    def project(self, x: np.ndarray, count: int | None = None) -> np.ndarray:
        """The coordinates of a vector, or of each row, in the first ``count`` modes."""
        count = len(self) if count is None else count
        y = np.empty((*x.shape[:-1], count), self.fields.dtype)
        for field, rows, slots in self._parts(count):
            y[..., slots] = (x[..., field].conj() @ rows.T).conj()
        return self.fields.sum(y)

    def mode(self, j: int) -> np.ndarray:
        x, f = np.zeros(self.fields.size, self.fields.dtype), self.field_of[j]
        x[self.fields.fields[f]] = self._rows[f][np.searchsorted(self._slots[f], j)]
        return x

    def project_matrix(
        self, matrix: PETSc.Mat, count: int, known: np.ndarray | None = None
    ) -> np.ndarray:
        """On the first ``count`` modes. ``known`` is the result for fewer."""
        projected = np.empty((count, count), self.fields.dtype)
        done = 0 if known is None or 2 * len(known) < count else len(known)
        if done:
            projected[:done, :done] = known
        times = self.fields.times
        for i in range(done, count, _BLOCK):
            modes = range(i, min(i + _BLOCK, count))
            images = [times(matrix, self.mode(j)) for j in modes]
            projected[:, modes] = self.project(np.array(images), count).T
            if done:
                images = [times(matrix, self.mode(j), adjoint=True) for j in modes]
                projected[modes, :done] = self.project(np.array(images), done).conj()
        return projected

    def extend(self, x: np.ndarray, negligible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what each field of ``x`` has outside the span, if that is more than negligible.

        Returns:
            The coordinates of ``x``, and the norms of its parts outside the old span.
        """
        norms = self.fields.field_norms
        rest = x.copy()
        rest[self.fields.fixed] = 0
        least = np.maximum(negligible, _ROUNDING * norms(rest))
        y = self.project(rest)
        rest -= self.expand(y)
        outside = norms(rest)
        if (outside > least).any():
            rest -= self.expand(self.project(rest))  # Once more, against cancellation.
            lengths = norms(rest)
            for f in np.flatnonzero(lengths > least).tolist():
                self.append(f, rest / lengths[f])
                y = np.append(y, lengths[f])
        return y, outside

    def append(self, f: int, mode: np.ndarray) -> None:
        """Add a mode of field ``f`` that is already orthonormal to the others."""
        rows, used = self._rows[f], len(self._slots[f])
        if used == len(rows):
            self._rows[f] = np.empty((used + max(8, used // 2), rows.shape[1]), rows.dtype)
            self._rows[f][:used] = rows
        self._rows[f][used] = mode[self.fields.fields[f]]
        self._slots[f] = np.append(self._slots[f], len(self))
        self.field_of = np.append(self.field_of, f)

    def compress(self, coordinates: np.ndarray, count: int) -> np.ndarray:
        """Keep the ``count`` directions that matter most to these rows of coordinates.

        Returns:
            The matrix that takes a row of old coordinates to the new ones.
        """

        def decompose() -> list[tuple[np.ndarray, np.ndarray]]:
            return [np.linalg.svd(coordinates[:, slots], False)[1:] for slots in self._slots]

        comm = self.fields.comm
        factors = comm.bcast(decompose() if comm.rank == 0 else None)
        if self.constraints:
            count = 2 * count // 3  # Leaves room for the supremizers.
        least = np.sort(np.concatenate([values for values, _ in factors]))[::-1][:count][-1]
        change, done = np.zeros((len(self), 0), coordinates.dtype), 0
        for f, (values, directions) in enumerate(factors):
            kept, slots = directions[values >= least], self._slots[f]
            self._rows[f] = kept @ self._rows[f][: len(slots)]
            change = np.pad(change, ((0, 0), (0, len(kept))))
            change[slots, done:] = kept.conj().T
            self._slots[f] = np.arange(done, done := done + len(kept))
        self.field_of = np.repeat(np.arange(len(self._rows)), [len(s) for s in self._slots])
        return change

    def _parts(self, count: int) -> list[tuple[slice | np.ndarray, np.ndarray, np.ndarray]]:
        parts = []
        for field, rows, slots in zip(self.fields.fields, self._rows, self._slots, strict=True):
            used = slots.searchsorted(count)
            parts.append((field, rows[:used], slots[:used]))
        return parts

    def add_supremizers(
        self, modes: range, matrix: PETSc.Mat, solve: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """For each of these modes of a constraint, the motion of the other fields that it resists.

        Without these, velocities that are all free of divergence would say nothing of a pressure.
        ``solve`` inverts ``matrix``, which is any Jacobian of the problem.
        """
        fields = self.fields

        def is_constraint(f: int) -> bool:
            inside = fields.indicator(f)
            b = inside * fields.random(np.random.default_rng([1, fields.comm.rank]))
            own = fields.times(matrix, inside * solve(b))
            return bool(fields.field_norms(own)[f] < _COUPLED * fields.field_norms(b)[f])

        if self.constraints is None:
            self.constraints = list(filter(is_constraint, range(len(self._rows))))
        for j in modes:
            if (f := self.field_of[j]) in self.constraints:
                response = solve(self.mode(j))
                response[fields.fields[f]] = 0
                if np.isfinite(sizes := fields.field_norms(response)).all():
                    self.extend(response, _NEW_MOTION * sizes)
