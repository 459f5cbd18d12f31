"""Every use of DOLFINx and UFL that is private, or that differs between their versions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx)

import dolfinx
import numpy as np
from dolfinx.fem import DirichletBC, Function, FunctionSpace
from dolfinx.mesh import Mesh


def native(wrapper: Any) -> Any:
    """The C++ object behind a DOLFINx object. One mesh or space can have many Python wrappers."""
    return getattr(wrapper, "_cpp_object", wrapper)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The rows of ``mesh.geometry.x`` that each cell uses, with ghost cells last."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_maps(mesh: Mesh) -> Sequence[Any]:
    """The coordinate element of each cell type."""
    geometry = mesh.geometry
    return geometry.cmaps if hasattr(geometry, "cmaps") else [geometry.cmap]


def interpolation_points(space: FunctionSpace) -> np.ndarray:
    """The points that ``Function.interpolate`` asks for, cell by cell, shape ``(n, 3)``."""
    cells = np.arange(len(cell_nodes(space.mesh)), dtype=np.int32)
    geometry = native(space.mesh.geometry)
    x = dolfinx.cpp.fem.interpolation_coords(native(space.element), geometry, cells)
    return np.asarray(x).reshape(3, -1).T


def evaluate(u: Function, points: np.ndarray, cells: np.ndarray, tolerance: float) -> np.ndarray:
    """``u`` at points in known cells, pulling back to ``tolerance`` where cells are curved."""
    return u.eval(points, cells, tol=tolerance, maxit=50)


def constrains(bc: DirichletBC, space: FunctionSpace) -> bool:
    """Whether the condition is on this space, or on a part of it."""
    return native(space).contains(native(bc.function_space))


def nonlinear_conditions(problem: Any) -> Sequence[DirichletBC]:
    """A ``NonlinearProblem`` keeps its conditions only in the arguments of its residual."""
    _, (_, _, arguments) = problem.solver.getFunction()
    return arguments.get("bcs", [])


def is_global_constant(element: Any) -> bool:
    """Whether this is the "real" element, of one value for the whole mesh."""
    return getattr(element, "is_real", False)


def stored_components(symmetric_element: Any) -> list[int]:
    """For each entry of a symmetric tensor, the component that stores it."""
    return list(symmetric_element.pullback._symmetry.values())
