"""Interpolates Functions from one space into another, on the same mesh or a different one."""

from collections.abc import Callable
from typing import Literal

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.compat import cell_nodes, interpolation_points, native
from rrff_fenicsx.fem.meshes.boundary_gap import boundary_gap
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.transfer.probe import Probe, count_distinct, parts
from rrff_fenicsx.parallel.collective import shared_errors


class Transfer:
    """Interpolation from one space into another, set up once. Collective, and so is each call.

    Two meshes of one curved domain differ along its boundary. A point in the gap between them takes
    the value at the nearest point of the source mesh, and does not count as outside. If either
    mesh has moved since the last call, the points are located again.

    Args:
        source_space: Space of the Functions to interpolate.
        target_space: Space of the results, with the same value shape.
        outside: For points outside the source mesh, ``"raise"`` or take the ``"nearest"`` value.

    Raises:
        InputError: The value shapes differ, or the source mesh does not cover the target's points.
    """

    def __init__(
        self,
        source_space: FunctionSpace,
        target_space: FunctionSpace,
        *,
        outside: Literal["raise", "nearest"] = "raise",
    ) -> None:
        if outside not in ("raise", "nearest"):
            raise InputError(f"outside must be 'raise' or 'nearest', not {outside!r}.")
        shapes = tuple(source_space.value_shape), tuple(target_space.value_shape)
        if shapes[0] != shapes[1] and set(shapes) != {(), (1,)}:
            raise InputError(f"Values of shape {shapes[0]} cannot become shape {shapes[1]}.")
        _require_whole(target_space)
        self.source_space, self.target_space, self._outside = source_space, target_space, outside
        source, target = source_space.mesh, target_space.mesh
        # One of the meshes may be a private copy on each rank.
        self._comm = max(source.comm, target.comm, key=lambda comm: comm.size)
        self._blanks = Blanks(target_space)
        self._probes: list[tuple[Probe, np.ndarray]] = []
        same_mesh = native(source) is native(target)
        pairs = _part_spaces(source_space), _part_spaces(target_space)
        self._same_dofs = same_mesh and self._comm.allreduce(
            same_layout(source_space, target_space), MPI.LAND
        )
        if not self._same_dofs and any(V.ufl_element().is_quadrature for V in pairs[0]):
            raise InputError("A quadrature Function has no values between its points. Project it.")
        cell_by_cell = len(pairs[0]) == len(pairs[1]) and all(map(_cell_by_cell, *pairs))
        if not (self._same_dofs or (same_mesh and cell_by_cell)):
            self._locate_all()

    def __call__(self, u: Function, out: Function | None = None) -> Function:
        """Interpolate ``u`` into ``out``, or into a new Function with the name of ``u``."""
        with shared_errors(self._comm):
            require_in_space(u, self.source_space, "The Function to interpolate")
            if out is not None:
                require_in_space(out, self.target_space, "out")
                if u.dtype.kind == "c" and out.dtype.kind != "c":
                    raise InputError("out is real, and cannot hold a complex Function.")
        if self._probes and self._comm.allreduce(
            any(placement.moved_here() for placement in self._placements), MPI.LOR
        ):
            self._locate_all()
        if out is None:
            out = self._new(u)
        elif not self._probes and out.dtype != u.dtype:
            u = _as_complex(u)
        u.x.scatter_forward()
        if self._probes:
            self._evaluate(u, out)
        elif self._same_dofs and same_layout(u.function_space, out.function_space):
            out.x.array[:] = u.x.array
        else:
            for source, target in zip(parts(u), parts(out), strict=True):
                target.interpolate(source)
        out.x.scatter_forward()
        return out

    def _dtype(self, u: Function) -> np.dtype:
        real = self.target_space.mesh.geometry.x.dtype
        return np.result_type(real, np.complex64) if u.dtype.kind == "c" else real

    def _new(self, u: Function) -> Function:
        out = self._blanks(self._dtype(u))
        out.name = u.name
        return out

    def _evaluate(self, u: Function, out: Function) -> None:
        start = 0
        for target, (probe, rows) in zip(parts(out), self._probes, strict=True):
            stop = start + target.function_space.value_size
            values = np.ascontiguousarray(probe(u)[rows, start:stop].T)
            target.interpolate(lambda _, values=values: values)
            start = stop

    def _locate_all(self) -> None:
        self._probes = [self._locate(V) for V in _part_spaces(self.target_space)]
        self._placements = [Placement(V.mesh) for V in (self.source_space, self.target_space)]

    def _locate(self, space: FunctionSpace) -> tuple[Probe, np.ndarray]:
        """A probe for an unmixed space, and its row for each interpolation point of each cell."""
        points, element = interpolation_points(space), space.ufl_element()
        mesh = space.mesh
        centres = mesh.geometry.x[cell_nodes(mesh)].mean(axis=1)
        centres = centres.repeat(len(space.element.interpolation_points), axis=0)
        # Each point takes the side of its own cell, at a jump, a crack or two bodies' contact.
        leanings: np.ndarray | None = 1e-2 * (centres - points)
        if element.is_quadrature or element.discontinuous or not space.element.interpolation_ident:
            rows = np.arange(len(points))
        else:
            dofs = space.dofmap.list.reshape(len(points), -1)[:, 0] if len(points) else []
            _, first, rows = np.unique(dofs, return_index=True, return_inverse=True)
            points = points[first]
            # Which of a node's cells comes first depends on the partition, so it must not choose
            # between the values of a source that jumps everywhere.
            smooth = self.source_space.ufl_element().sobolev_space == ufl.H1
            leanings = 1e-2 * (centres[first] - points) if smooth else None
        probe = Probe(self.source_space.mesh, points, leanings)
        if self._outside == "raise" and self._comm.allreduce(probe.distances.any(), MPI.LOR):
            points, distances = points[probe.distances > 0], probe.distances[probe.distances > 0]
            gaps = boundary_gap(self.source_space.mesh, points) + boundary_gap(mesh, points)
            if count := count_distinct(self._comm, points[distances > gaps]):
                farthest = self._comm.allreduce(distances.max(initial=0), MPI.MAX)
                raise InputError(
                    f"{counted(count, 'point')} lie{'s' * (count == 1)} outside the mesh that has "
                    f"the values, by up to {farthest:.3g}. Check that both meshes cover the same "
                    "domain in the same units."
                )
        return probe, rows


def interpolate_callable(
    f: Callable[[np.ndarray], np.ndarray], space: FunctionSpace, blanks: Blanks | None = None
) -> Function:
    """Interpolate ``f``, which maps points ``(3, n)`` to values ``(components, n)``. Collective.

    A constant is accepted, and a mixed space takes all of its components in order. The result is
    complex if the values are, or if DOLFINx is.

    Raises:
        InputError: The values have the wrong shape, or are not finite.
    """
    _require_whole(space)
    comm, size, start, blocks = space.mesh.comm, space.value_size, 0, []
    with shared_errors(comm):
        for part in _part_spaces(space):
            values = _call(f, interpolation_points(part).T.copy(), size)
            blocks.append(np.ascontiguousarray(values[start : start + part.value_size]))
            start += part.value_size
    dtype = space.mesh.geometry.x.dtype
    is_complex = any(map(np.iscomplexobj, [*blocks, dolfinx.default_scalar_type(0)]))
    if comm.allreduce(is_complex, MPI.LOR):
        dtype = np.result_type(dtype, np.complex64)
    u = (blanks or Blanks(space))(dtype)
    for target, block in zip(parts(u), blocks, strict=True):
        target.interpolate(lambda _, block=block: block)
    u.x.scatter_forward()
    return u


def _call(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray, size: int) -> np.ndarray:
    count = x.shape[1]
    if count == 0:
        return np.zeros((size, 0))
    result = f(x)
    try:
        values = np.asarray(result)
    except ValueError as error:
        raise InputError("The callable's components must each have one value a point.") from error
    if values.dtype.kind not in "biufc":
        raise InputError(f"The callable must return numbers, not {type(result).__name__}.")
    if values.size == size:
        values = np.broadcast_to(values.reshape(size, 1), (size, count))
    if values.size != size * count or values.shape[-1] != count:
        raise InputError(
            f"For points of shape (3, n) the callable must return shape ({size}, n), but for "
            f"n = {count} it returned {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError("The callable returned NaN or infinite values.")
    return values.reshape(size, count)


def require_in_space(u: Function, space: FunctionSpace, what: str) -> None:
    """Raise ``InputError`` unless ``u`` has the mesh and the element of ``space``."""
    if not isinstance(u, Function):
        raise InputError(f"{what} must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if native(u.function_space.mesh) is not native(space.mesh):
        raise InputError(f"{what} is on another mesh than expected.")
    if u.function_space.ufl_element() != space.ufl_element():
        raise InputError(
            f"{what} has the element {u.function_space.ufl_element()}, not {space.ufl_element()}."
        )


def _as_complex(u: Function) -> Function:
    u = u.collapse() if len(u.function_space.component()) else u
    result = Function(u.function_space, dtype=np.result_type(u.dtype, np.complex64))
    result.x.array[:] = u.x.array
    return result


def _require_whole(space: FunctionSpace) -> None:
    if len(space.component()):
        raise InputError("A sub-space has no Functions of its own. Pass V.sub(i).collapse()[0].")


def _cell_by_cell(source: FunctionSpace, target: FunctionSpace) -> bool:
    """Whether DOLFINx's one-mesh interpolation takes this pair, and ignores the order of cells."""
    one, other = source.ufl_element(), target.ufl_element()
    return (
        source.value_shape == target.value_shape
        and not (one.is_symmetric or other.is_symmetric or other.is_quadrature)
        and (other.discontinuous or one.sobolev_space in (ufl.H1, other.sobolev_space))
    )


def same_layout(one: FunctionSpace, other: FunctionSpace) -> bool:
    return one is other or (
        one.ufl_element() == other.ufl_element()
        and not len(one.component())
        and not len(other.component())
        and np.array_equal(one.dofmap.list, other.dofmap.list)
    )


def _part_spaces(space: FunctionSpace) -> list[FunctionSpace]:
    if not space.ufl_element().is_mixed:
        return [space]
    return [part for i in range(space.num_sub_spaces) for part in _part_spaces(space.sub(i))]
