"""Imposes Dirichlet conditions on snapshots, so that all that is built from them obeys them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import constrains
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import Spaces, Structure, parts_of
from rrff_fenicsx.regression.reduction.pod import ChangedSnapshots, Snapshots


def conditions_by_part(bcs: Any, side: Spaces) -> list[list[fem.DirichletBC]]:
    """From one flat list of conditions, or from lists in the structure of the side."""
    structure, parts = Structure.of(side), parts_of(side)
    if isinstance(bcs, Mapping) or any(isinstance(item, list | tuple) for item in bcs):
        lists = [_listed(own) for own in structure.split(bcs, "bcs", optional=True)]
        for own, part in zip(lists, parts, strict=True):
            for bc in own:
                _part_of(bc, [part])
        return lists
    owners = [_part_of(bc, parts) for bc in bcs]
    return [[bc for bc, j in zip(bcs, owners, strict=True) if i == j] for i in range(len(parts))]


def _listed(bcs: Any) -> list[fem.DirichletBC]:
    return list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]


def _part_of(bc: Any, parts: list[Any]) -> int:
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(f"bcs must be DirichletBCs, not {type(bc).__name__}.")
    found = [
        i for i, V in enumerate(parts) if isinstance(V, fem.FunctionSpace) and constrains(bc, V)
    ]
    if not found:
        raise InputError("A boundary condition is not on the output space or a part of it.")
    if len(found) > 1:
        raise InputError(
            "A boundary condition fits several outputs. Give bcs as the outputs are given, with "
            "one list for each."
        )
    return found[0]


def constrained(
    snapshots: Snapshots, layout: SpaceLayout, bcs: Sequence[fem.DirichletBC]
) -> Snapshots:
    """Collective."""

    def imposed(row: np.ndarray) -> np.ndarray:
        function, result = layout.function(row), np.empty(layout.local_size)
        for bc in bcs:
            values = np.zeros(len(function.x.array), _values_of(bc).dtype)
            bc.set(values)
            dofs = bc.dof_indices()[0]
            function.x.array[dofs] = values[dofs] if layout.dtype.kind == "c" else values[dofs].real
        layout.read(function, result)
        return result

    if not bcs:
        return snapshots
    if not layout.nodal:
        return np.array([imposed(snapshots[i : i + 1][0]) for i in range(len(snapshots))])
    values = imposed(np.zeros(layout.local_size))
    fixed = values == imposed(np.ones(layout.local_size))
    return ChangedSnapshots(snapshots, lambda rows: np.where(fixed, values, rows))


def _values_of(bc: fem.DirichletBC) -> np.ndarray:
    return np.asarray(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value)
