"""The layout of a vector of unknowns, and its size in each field and component."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.compat_forms import dof_table, is_mixed

Entries: TypeAlias = "slice | np.ndarray"
EPS = float(np.finfo(PETSc.RealType).eps)
# A component that hardly changes in a call is measured against this share of its norm instead.
LEAST_CHANGE = 1e-6
_NOISE = 1e-11  # A component below this share of its field may be only the rounding of the others.
# In a least-squares fit, a component that may be noise must not outweigh the rest of its field,
# nor such a field the other fields.
_LEAST_IN_FIELD, _LEAST_OVERALL = 1e-4, 1e-9
_TINY = 1e-100


class Fields:
    """Arrays hold this rank's owned values, block after block. All calls are collective.

    It keeps nothing of the problem alive.

    Args:
        template: A vector of the unknowns.
        spaces: The space of each block. Without them, the vector's block size tells the components.

    Attributes:
        fields: The entries of each field: a block, or a part of a mixed one.
        components: The entries of each component of each field.
        fixed: The entries that are known to have Dirichlet values.
    """

    def __init__(self, template: PETSc.Vec, spaces: Sequence[Any] = ()) -> None:
        self.given, self.result = template.duplicate(), template.duplicate()
        self.comm: MPI.Comm = self.given.comm.tompi4py()
        self.size, self.total = template.getSizes()
        self.dtype = np.dtype(PETSc.ScalarType)
        self.fixed = np.zeros(0, np.intp)
        maps = [native(space).dofmap for space in spaces]
        sizes = [each.index_map.size_local * each.index_map_bs for each in maps] or [self.size]
        ends = np.cumsum([0, *sizes]).tolist()
        self.blocks = [slice(*ends[i : i + 2]) for i in range(len(sizes))]
        parts = [
            p for s, b in zip(spaces, self.blocks, strict=False) for p in fields_of(native(s), b)
        ]
        parts = parts or [(self.blocks[0], _strided(self.blocks[0], template.getBlockSize()))]
        self.fields = [field for field, _ in parts]
        self.components = [component for _, components in parts for component in components]
        self._widths = np.array([len(components) for _, components in parts])
        self._firsts = np.cumsum(self._widths) - self._widths
        self.signs = np.sign(np.sin(np.arange(1.0, self.size + 1) ** 2))

    def replace_vectors(self) -> None:
        """Call this after an error in PETSc, which can leave the vectors of a solve locked."""
        self.given, self.result = self.given.duplicate(), self.result.duplicate()

    def sum(self, local: np.ndarray) -> np.ndarray:
        """The sum over the ranks, in place."""
        if self.comm.size > 1:
            local = np.ascontiguousarray(local)
            self.comm.Allreduce(MPI.IN_PLACE, local)
        return local

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self.sum(np.array([np.vdot(x, x).real]))[0]))

    def norms(self, x: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each component."""
        return self._norms(x, self.components)

    def field_norms(self, x: np.ndarray) -> np.ndarray:
        return self._norms(x, self.fields)

    def scales(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """What each component's error is relative to: its norm, or its change if that is less."""
        norms = self.norms(x)
        smaller = np.fmin(norms, np.maximum(self.norms(x - state), LEAST_CHANGE * norms))
        return np.maximum(smaller, _NOISE * self._largest_in_field(norms) + _TINY)

    def field_scales(self, scales: np.ndarray) -> np.ndarray:
        """The error that each field may have, if its components share it equally."""
        return np.sqrt(self._widths) * np.minimum.reduceat(self.balanced(scales), self._firsts)

    def balanced(self, scales: np.ndarray) -> np.ndarray:
        """Scales for a least-squares fit."""
        least = _LEAST_IN_FIELD * self._largest_in_field(scales)
        return np.maximum(scales, np.maximum(least, _LEAST_OVERALL * scales.max()))

    def relative(self, difference: np.ndarray, scales: np.ndarray) -> float:
        """The largest of the components' relative norms. Infinite if any is not a number."""
        size = float((self.norms(difference) / scales).max())
        return size if size < np.inf else np.inf

    def weights(self, scales: np.ndarray) -> np.ndarray:
        """For each entry, its weight in a sum of squares that hears every component."""
        balanced, weights = self.balanced(scales), np.empty(self.size)
        for entries, scale in zip(self.components, balanced / balanced.max(), strict=True):
            weights[entries] = scale**-2
        return weights

    def indicator(self, f: int) -> np.ndarray:
        """One in field ``f``, and zero elsewhere."""
        inside = np.zeros(self.size)
        inside[self.fields[f]] = 1
        return inside

    def zeros(self) -> np.ndarray:
        return np.zeros(self.size, self.dtype)

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Normal values, with zeros where there are Dirichlet values."""
        x = rng.standard_normal(self.size).astype(self.dtype)
        x[self.fixed] = 0
        return x

    def times(self, matrix: PETSc.Mat, x: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """The product, without the Dirichlet rows."""
        self.given.setArray(x.conj() if adjoint else x)
        (matrix.multTranspose if adjoint else matrix.mult)(self.given, self.result)
        product = np.conj(self.result.array_r) if adjoint else self.result.array_r.copy()
        product[self.fixed] = 0
        return product

    def rounding(self, matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
        """For each component, the residual that rounding ``x`` causes."""
        sizes = EPS * self.norms(self.times(matrix, self.signs * x))
        return np.maximum(sizes, _NOISE * sizes.max() + _TINY)

    def is_at_rounding(
        self, matrix: PETSc.Mat, x: np.ndarray, residual: np.ndarray, roundings: float
    ) -> bool:
        """Whether each component of the residual is within so many roundings of ``x``."""
        floor = roundings * self.rounding(matrix, x)
        return bool((self.norms(residual) <= floor).all())

    def rounding_errors(self, matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
        """Errors of the size and disorder that computing each row of a residual at ``x`` has."""
        return EPS * self.signs[::-1] * abs(self.times(matrix, self.signs * x))

    def is_hermitian(self, matrix: PETSc.Mat) -> bool:
        x = self.random(np.random.default_rng(self.comm.rank))
        plain, turned = (self.times(matrix, x, adjoint=adjoint) for adjoint in (False, True))
        return bool((self.norms(plain - turned) <= 1e3 * EPS * self.norms(plain)).all())

    def _norms(self, x: np.ndarray, groups: list[Entries]) -> np.ndarray:
        parts = (x[entries] for entries in groups)
        return np.sqrt(self.sum(np.array([(part.conj() @ part).real for part in parts], float)))

    def _largest_in_field(self, sizes: np.ndarray) -> np.ndarray:
        return np.repeat(np.maximum.reduceat(sizes, self._firsts), self._widths)


def fields_of(space: Any, block: slice) -> Iterator[tuple[Entries, list[Entries]]]:
    """Each field of a C++ space, with its components."""
    count = space.element.num_sub_elements
    if is_mixed(space):
        for i in range(count):
            yield from fields_of(space.sub([i]), block)
    elif len(space.component()):
        components = [space.sub([i]) for i in range(count)] or [space]
        yield _owned(space, block), [_owned(component, block) for component in components]
    else:
        yield block, _strided(block, space.dofmap.index_map_bs)


def _strided(block: slice, width: int) -> list[Entries]:
    return [slice(block.start + i, block.stop, width) for i in range(width)]


def _owned(subspace: Any, block: slice) -> np.ndarray:
    table, used = dof_table(subspace), np.zeros(block.stop - block.start, bool)
    used[table[table < len(used)]] = True
    return block.start + np.flatnonzero(used)
