"""Functions on copies of a mesh that differ only in where the nodes are."""

from __future__ import annotations

from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import space_on


def function_on(function: fem.Function, copy: Mesh) -> fem.Function:
    """The same DOF vector, not a copy of it, on a ``moved_copy`` of the Function's mesh."""
    return fem.Function(space_on(function.function_space, copy), function.x, function.name)
