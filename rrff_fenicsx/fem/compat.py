"""Every use of DOLFINx and UFL that is private, or that differs between their versions."""

from __future__ import annotations

import inspect
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import DirichletBC, Function, FunctionSpace
from dolfinx.mesh import Mesh
from ffcx.codegeneration import jit

_EVAL_TAKES_TOLERANCE = "tol" in inspect.signature(Function.eval).parameters  # Since 0.11.
_LONGEST_COMPILATION = 1800  # Seconds.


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


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    domain: ufl.Mesh,
    points: np.ndarray,
    links: int,
    spread: bool,
) -> Mesh:
    """A mesh with ghost cells, in which up to ``links`` cells meet at a facet. Collective.

    Without ``spread`` all cells stay on rank 0.
    """
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    takes = inspect.signature(dolfinx.mesh.create_mesh).parameters
    offered = {"max_facet_to_cell_links": links, "ghost_mode": ghosts}
    options = {name: value for name, value in offered.items() if name in takes}

    def on_first_rank(*_: object) -> object:
        return native(dolfinx.graph.adjacencylist(np.zeros((len(cells), 1), dtype=np.int32)))

    partitioner: Any = None
    if comm.size > 1 and not spread:
        partitioner = on_first_rank
    elif comm.size > 1 and "ghost_mode" in takes:  # After 0.11 the mesh makes the ghosts.
        partitioner = dolfinx.graph.partitioner()
    elif comm.size > 1:
        try:
            partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, links)
        except TypeError:  # The number of links came later than the ghost mode.
            partitioner = dolfinx.mesh.create_cell_partitioner(ghosts)
    return dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner, **options)


def moved_copy(mesh: Mesh, x: np.ndarray) -> Mesh:
    """A mesh with its nodes at ``x``, and the cells and numbering of ``mesh``. Collective."""
    own, cmap = mesh.geometry, coordinate_maps(mesh)[0]
    points = np.array(x[:, : own.dim], own.x.dtype, order="C")
    geometry = type(native(own))(
        native(own.index_map()), cell_nodes(mesh), native(cmap), points, own.input_global_indices
    )
    copy = type(native(mesh))(mesh.comm, native(mesh.topology), geometry)
    return Mesh(copy, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


def space_on(space: FunctionSpace, copy: Mesh) -> FunctionSpace:
    """The space, with its DOF numbers, on a ``moved_copy`` of its mesh. Takes no communicator."""
    own = native(space)
    moved = type(own)(native(copy), own.element, own.dofmap)
    return FunctionSpace(copy, space.ufl_element(), moved)


def interpolation_points(space: FunctionSpace) -> np.ndarray:
    """The points that ``Function.interpolate`` asks for, cell by cell, shape ``(n, 3)``."""
    cells = np.arange(len(cell_nodes(space.mesh)), dtype=np.int32)
    geometry = native(space.mesh.geometry)
    x = dolfinx.cpp.fem.interpolation_coords(native(space.element), geometry, cells)
    return np.asarray(x).reshape(3, -1).T


def evaluate(u: Function, points: np.ndarray, cells: np.ndarray, tolerance: float) -> np.ndarray:
    """``u`` at points in known cells, pulling back to ``tolerance`` where cells are curved."""
    if _EVAL_TAKES_TOLERANCE:
        return u.eval(points, cells, tol=tolerance, maxit=50)
    return u.eval(points, cells)


def constrains(bc: DirichletBC, space: FunctionSpace) -> bool:
    """Whether the condition is on this space, or on a part of it."""
    return native(space).contains(native(bc.function_space))


def nonlinear_conditions(problem: Any) -> Sequence[DirichletBC]:
    """A ``NonlinearProblem`` keeps its conditions only in the arguments of its callbacks.

    They are keywords since 0.11, and bound by ``partial`` in 0.10. Users may replace a callback.
    """
    for callback in (problem.solver.getFunction()[-1], problem.solver.getJacobian()[-1]):
        function, arguments, keywords = callback or (None, (), {})
        bound = (*getattr(function, "args", ()), *getattr(function, "keywords", {}).values())
        for value in (*keywords.values(), *arguments, *bound):
            if isinstance(value, list | tuple) and value and isinstance(value[0], DirichletBC):
                return value
    return []


def is_global_constant(element: Any) -> bool:
    """Whether this is the "real" element, of one value for the whole mesh."""
    return getattr(element, "is_real", False)


def stored_components(symmetric_element: Any) -> list[int]:
    """For each entry of a symmetric tensor, the component that stores it."""
    return list(symmetric_element.pullback._symmetry.values())


@contextmanager
def patient_compilation() -> Iterator[None]:
    """For a block in which groups of ranks may compile the same form at once.

    FFCx waits 10 s for a form that another process is compiling. Here it goes on waiting, unless
    the unfinished file is older than the block, and so was left by a run that was killed.
    """
    look_up, began = jit.get_cached_module, time.time() - 2  # File times can be coarse.

    def wait(module_name: str, object_names: Any, cache_dir: Any, *rest: Any) -> Any:
        deadline = time.monotonic() + _LONGEST_COMPILATION
        while True:
            try:
                return look_up(module_name, object_names, cache_dir, *rest)
            except TimeoutError:
                with suppress(FileNotFoundError):  # The other failed. Trying shows why.
                    source = Path(cache_dir, module_name).with_suffix(".c")
                    if source.stat().st_mtime < began or time.monotonic() > deadline:
                        raise

    jit.get_cached_module = wait
    try:
        yield
    finally:
        jit.get_cached_module = look_up
