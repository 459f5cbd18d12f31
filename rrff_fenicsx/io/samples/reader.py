"""Reads one source as Functions, trajectories or rows of numbers, on all ranks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.meshes.mesh_arrays import build_mesh
from rrff_fenicsx.fem.transfer.nodal_values import lagrange_space
from rrff_fenicsx.fem.transfer.point_space import PointSpace, node_numbers, space_from_points
from rrff_fenicsx.io.fields.sites import Sites, located_space, numbered_space, straightened
from rrff_fenicsx.io.fields.steps import Frame, Label
from rrff_fenicsx.io.samples.listing import Listing
from rrff_fenicsx.io.samples.moved_meshes import listed_meshes
from rrff_fenicsx.io.sources.file_lists import FileList
from rrff_fenicsx.io.sources.sources import ReadOptions, Source
from rrff_fenicsx.io.values.histories import Histories
from rrff_fenicsx.io.values.table_columns import Numbers
from rrff_fenicsx.parallel.collective import shared_errors

_KEPT_SPACES = 8


class Spaces:
    """Builds the space of some sites, and reuses the latest meshes and spaces."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._made: dict[tuple[str, str, tuple[int, ...]], PointSpace] = {}

    def __call__(self, frame: Frame | None, name: str) -> PointSpace:
        """The space of rank 0's frame. Collective."""
        sites = frame and frame.sites
        key = self.comm.bcast(
            frame and (frame.sites.mesh_digest, frame.sites.digest, frame.values.shape[1:])
        )
        if (space := self._made.pop(key, None)) is None:
            meshes = (made.space.mesh for old, made in self._made.items() if old[0] == key[0])
            try:
                space = self._build(sites, key[2], next(meshes, None))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        self._made[key] = space
        if len(self._made) > _KEPT_SPACES:
            del self._made[next(iter(self._made))]
        return space

    def _build(self, sites: Sites | None, shape: tuple[int, ...], mesh: Mesh | None) -> PointSpace:
        meshed, points, element, rows = self.comm.bcast(
            sites and (sites.mesh is not None, sites.points, sites.element, sites.rows)
        )
        if not meshed:
            if mesh is None:
                return space_from_points(points, shape=shape, comm=self.comm)
            space = lagrange_space(mesh, 1, shape, discontinuous=False)
            return PointSpace(space, points, node_numbers(space))
        mesh = mesh or build_mesh(sites.mesh if sites else None, self.comm).mesh
        if element is None:
            return located_space(mesh, points, shape)
        return numbered_space(mesh, element, rows, shape)


class NumberSamples:
    """Rows of numbers, which every rank has."""

    times = None

    def __init__(self, numbers: Numbers) -> None:
        self.rows, self.headings = numbers
        self.space: int = self.rows.shape[1]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.rows.tolist() if self.rows.dtype == object else self.rows)

    def describe(self) -> str:
        return f"{counted(len(self), 'sample')} {_describe_numbers(self.space, self.headings)}"


class HistorySamples:
    """Runs of ``(time, numbers)``, which every rank has."""

    def __init__(self, histories: Histories) -> None:
        self.runs, self.headings, self.times = histories
        self.space: int = self.runs[0].values.shape[1]

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Any]:
        return (list(zip(run.times.tolist(), run.values, strict=True)) for run in self.runs)

    def describe(self) -> str:
        numbers = _describe_numbers(self.space, self.headings)
        return f"{counted(len(self), 'sample')} of {len(self.times)} times {numbers}"


def _describe_numbers(count: int, headings: list[str] | None) -> str:
    names = f" ({', '.join(headings[:12])}{', ...' * (count > 12)})" if headings else ""
    return describe_space(count) + names


class _Outline(NamedTuple):
    n_samples: int
    names: list[str]
    times: np.ndarray | None
    on_unit_grid: bool
    n_missing: int
    label: Label | None


class FieldSamples:
    """Functions, or trajectories of ``(time, Function)``. Collective, as is each pass over them.

    Rank 0 reads one step at a time. A sample on another mesh is a Function on that mesh.

    Attributes:
        sites: The first sample's space and points.
        times: The times of the trajectories, or None.
        label: How the first file shows the field, if that is a mesh file.
    """

    headings = None

    def __init__(
        self,
        files: FileList,
        options: ReadOptions,
        spaces: Spaces,
        *,
        points: Source | np.ndarray | None = None,
        mesh: Source | None = None,
    ) -> None:
        self._spaces, self._comm, self._warned = spaces, spaces.comm, options.varying_mesh
        self._listing = outline = None
        with shared_errors(self._comm):
            if self._comm.rank == 0:
                self._listing = listing = Listing(files, points, mesh, options)
                names = [group.name for group in listing.groups]
                outline = _Outline(
                    listing.count,
                    names,
                    listing.times,
                    listing.on_unit_grid,
                    listing.missing.count,
                    listing.first.label,
                )
        self._outline: _Outline = self._comm.bcast(outline)
        self.sites = spaces(self._listing.first if self._listing else None, self._outline.names[0])
        self.space: FunctionSpace = self.sites.space
        self.times, self.label = self._outline.times, self._outline.label

    def __len__(self) -> int:
        return self._outline.n_samples

    def __iter__(self) -> Iterator[Any]:
        for group in range(len(self._outline.names)):
            if self.times is None:
                yield from (function for _, function in self._steps(group))
            else:
                yield self._steps(group)

    def require_values_for(self, space: FunctionSpace) -> None:
        """Refuse missing values where a model of this space has values."""
        own, wanted = (s.dofmap.index_map.size_global for s in (self.space, space))
        # Several samples with the same holes may be on another mesh of the model's domain.
        doubtful = len(self) == 1 or own < wanted <= own + self._outline.n_missing
        if self._outline.n_missing and doubtful and own != wanted:
            raise InputError(
                f"{self._outline.names[0]} has NaN or missing values, which leave {own} points. "
                f"The model has {wanted}."
            )

    def _steps(self, group: int) -> Iterator[tuple[float | None, Function]]:
        frames = self._listing.frames(group) if self._listing else iter(())
        name = self._outline.names[group]
        while True:
            with shared_errors(self._comm):
                time, frame = next(frames, (None, None))
            if (sent := self._comm.bcast(frame and (time, frame.values))) is None:
                return
            sites = self._spaces(frame, name)
            if not (self._warned or sites is self.sites or _same_points(sites, self.sites)):
                self._warned = True
                warnings.warn(
                    f"{name} is on another mesh than the first sample, and is interpolated. If "
                    "the shape differs from sample to sample, pass --varying-mesh.",
                    stacklevel=2,
                )
            yield sent[0], sites.function(sent[1])

    def describe(self) -> str:
        steps = "" if self.times is None else f" of {len(self.times)} times"
        grid = ", on a unit grid" if self._outline.on_unit_grid else ""
        return f"{counted(len(self), 'sample')}{steps} {describe_space(self.space)}{grid}"


class Shapes:
    """One mesh for each sample, built as it is needed. Collective."""

    def __init__(
        self, source: Source, mesh: Source | None, options: ReadOptions, comm: MPI.Comm
    ) -> None:
        self._comm, self._meshes = comm, []
        with shared_errors(comm):
            if comm.rank == 0:
                self._meshes = listed_meshes(source, mesh, options)
        self._count: int = comm.bcast(len(self._meshes))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Mesh]:
        for i in range(self._count):
            with shared_errors(self._comm):
                arrays = straightened(self._meshes[i]()) if self._meshes else None
            yield build_mesh(arrays, self._comm).mesh


def describe_space(space: FunctionSpace | int) -> str:
    """Such as ``on 49 points in 2D, with 1 component``."""
    if isinstance(space, int):
        return f"of {counted(space, 'number')}"
    element = space.ufl_element()
    place = (
        "DOF"
        if element.is_mixed or not element.basix_element.interpolation_is_identity
        else "point"
    )
    place = "cell" if element.embedded_superdegree == 0 else place
    return (
        f"on {counted(space.dofmap.index_map.size_global, place)} in {space.mesh.geometry.dim}D, "
        f"with {counted(space.value_size, 'component')}"
    )


def _same_points(one: PointSpace, other: PointSpace) -> bool:
    """Whether they differ only in rounding and numbering, as runs on other ranks do."""
    return one.points.shape == other.points.shape and np.allclose(
        np.sort(one.points, axis=0), np.sort(other.points, axis=0), 0, 1e-6 * np.ptp(one.points)
    )
