"""Reads other programs' arrays and time series as Functions, or as rows of parameters."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function, FunctionSpace

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh
from rrff_fenicsx.fem.transfer.nodal_values import lagrange_space
from rrff_fenicsx.fem.transfer.point_space import PointSpace, node_numbers, space_from_points
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays
from rrff_fenicsx.io.meshes.xdmf_reader import XDMF_SUFFIXES
from rrff_fenicsx.io.samples import mesh_matching
from rrff_fenicsx.io.samples.array_axes import SamplesAxis
from rrff_fenicsx.io.samples.array_source import (
    GridOrder,
    ReadOptions,
    Role,
    Source,
    read_fields,
    read_parameters,
    require_finite,
    split_source,
)
from rrff_fenicsx.io.samples.xdmf_series import read_series
from rrff_fenicsx.io.tables.spelled_numbers import Decimal
from rrff_fenicsx.io.tables.table_file import TextOptions
from rrff_fenicsx.parallel.collective import on_root, shared_errors


@dataclass
class _Domain:
    """What all ranks need to know of a file's values, to build their space.

    Attributes:
        mesh_digest: Equal for equal meshes. None if the mesh is to be made from the points.
        degree: Of the space, if the values follow the mesh's numbering. Else they have points.
    """

    count: int
    shape: tuple[int, ...]
    points: np.ndarray | None
    mesh_digest: str | None
    degree: int | None

    def same_mesh(self, other: _Domain) -> bool:
        return self.mesh_digest == other.mesh_digest and bool(
            self.mesh_digest or self._same_points(other)
        )

    def same_space(self, other: _Domain) -> bool:
        alike = (self.shape, self.degree) == (other.shape, other.degree)
        return alike and self.same_mesh(other) and self._same_points(other)

    def _same_points(self, other: _Domain) -> bool:
        if self.points is None or other.points is None:
            return self.points is other.points
        return np.array_equal(self.points, other.points)


class Samples:
    """The samples of one file. Rank 0 holds the array, so iterating is collective.

    Each pass yields new Functions, or rows of numbers for parameters.

    Attributes:
        space: The Functions' space, or the number of parameters.
        points: Where the values are, in the file's order, shape ``(n, dim)``. None for parameters.
    """

    def __init__(
        self, rows: np.ndarray, sites: PointSpace | None = None, domain: _Domain | None = None
    ) -> None:
        self._rows, self._sites, self._domain = rows, sites, domain
        self.space: FunctionSpace | int = rows.shape[1] if sites is None else sites.space
        self.points = None if sites is None else sites.points

    def __len__(self) -> int:
        return len(self._rows) if self._domain is None else self._domain.count

    def __iter__(self) -> Iterator[Function | np.ndarray]:
        if self._sites is None:
            yield from self._rows
            return
        comm = self._sites.space.mesh.comm
        for i in range(len(self)):
            yield self._sites.function(comm.bcast(self._rows[i] if comm.rank == 0 else None))

    def values(self, function: Function) -> np.ndarray:
        """A Function of ``space`` as the file would have it, on every rank. Collective."""
        if self._sites is None:
            raise InputError("These samples are parameters, and have no Functions.")
        return self._sites.values(function)


def read_samples(
    source: Source,
    *,
    points: Source | np.ndarray | None = None,
    mesh: Source | None = None,
    samples_axis: SamplesAxis | None = None,
    parameters: bool = False,
    grid_order: GridOrder | None = None,
    decimal: Decimal | None = None,
    header: bool | None = None,
    role: Role = "inputs",
    share: Samples | None = None,
    comm: MPI.Comm | None = None,
) -> Samples:
    """Read samples from NumPy, MATLAB, HDF5, CSV or XDMF. Collective.

    Args:
        source: ``FILE`` or ``FILE:KEY``. The key names an array, an XDMF function, or a table's
            columns (``u,v`` or ``2-``).
        points: Where the values are: ``FILE[:KEY]``, ``FILE:X,Y``, an array, or ``"grid"`` for a
            unit grid. By default the points in the same file, or else a unit grid.
        mesh: A mesh file. The values are on its nodes, vertices or cells, in the file's order, or
            in any order if they have points. An XDMF source has its own mesh and points.
        samples_axis: Which end of the array counts the samples.
        parameters: Read rows of numbers, not fields.
        grid_order: How a grid was flattened, where only the values or only the points were.
        decimal: The decimal mark, where a text file does not show it.
        header: Whether a text file's first row is a header, where it counts 0, 1, 2, ...
        role: Picks an array of that name, and the flag that messages suggest.
        share: Earlier samples, whose mesh and space are reused if these have the same.
        comm: Communicator of the space, by default ``MPI.COMM_WORLD``.

    Raises:
        InputError: The file is damaged, has NaN, or is ambiguous. The message names the remedy.
        MemoryError: The array does not fit in memory.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    options = ReadOptions(role, samples_axis, grid_order, TextOptions(decimal, header))
    if parameters:
        return Samples(on_root(comm, lambda: read_parameters(source, options)))
    notes: list[str] = []
    values, arrays, mine = np.empty(0), None, None
    with shared_errors(comm):
        if comm.rank == 0:
            values, arrays, mine = _read(source, points, mesh, options, notes)
    domain, notes = comm.bcast((mine, notes))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    try:
        return Samples(values, _sites(domain, arrays, share, comm), domain)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _read(
    source: Source,
    points: Source | np.ndarray | None,
    mesh: Source | None,
    options: ReadOptions,
    notes: list[str],
) -> tuple[np.ndarray, MeshArrays | None, _Domain]:
    path, key = split_source(source)
    arrays, coordinates, degree, digest = None, None, None, None
    if path.suffix.lower() in XDMF_SUFFIXES:
        arrays, values, on_cells = read_series(path, key, options.role)
        degree, values = mesh_matching.by_number(arrays, values, "cells" if on_cells else "nodes")
        require_finite(values, source)
    elif mesh is None:
        values, coordinates = read_fields(source, points, options)
    else:
        arrays = read_mesh_arrays(mesh, notes)
        counts = mesh_matching.site_counts(arrays)
        values, coordinates = read_fields(source, points, options, counts)
        if coordinates is None:
            sites, *others = (name for name, count in counts.items() if count == values.shape[1])
            if others:
                raise InputError(
                    f"{mesh} has as many {sites} as cells, so {source} may be on either. Say "
                    "where its values are with --points."
                )
            degree, values = mesh_matching.by_number(arrays, values, sites)
    if arrays is not None:
        content = f"{arrays.cell_type} {arrays.points.shape}".encode()
        content += arrays.points.tobytes() + arrays.cells.tobytes()
        digest = hashlib.sha256(content).hexdigest()
    domain = _Domain(len(values), values.shape[2:], coordinates, digest, degree)
    return values, arrays, domain


def _sites(
    domain: _Domain, arrays: MeshArrays | None, share: Samples | None, comm: MPI.Comm
) -> PointSpace:
    mesh = None
    if share is not None and share._sites is not None and share._domain is not None:
        if domain.same_space(share._domain):
            return share._sites
        if domain.same_mesh(share._domain):
            mesh = share._sites.space.mesh
    if domain.mesh_digest is None:
        assert domain.points is not None
        if mesh is None:
            return space_from_points(domain.points, shape=domain.shape, comm=comm)
        space = lagrange_space(mesh, 1, domain.shape, discontinuous=False)
        return PointSpace(space, domain.points, node_numbers(space))
    mesh = build_mesh(arrays, comm).mesh if mesh is None else mesh
    if domain.degree is not None:
        return mesh_matching.numbered_space(mesh, domain.degree, domain.shape)
    assert domain.points is not None
    return mesh_matching.located_space(mesh, domain.points, domain.shape)
