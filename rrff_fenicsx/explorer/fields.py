"""The fields that the page offers, and the scalars that it can colour them by."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
from dolfinx import fem

from rrff_fenicsx.explorer.patches import Patch, outside
from rrff_fenicsx.fem.compat import coordinate_maps, stored_components
from rrff_fenicsx.fem.spaces.elements import carrier, is_nodal


class ShownField:
    """One part of the output, or one field of a mixed element.

    Args:
        name: For the menu.
        part: Its index in the output.
        path: Leads to the field within a mixed element.
        example: A prediction of that part.

    Attributes:
        space: A Lagrange or DG space that holds the field.
        components: The names of the scalars on offer.
    """

    def __init__(self, name: str, part: int, path: tuple[int, ...], example: fem.Function) -> None:
        self.name, self.part, self._path = name, part, path
        self.space, self._holder = example.function_space, None
        own = self._field_of(self.space)
        element, shape = own.ufl_element(), tuple(own.value_shape)
        if path or not is_nodal(element):
            element = element if is_nodal(element) else carrier(element, shape)
            self.space = fem.functionspace(own.mesh, element)
            self._holder = fem.Function(self.space, dtype=example.dtype)
        self._entries = stored_components(element) if element.is_symmetric else slice(None)
        self.jumps, self._degree = element.discontinuous, element.embedded_superdegree
        self.can_warp = shape == (own.mesh.geometry.dim,)

        self._is_complex = np.iscomplexobj(example.x.array)
        names = _entry_names(shape)
        if self._is_complex:
            names = [f"{side} {entry}" for entry in names for side in ("Re", "Im")]
        self.components = names if len(names) == 1 else ["magnitude", *names]

    @functools.cached_property
    def whole(self) -> Patch:
        """The uncut mesh, in pieces that are fine enough for this field."""
        is_curved = max(self._degree, coordinate_maps(self.space.mesh)[0].degree) > 1
        return outside(self.space.mesh, 2 if is_curved else 1)

    def entries(self, u: fem.Function) -> np.ndarray:
        """The values at the nodes of ``space``, shape ``(nodes, entries)``."""
        if self._holder is not None:
            self._holder.interpolate(self._field_of(u))
            u = self._holder
        return u.x.array.reshape(-1, self.space.dofmap.bs)[:, self._entries]

    def scalar(self, u: fem.Function, component: int) -> np.ndarray:
        """One of the ``components`` at each node."""
        entries = self.entries(u)
        if self._is_complex:
            entries = np.stack([entries.real, entries.imag], axis=2).reshape(len(entries), -1)
        if component == 0 and len(self.components) > 1:
            return np.sqrt(np.einsum("ij,ij->i", entries, entries))
        return entries[:, max(component - 1, 0)].real

    def _field_of(self, whole: Any) -> Any:
        return functools.reduce(lambda parent, i: parent.sub(i), self._path, whole)


def _entry_names(shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return ["value"]
    if max(shape) <= 3:
        return ["".join(axes) for axes in itertools.product(*("xyz"[:size] for size in shape))]
    return [", ".join(map(str, index)) for index in np.ndindex(shape)]
