"""Functions from values at scattered points, and values at points from Functions."""

import zlib
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.meshes.boundary_gap import boundary_gap
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.meshes.triangulation import triangulate
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.transfer.interpolation import require_in_space
from rrff_fenicsx.fem.transfer.probe import Probe
from rrff_fenicsx.parallel.collective import require_same, shared_errors

_SIMPLICES = {2: "interval", 3: "triangle", 4: "tetrahedron"}


class PointSpace:
    """A function space whose DOFs are the values at a list of points. See ``space_from_points``.

    Args:
        space: A Lagrange space.
        points: The points, shape ``(n, dim)``, the same on every rank.
        rows: The point of each of this rank's DOF blocks, ghosts included.
    """

    def __init__(self, space: FunctionSpace, points: np.ndarray, rows: np.ndarray) -> None:
        self.space, self.points, self._rows = space, points, rows
        self._shape = (len(points), *space.value_shape)
        self._blanks = Blanks(space)

    def function(self, values: ArrayLike) -> Function:
        """The Function with these values, shape ``(n, *shape)``, given in full on every rank.

        Collective. The Function is complex if the values are, or if DOLFINx is.
        """
        with shared_errors(self.space.mesh.comm):
            values = _numbers(values, "values", "biufc")
            if values.shape not in (self._shape, (len(self.points), self.space.value_size)):
                raise InputError(f"The values need shape {self._shape}, not {values.shape}.")
        is_complex = np.iscomplexobj(values) or np.iscomplexobj(dolfinx.default_scalar_type(0))
        dtype = np.complex128 if is_complex else np.float64
        u = self._blanks(np.dtype(dtype))
        u.x.array[:] = values[self._rows].ravel()
        return u

    def values(self, function: Function) -> np.ndarray:
        """The values at the points, shape ``(n, *shape)``, on every rank. Collective."""
        comm = self.space.mesh.comm
        with shared_errors(comm):
            require_in_space(function, self.space, "The Function")
            if not np.array_equal(function.function_space.dofmap.list, self.space.dofmap.list):
                raise InputError("The Function must be in this PointSpace's own space.")
        owned = self.space.dofmap.index_map.size_local
        mine = function.x.array.reshape(-1, *self._shape[1:])[:owned]
        values = np.empty(self._shape, dtype=mine.dtype)
        for rows, part in comm.allgather((self._rows[:owned], mine)):
            values[rows] = part
        return values


def space_from_points(
    points: ArrayLike, *, shape: tuple[int, ...] = (), comm: MPI.Comm | None = None
) -> PointSpace:
    """The P1 space on the Delaunay triangulation of scattered points. Collective.

    The mesh fills the points' convex hull. Points on a line or a plane give a mesh of that
    dimension, and trailing coordinates that are all zero are dropped.

    Args:
        points: Shape ``(n,)`` or ``(n, dim)`` with ``dim`` up to 3, the same on every rank.
        shape: Value shape, such as ``(2,)`` for a vector at each point.
        comm: Communicator of the mesh, by default ``MPI.COMM_WORLD``.

    Raises:
        InputError: There are fewer than two points, or some are NaN or repeated.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    points = _same_points(points, comm).astype(np.float64)
    arrays = None
    with shared_errors(comm):
        if comm.rank == 0:
            cells = triangulate(points)
            gdim = np.flatnonzero(points.any(axis=0)).max() + 1
            arrays = MeshArrays(_SIMPLICES[cells.shape[1]], 1, "unset", points[:, :gdim], cells)
    mesh = build_mesh(arrays, comm).mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, tuple(shape) or None))
    return PointSpace(space, points, node_numbers(space))


def node_numbers(space: FunctionSpace) -> np.ndarray:
    """The mesh's input number of each DOF block, for DOFs on its vertices or on all its nodes."""
    geometry, dofs = space.mesh.geometry, space.dofmap.list
    numbers = np.zeros(dofs.max(initial=-1) + 1, dtype=np.int64)
    numbers[dofs] = geometry.input_global_indices[cell_nodes(space.mesh)[:, : dofs.shape[1]]]
    return numbers


def evaluate_at(space: FunctionSpace, points: ArrayLike) -> Callable[[Function], np.ndarray]:
    """Locate points once, for evaluating many Functions there. Collective, as is the result.

    Args:
        space: Space of the Functions.
        points: Shape ``(n,)`` or ``(n, dim)``, the same on every rank.

    Returns:
        A map from a Function to its values, shape ``(n, components)``, on every rank.

    Raises:
        InputError: Points lie outside the mesh, by more than a curved boundary explains.
    """
    mesh, comm = space.mesh, space.mesh.comm
    points = _same_points(points, comm)
    probe, placement = shared_probe(mesh, points), Placement(mesh)

    def evaluate(u: Function) -> np.ndarray:
        nonlocal probe, placement
        with shared_errors(comm):
            require_in_space(u, space, "The Function to evaluate")
        if placement.moved():
            probe, placement = shared_probe(mesh, points), Placement(mesh)
        return np.vstack(comm.allgather(probe(u)))

    return evaluate


def shared_probe(mesh: Mesh, given: ArrayLike) -> Probe:
    """For points that every rank has, and that lie in the mesh. The ranks take a run each."""
    comm = mesh.comm
    points = _same_points(given, comm)
    mine = np.array_split(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), comm.size)[comm.rank]
    probe = Probe(mesh, mine)
    if comm.allreduce(probe.distances.any(), MPI.LOR):
        outside = np.concatenate(comm.allgather(probe.distances > boundary_gap(mesh, mine)))
        if outside.any():
            raise InputError(
                f"{outside.sum()} of the {len(points)} points lie outside the mesh. The first is "
                f"point {outside.argmax()} (counting from 0), at {points[outside][0].tolist()}."
            )
    return probe


def _same_points(given: ArrayLike, comm: MPI.Comm) -> np.ndarray:
    with shared_errors(comm):
        points = _numbers(given, "points", "iuf")
        points = points.astype(np.float32 if points.dtype == np.float32 else np.float64)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise InputError(
                f"The points need shape (n, 1), (n, 2) or (n, 3), not {points.shape}. "
                "Give one point a row."
            )
        if (bad := ~np.isfinite(points).all(axis=1)).any():
            raise InputError(f"Point {bad.argmax()} (counting from 0) is NaN or infinite.")
    require_same(comm, (points.shape, zlib.crc32(points.tobytes())), "the points")
    return points


def _numbers(given: ArrayLike, what: str, kinds: str) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"The {what} are not an array of numbers: {error}") from error
    if array.dtype.kind not in kinds:
        raise InputError(f"The {what} cannot be of type {array.dtype}.")
    return array
