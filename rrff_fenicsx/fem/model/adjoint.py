"""Adjoint products in L2, or in the dot product of DOF vectors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.model.fitted import FittedModel
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout, named
from rrff_fenicsx.fem.spaces.riesz import RieszMap


class Adjoint:
    """Keeps the mass matrices of a model's parts. Collective."""

    def __init__(self, inputs: PartsLayout, outputs: PartsLayout) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._pairings = {layout: Pairing(layout) for layout in [*inputs.parts, *outputs.parts]}

    def __call__(self, model: FittedModel, u: np.ndarray, weights: list[Any], in_l2: bool) -> Any:
        """``weights`` has each output part's values, or ``None``."""
        pairs = list(zip(self._outputs.parts, weights, strict=True))
        used = self._inputs.parts + [layout for layout, weight in pairs if weight is not None]
        if in_l2:
            self._pairings |= {layout: self._pairings[layout].current() for layout in used}
            weights = [w if w is None else self._pairings[part].covector(w) for part, w in pairs]
        elif any(layout.reduced for layout in used):
            raise InputError("inner='dofs' does not apply to histories. Use inner='L2'.")
        elif not all(getattr(layout, "nodal", True) for layout in used):
            raise InputError("inner='dofs' needs Lagrange or DG spaces. Use inner='L2'.")
        makers = [self._pairings[p].riesz if in_l2 else p.function for p in self._inputs.parts]
        gradient = model.vjp(u, weights)
        values = [
            make(gradient[own]) for make, own in zip(makers, self._inputs.slices, strict=True)
        ]
        return named(self._inputs.structure, values)


class Pairing:
    """Between one part's values and covectors, on the mesh where it is now. Collective.

    That is where the user assembles the products that an adjoint must satisfy.
    """

    def __init__(self, layout: Any) -> None:
        self._layout = layout

    def current(self) -> Pairing:
        """This pairing, or a new one if the mesh has moved."""
        layout = self._layout
        if not isinstance(layout, SpaceLayout) or not layout.placement.moved():
            return self
        if not layout.nodal:
            raise InputError(
                "The mesh has moved since the fit. On a moved mesh, vjp needs Lagrange or DG "
                "spaces. Move it back."
            )
        return Pairing(SpaceLayout(layout.space, layout.is_complex))

    def covector(self, row: np.ndarray) -> np.ndarray:
        return self._layout.inner.weigh(row[None])[0]

    @cached_property
    def riesz(self) -> Callable[[np.ndarray], Any]:
        """Gives the Function, or the numbers, with a covector."""
        if self._layout.reduced:  # Its coordinates are orthonormal.
            return self._layout.change
        return RieszMap(self._layout) if isinstance(self._layout, SpaceLayout) else np.array
