"""The two sides of a problem, with its meshes where they were before any solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.model.sides import SideSpec
from rrff_fenicsx.fem.shapes.reference import Reference, displacement_space, node_rows
from rrff_fenicsx.fem.shapes.side import ShapedSampler, meshes_of
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import as_parts, parts_of
from rrff_fenicsx.fem.time.layouts import WholeHistory
from rrff_fenicsx.fem.time.steps import checked_times


class Form(NamedTuple):
    """What only a sample tells of a side."""

    is_complex: Any
    histories: list[bool]
    size: int


class Sides:
    """Reads a problem's samples. Collective on ``comm``, the problem's communicator.

    Attributes:
        carrier: For a problem with ``varying_mesh``, brings samples to the reference mesh.
    """

    def __init__(self, problem: Any, comm: MPI.Comm) -> None:
        U, V = problem.input_space, problem.output_space
        self.comm, self.times = comm, None
        with suppress(InputError):  # A problem without steps may mean anything by this name.
            self.times = checked_times(getattr(problem, "times", None))
        self.inputs, self.outputs = SideSpec(U, V, comm, self.times).samplers()
        varies = getattr(problem, "varying_mesh", False)
        self.carrier = ShapedSampler(self.inputs, self.outputs) if varies else None
        self.placements = [Placement(mesh) for mesh in _meshes(problem)]
        self._has_one_mesh = len(meshes_of(parts_of(V))) == 1

    def forms(self) -> list[Form]:
        layouts = self.inputs.layout, self.outputs.layout
        return [
            Form(side.is_complex, [p.times is not None for p in as_parts(side).parts], side.size)
            for side in layouts
        ]

    def layouts(self, forms: list[Form]) -> list[Any]:
        """For samples that another group of ranks has read."""
        layouts = []
        for sampler, form in zip((self.inputs, self.outputs), forms, strict=True):
            steps = as_parts(sampler.layout_for(form.is_complex))
            parts = [
                WholeHistory(part, checked_times(self.times)) if is_history else part
                for part, is_history in zip(steps.parts, form.histories, strict=True)
            ]
            layouts.append(steps.with_parts(parts))
        return layouts

    def has_moved(self) -> bool:
        """Whether the output's mesh is elsewhere now, and samples can keep that geometry."""
        if not self._has_one_mesh or not self.placements[0].moved():
            return False
        return not any(any(form.histories) for form in self.forms())

    def displacement(self) -> np.ndarray:
        """Of the output's mesh, as a row of ``shape_layout``."""
        return self.shape_row(self._reference.displacement(self.placements[0].mesh.geometry.x))

    def shape_row(self, displacement: Any) -> np.ndarray:
        self.shape_layout.read(displacement, row := np.empty(self.shape_layout.local_size))
        return row

    @cached_property
    def shape_layout(self) -> SpaceLayout:
        return SpaceLayout(self._reference.space, False, self.placements[0])

    @cached_property
    def _reference(self) -> Reference:
        if self.carrier is not None:
            return self.carrier.reference
        return Reference(self.placements[0], displacement_space(self.placements[0].mesh))


@contextmanager
def at(placements: list[Placement]) -> Iterator[None]:
    """Put the meshes there for the length of a block."""
    with ExitStack() as stack:
        for placement in placements:
            stack.enter_context(placement.restored())
        yield


def placements_like(original: Any, twin: Any) -> list[Placement]:
    """The twin's meshes, placed as the original's are. Collective on the original's ranks.

    Nodes are numbered by their positions, and the original may have moved since it was built.
    """
    placements = []
    wholes = [gather_mesh(mesh, everywhere=True) for mesh in _meshes(original)]
    for theirs, mesh in zip(wholes, _meshes(twin), strict=False):
        own = gather_mesh(mesh, everywhere=True)
        assert own is not None and theirs is not None
        if own.points.shape != theirs.points.shape:
            continue  # The sizes of the samples will show it.
        if np.array_equal(own.cells, theirs.cells):
            x = mesh.geometry.x.copy()
            x[:, : mesh.geometry.dim] = theirs.points[node_rows(mesh)]
            placements.append(Placement(mesh, x))
        elif KDTree(theirs.points).query(own.points)[0].max() > 1e-6 * np.ptp(theirs.points):
            raise InputError(
                "The problem's on(comm) built a mesh with its nodes elsewhere. If the problem's "
                "own mesh has moved, move it back before generate."
            )
    return placements


def _meshes(problem: Any) -> list[Mesh]:
    return meshes_of([*parts_of(problem.output_space), *parts_of(problem.input_space)])
