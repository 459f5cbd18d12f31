"""A problem's compiled forms, assembled on a few cells."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from numpy.lib.stride_tricks import sliding_window_view

from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.compat_forms import (
    Integral,
    dof_table,
    form_on,
    has_only_cells_and_facets,
    integrals,
    local_matrix,
    renumbered_space,
)
from rrff_fenicsx.fem.forms.equations import Equations

_CACHED = 1 << 15  # Numbers in a part of a product, so that its user finds it in the cache.


def can_sample(equations: Equations) -> bool:
    return all(map(has_only_cells_and_facets, equations.forms.all))


def cells_of_integrals(forms: list[fem.Form | None]) -> list[np.ndarray]:
    """For each integral, the local cells that it touches. Some may be ghosts."""
    return [np.unique(part.cells) for f in forms if f is not None for part in integrals(f)]


class CellSample:
    """Each chosen cell's own share of the equations. Every rank makes one, and calls it alike.

    A cell's share is what its integrals, and those of its facets, add to its own test functions.
    So the shares of all cells sum to the equations, for any kind of integral. DOLFINx does the
    assembly, through test spaces in which each chosen cell has DOFs of its own.

    Args:
        equations: Whose forms to assemble, at their live values.
        cells: Local cells, ascending.

    Attributes:
        tested: For each block, the entry of ``x.array`` that each row of a share tests.
        read: For each block, the entries of ``x.array`` that the shares depend on.
    """

    def __init__(self, equations: Equations, cells: np.ndarray) -> None:
        self._equations, self.cells = equations, cells
        self._spaces = [u.function_space for u in equations.functions]
        self._chosen = np.zeros(len(cell_nodes(equations.mesh)), bool)
        self._chosen[cells] = True
        self.tested = [dof_table(space, cells) for space in self._spaces]
        self._tests = []
        for space, table in zip(self._spaces, self.tested, strict=True):
            # What a facet adds to a neighbour that was not chosen goes to one spare row of DOFs.
            row = np.where(self._chosen, np.cumsum(self._chosen, dtype=np.int32) - 1, len(cells))
            width = table.shape[1]
            own = row[:, None] * np.int32(width) + np.arange(width, dtype=np.int32)
            self._tests.append(renumbered_space(space, own, table.size + width))

    def vectors(self) -> list[np.ndarray]:
        """For each block, the shares of ``F``, shape ``(cells, DOFs of a cell)``."""
        shares = []
        for form, table in zip(self._vector_forms, self.tested, strict=True):
            values = np.zeros(table.size + table.shape[1], self._equations.fields.dtype)
            if form is not None:
                fem.assemble_vector(values, form)
            shares.append(values[: table.size].reshape(table.shape))
        return shares

    def products(self, columns: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The shares of the Jacobian times vectors that are given at ``read``, in parts to add up.

        A part is a block, positions in ``cells``, and values ``(cells, DOFs of a cell, vectors)``.
        """
        for i, j, form, matrix, groups in self._matrices:
            matrix.data[:] = 0
            fem.assemble_matrix(matrix, form)
            width = self.tested[i].shape[1]
            for positions, starts, coupled in groups:
                entries = sliding_window_view(matrix.data, width * coupled.shape[1])
                size = max(1, _CACHED // (coupled.shape[1] * columns[j].shape[1]))
                for some in (slice(k, k + size) for k in range(0, len(starts), size)):
                    dense = entries[starts[some]].reshape(-1, width, coupled.shape[1])
                    yield i, positions[some], dense @ columns[j][coupled[some]]

    @cached_property
    def read(self) -> list[np.ndarray]:
        forms = self._equations.forms.all
        reached = [part.cells.ravel() for form in forms for part in self._restricted(form)]
        cells = np.unique(np.concatenate([self.cells, *reached]))
        return [np.unique(dof_table(space, cells)) for space in self._spaces]

    @cached_property
    def _vector_forms(self) -> list[fem.Form | None]:
        return [
            None if form is None else form_on(form, [test], self._restricted(form))
            for form, test in zip(self._equations.vector_forms, self._tests, strict=True)
        ]

    @cached_property
    def _matrices(self) -> list[tuple]:
        trials = []
        for space, read in zip(self._spaces, self.read, strict=True):
            table = dof_table(space)
            numbers = np.zeros(table.max(initial=-1) + 1, np.int32)
            numbers[read] = np.arange(len(read))
            trials.append(renumbered_space(space, numbers[table], len(read)))
        matrices = []
        for i, row in enumerate(self._equations.matrix_forms):
            for j, whole in enumerate(row):
                if whole is not None:
                    form = form_on(whole, [self._tests[i], trials[j]], self._restricted(whole))
                    matrix = local_matrix(form)
                    groups = _dense_groups(matrix, *self.tested[i].shape)
                    matrices.append((i, j, form, matrix, groups))
        return matrices

    def _restricted(self, form: fem.Form) -> list[Integral]:
        return [
            part._replace(entities=part.entities[self._chosen[part.cells].any(axis=1)])
            for part in integrals(form)
        ]


def _dense_groups(matrix: la.MatrixCSR, cells: int, width: int) -> list[tuple[np.ndarray, ...]]:
    """A cell's rows have the same columns, so BLAS can take those cells that have as many.

    A group is the cells' positions, where their entries start, and their columns.
    """
    starts = matrix.indptr[: cells * width : width]
    lengths = matrix.indptr[1 : cells * width + 1 : width] - starts
    groups: list[tuple[np.ndarray, ...]] = []
    for length in np.unique(lengths[lengths > 0]):
        positions = np.flatnonzero(lengths == length)
        own = starts[positions]
        groups.append((positions, own, matrix.indices[own[:, None] + np.arange(length)]))
    return groups
