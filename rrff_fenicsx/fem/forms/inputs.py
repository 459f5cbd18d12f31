"""Everything that a solve depends on, found in the problem's compiled forms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import cell_nodes, native
from rrff_fenicsx.fem.compat_forms import (
    condition_value,
    dof_table,
    form_values,
    has_oriented_dofs,
)

# A copy of each input. One that has not changed between two readings is the same object in both.
Values: TypeAlias = tuple[np.ndarray, ...]
Role: TypeAlias = Literal["matrix", "load"]
_PROBED_CELLS = 48


@dataclass
class Source:
    """One live array: a Constant's value, a Function's DOFs, or the mesh's coordinates.

    Attributes:
        spaces: Those that read a Function's array. Views of its parts are one source.
        roles: Whether the matrix reads it, or the right-hand side, or both.
    """

    kind: Literal["constant", "function", "geometry"]
    live: np.ndarray
    spaces: list[Any] = field(default_factory=list)
    roles: set[Role] = field(default_factory=set)


class Inputs:
    """Reads, compares and restores the inputs of a problem. All calls are collective.

    Args:
        mesh: The mesh of all the forms.
        forms: The forms of each role.
        bcs: The Dirichlet conditions.
        unknowns: Functions that the forms read, but that are no inputs.
        earlier: Inputs to go on from, if they are of the same kinds and sizes.

    Attributes:
        last: The latest reading.
        goes_on: Whether readings of ``earlier`` are valid for these inputs.
    """

    def __init__(
        self,
        mesh: Mesh,
        forms: dict[Role, Sequence[fem.Form]],
        bcs: Sequence[fem.DirichletBC],
        unknowns: Sequence[fem.Function],
        earlier: Inputs | None = None,
    ) -> None:
        self._mesh, self._comm = mesh, mesh.comm
        found = [(role, v) for role, some in forms.items() for f in some for v in form_values(f)]
        found += [("load", condition_value(bc)) for bc in bcs]
        self._holders = [getattr(value, "x", value) for _, value in found]  # Keeps their ids apart.
        excluded = [native(u).x for u in unknowns]
        sources = {0: Source("geometry", mesh.geometry.x.reshape(-1), [], {"matrix", "load"})}
        for (role, value), holder in zip(found, self._holders, strict=True):
            if any(holder is vector for vector in excluded):
                continue
            if holder is value:
                source = sources.setdefault(id(holder), Source("constant", value.value.reshape(-1)))
            else:
                source = sources.setdefault(id(holder), Source("function", holder.array))
                if not any(value.function_space is space for space in source.spaces):
                    source.spaces.append(value.function_space)
            source.roles.add(role)
        self.sources = list(sources.values())
        self._readers = {
            role: [i for i, source in enumerate(self.sources) if role in source.roles]
            for role in ("matrix", "load")
        }
        self._layout = [(s.kind, len(s.live), s.roles) for s in self.sources]
        fits = earlier is not None and earlier._layout == self._layout
        self.goes_on: bool = self._comm.allreduce(fits, MPI.LAND)
        self.last: Values
        self.varied: np.ndarray
        if earlier is not None and self.goes_on:
            self.last, self.varied = earlier.last, earlier.varied
        else:
            self.last = tuple(source.live.copy() for source in self.sources)
            self.varied = np.zeros(len(self.sources), bool)
        self._features: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def varied_kinds(self) -> list[str]:
        """The kind of each input that has changed so far."""
        return [s.kind for s, varies in zip(self.sources, self.varied, strict=True) if varies]

    def read(self) -> Values:
        """The present values."""
        pairs = list(zip(self.sources, self.last, strict=True))
        changed = np.array([(source.live != last).any() for source, last in pairs])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, changed, MPI.LOR)
        self.varied |= changed
        self.last = tuple(
            source.live.copy() if new else last
            for (source, last), new in zip(pairs, changed, strict=True)
        )
        return self.last

    def same(
        self, first: Values | None, second: Values, role: Role, *, but_for_constants: bool = False
    ) -> bool:
        """Whether nothing that this role reads has changed between two readings."""
        return first is not None and all(
            first[i] is second[i] or (but_for_constants and self.sources[i].kind == "constant")
            for i in self._readers[role]
        )

    def constants(self, values: Values, role: Role) -> list[np.ndarray]:
        """The values of the Constants that this role reads."""
        return [value for source, value in self.of_role(values, role) if source.kind == "constant"]

    def of_role(self, values: Values, role: Role) -> Iterable[tuple[Source, np.ndarray]]:
        """The sources that this role reads, with their values."""
        return ((self.sources[i], values[i]) for i in self._readers[role])

    def write(self, values: Values) -> None:
        """Set the inputs to earlier values. Use it only inside ``borrowed``."""
        for source, value in zip(self.sources, values, strict=True):
            source.live[:] = value

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Put the user's values back after the block, whatever happens in it."""
        present = self.read()
        try:
            yield
        finally:
            self.write(present)

    def features(self, values: Values) -> np.ndarray:
        """A few real numbers that describe the inputs, on every rank and for any partition."""
        for i, (source, value) in enumerate(zip(self.sources, values, strict=True)):
            if i not in self._features or self._features[i][0] is not value:
                numbers = self._describe(source, value)
                if self._comm.size > 1:
                    self._comm.Allreduce(MPI.IN_PLACE, numbers)
                self._features[i] = value, numbers.view(float)
        return np.concatenate([self._features[i][1] for i in range(len(values))])

    def _describe(self, source: Source, value: np.ndarray) -> np.ndarray:
        """This rank's share of a Constant, or of a field's values in some cells and its sum."""
        if source.kind == "constant":
            return value * (self._comm.rank == 0)
        places, cells = self._probes
        if source.kind == "geometry":
            probed = np.zeros((_PROBED_CELLS, 3))
            probed[places] = value.reshape(-1, 3)[cell_nodes(self._mesh)[cells, 0]]
            return probed.ravel()
        parts = []
        for space in source.spaces:
            table = dof_table(space, cells)[:, :3]
            probed = np.zeros((_PROBED_CELLS, table.shape[1]), value.dtype)
            probed[places] = abs(value[table]) if has_oriented_dofs(space) else value[table]
            parts.append(probed.ravel())
        # The sums notice what the cells miss, such as values on a part of the boundary.
        dofmap = source.spaces[0].dofmap
        owned = value[: dofmap.index_map.size_local * dofmap.index_map_bs]
        return np.concatenate([*parts, [owned.sum(), abs(owned).sum()]])

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the probed cells this rank owns, and their local numbers."""
        topology = self._mesh.topology
        cells = topology.index_map(topology.dim)
        count = min(_PROBED_CELLS, cells.size_global)
        chosen = np.random.default_rng(0).choice(cells.size_global, count, replace=False)
        original = topology.original_cell_index[: cells.size_local]
        _, places, local = np.intersect1d(chosen, original, return_indices=True)
        return places, local


def given_numbers(forms: Sequence[fem.Form], bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """The forms' Constants, and this rank's sum of each condition's values."""
    constants = [c.value.ravel() for form in forms for c in native(form).constants]
    values = [condition_value(bc) for bc in bcs]
    sums = [(value.x.array if hasattr(value, "x") else value.value).sum() for value in values]
    return np.concatenate([sums, *constants])
