"""A problem's unknowns as one vector of owned values, and the size of a vector in each field."""

from __future__ import annotations

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from rrff_fenicsx.fem.compat_forms import dof_table
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.fem.spaces.arguments import owned_size

# A field that hardly changes in a call is measured against this share of its norm instead.
LEAST_CHANGE = 1e-6


class Unknowns:
    """Vectors hold this rank's owned values, block after block. All calls are collective.

    Attributes:
        fields: The entries of each field: a block, or a part of a mixed one.
        fixed: The entries that have Dirichlet values.
        total: The number of unknowns on all ranks.
    """

    def __init__(self, system: System) -> None:
        self._system, self.comm, self.functions = system, system.comm, system.functions
        self.dtype = self.functions[0].x.array.dtype
        ends = np.cumsum([0, *(owned_size(u.function_space) for u in self.functions)]).tolist()
        self.blocks = [slice(*ends[i : i + 2]) for i in range(len(self.functions))]
        self.size: int = ends[-1]
        self.total: int = self.comm.allreduce(self.size)
        self.fields = [
            field
            for u, block in zip(self.functions, self.blocks, strict=True)
            for field in _fields(u.function_space, block)
        ]
        marks = np.full(self.size, np.inf, self.dtype)
        system.impose_conditions(marks)
        self.fixed = np.flatnonzero(marks != np.inf)
        self._scratch = [u.x for u in (u.copy() for u in self.functions)]

    def sum(self, local: np.ndarray) -> np.ndarray:
        """The sum over the ranks, in place."""
        if self.comm.size > 1:
            local = np.ascontiguousarray(local)
            self.comm.Allreduce(MPI.IN_PLACE, local)
        return local

    def norms(self, x: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each field."""
        parts = (x[field] for field in self.fields)
        return np.sqrt(self.sum(np.array([np.vdot(part, part).real for part in parts])))

    def scales(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """What each field's error is relative to: its norm, or its change if that is less."""
        norms = self.norms(x)
        smaller = np.fmin(norms, np.maximum(self.norms(x - state), LEAST_CHANGE * norms))
        return np.maximum(smaller, 1e-100)

    def relative(self, difference: np.ndarray, scales: np.ndarray) -> float:
        """The largest of the fields' relative norms. Infinite if any is not a number."""
        size = float((self.norms(difference) / scales).max())
        return size if size < np.inf else np.inf

    def by_entry(self, of_fields: np.ndarray) -> np.ndarray:
        """Each field's number, at each of its entries."""
        spread = np.empty(self.size)
        for field, value in zip(self.fields, of_fields, strict=True):
            spread[field] = value
        return spread

    def with_conditions(self, x: np.ndarray) -> np.ndarray:
        """``x``, with the present Dirichlet values written into it."""
        self._system.impose_conditions(x)
        return x

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Normal values, with zeros where there are Dirichlet values."""
        x = rng.standard_normal(self.size).astype(self.dtype)
        x[self.fixed] = 0
        return x

    def ghosted(self, x: np.ndarray) -> list[np.ndarray]:
        """Each block with its ghost values. The arrays are reused by the next call."""
        for vector, block in zip(self._scratch, self.blocks, strict=True):
            vector.array[: block.stop - block.start] = x[block]
            vector.scatter_forward()
        return [vector.array for vector in self._scratch]

    def blank_blocks(self) -> list[np.ndarray]:
        """Zero arrays to assemble into, which ``assembled`` then sums."""
        for vector in self._scratch:
            vector.array[:] = 0
        return [vector.array for vector in self._scratch]

    def assembled(self) -> np.ndarray:
        """The sum of what the ranks added to ``blank_blocks``, without the Dirichlet rows."""
        x = np.empty(self.size, self.dtype)
        for vector, block in zip(self._scratch, self.blocks, strict=True):
            vector.scatter_reverse(la.InsertMode.add)
            x[block] = vector.array[: block.stop - block.start]
        x[self.fixed] = 0
        return x


def _fields(space: fem.FunctionSpace, block: slice) -> Iterator[slice | np.ndarray]:
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from _fields(space.sub(i), block)
    elif len(space.component()):
        entries = block.start + np.unique(dof_table(space)).astype(np.intp)
        yield entries[entries < block.stop]
    else:
        yield block
