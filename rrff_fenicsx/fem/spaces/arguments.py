"""Checks that a Function handed to a solver lies in the space that the solver expects."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import native


def require_space(given: fem.FunctionSpace, expected: fem.FunctionSpace, name: str) -> None:
    """Raise unless the two spaces share their mesh, element and DOF order on this rank."""
    if native(given) is native(expected):
        return
    if native(given.mesh) is not native(expected.mesh):
        difference = "is on another mesh"
    elif given.ufl_element() != expected.ufl_element():
        difference = f"has the element {given.ufl_element()}, not {expected.ufl_element()}"
    elif not np.array_equal(given.dofmap.list, expected.dofmap.list):
        difference = "has another DOF order"
    else:
        return
    raise InputError(f"{name} is not in the problem's space: it {difference}.")


def require_function(u: object, space: fem.FunctionSpace | None, name: str) -> None:
    """Raise unless ``u`` is a whole Function, laid out on this rank as in ``space`` if given."""
    if not isinstance(u, fem.Function):
        raise InputError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if space is not None:
        require_space(u.function_space, space, name)
    if len(u.function_space.component()):
        raise InputError(f"{name} is a view of part of a Function. Call its collapse() first.")


def owned_size(space: fem.FunctionSpace) -> int:
    """How many leading entries of ``Function.x.array`` this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs
