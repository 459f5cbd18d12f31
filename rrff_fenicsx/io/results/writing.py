"""Writes many Functions of one space, such as predictions, in the format that a suffix names."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import coordinate_maps
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.transfer.interpolation import Transfer, require_in_space
from rrff_fenicsx.fem.transfer.nodal_values import OutputSites, lagrange_space, natural_degree
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.fem.transfer.probe import parts
from rrff_fenicsx.io.files.paths import staging_folder, writing
from rrff_fenicsx.io.results.xdmf_writer import named_parts, write_xdmf
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory

__all__ = ["RESULT_SUFFIXES", "write_results", "write_xdmf"]

RESULT_SUFFIXES = (".xdmf", ".bp", ".npz")


def write_results(
    path: str | os.PathLike[str],
    functions: Function | Iterable[Function],
    *,
    points: ArrayLike | None = None,
) -> None:
    """Write Functions of one space, taking them one at a time. Collective.

    Args:
        path: ``.xdmf`` and ``.bp`` (VTX, which keeps high order and jumps) give a time series with
            the times 0, 1, 2, ... ``.npz`` gives ``points`` and ``values``, of shape
            ``(samples, points)`` or ``(samples, points, components)``.
        functions: The Functions.
        points: Where to evaluate them for ``.npz``. By default at the Lagrange nodes of their
            degree, in an order that ignores the partition, with the mean where they jump. The
            other formats hold the mesh, and do not use this.

    Raises:
        InputError: The suffix is unknown, the path cannot be written, or the spaces differ.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in RESULT_SUFFIXES:
        raise InputError(f"Cannot tell the format of {path}. End it in one of {RESULT_SUFFIXES}.")
    rest = iter([functions] if isinstance(functions, Function) else functions)
    first = next(rest, None)
    if not isinstance(first, Function):
        raise InputError(f"There are no Functions to write to {path}.")
    if suffix == ".xdmf":
        write_xdmf(path, itertools.chain([first], rest), times=itertools.count())
        return
    comm = first.function_space.mesh.comm
    with staging_folder(path, comm) as folder:
        staged = folder / path.name
        if suffix == ".bp":
            on_root(comm, lambda: _require_replaceable(path))
            _write_vtx(staged, first, _checked(first, rest))
        else:
            _write_npz(staged, first, _checked(first, rest), points)

        def publish() -> None:
            with writing(path):
                if suffix == ".bp" and path.exists():
                    os.replace(path, folder / "earlier")
                os.replace(staged, path)

        on_root(comm, publish)


def _checked(first: Function, rest: Iterator[Function]) -> Iterator[Function]:
    yield first
    for i, u in enumerate(rest, start=1):
        with shared_errors(first.function_space.mesh.comm):
            require_in_space(u, first.function_space, f"Function {i}")
        yield u


def _require_replaceable(path: Path) -> None:
    if path.is_dir() and any(path.iterdir()) and not (path / "md.idx").exists():
        raise InputError(f"Cannot write {path}: it is a folder of other files.")


def _write_vtx(path: Path, first: Function, functions: Iterable[Function]) -> None:
    if not dolfinx.has_adios2:
        raise InputError("This DOLFINx was built without ADIOS2, which .bp needs. Write .xdmf.")
    mesh = first.function_space.mesh
    fields = dict(named_parts([first], [first.name]))
    spaces = [u.function_space for u in fields.values()]
    # VTX takes one Lagrange element a file, and draws the cells through that element's nodes.
    degree = max(coordinate_maps(mesh)[0].degree, *map(natural_degree, spaces))
    jumps = any(space.ufl_element().sobolev_space != ufl.H1 for space in spaces)
    transfers = [
        Transfer(space, lagrange_space(mesh, degree, space.value_shape, discontinuous=jumps))
        for space in spaces
    ]
    outputs = [transfer(u) for transfer, u in zip(transfers, fields.values(), strict=True)]
    for name, output in zip(fields, outputs, strict=True):
        # The names go unescaped into the file's XML schema.
        output.name = name.translate(str.maketrans(dict.fromkeys("<>&\"'/", "_")))
    with dolfinx.io.VTXWriter(mesh.comm, path, outputs, engine="BP4") as writer:
        for time, u in enumerate(functions):
            for transfer, part, output in zip(transfers, parts(u), outputs, strict=True):
                transfer(part, output)
            writer.write(float(time))


def _write_npz(
    path: Path, first: Function, functions: Iterable[Function], points: ArrayLike | None
) -> None:
    space, comm = first.function_space, first.function_space.mesh.comm
    if points is None:
        nodes = OutputSites(space.mesh, max(natural_degree(u.function_space) for u in parts(first)))
        points, placement = nodes.points, Placement(space.mesh)

        def evaluate(u: Function) -> np.ndarray:
            if placement.moved():
                raise InputError("The mesh moves, but .npz holds one set of points. Write .xdmf.")
            return np.hstack([nodes(part) for part in parts(u)])
    else:
        evaluate = evaluate_at(space, points)  # type: ignore[assignment]
    rows = []
    for count, u in enumerate(functions, start=1):
        values = evaluate(u)
        if comm.rank == 0:
            rows.append(values if space.value_size > 1 else values[:, 0])
        if count.bit_count() == 1:
            # Enough to double what is held, and then to stack it.
            with shared_errors(comm):
                needed = 3 * len(rows) * values.nbytes
                require_memory(needed, "Writing one .npz array", "Write .xdmf or .bp instead.")
    with shared_errors(comm), writing(path):
        if comm.rank == 0:
            with path.open("wb") as file:
                np.savez(
                    file, values=np.stack(rows), points=np.asarray(points), samples_axis="first"
                )
