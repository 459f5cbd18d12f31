"""An input side whose last part is the shape, and the samples that go with it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence, Sized
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import moved_copy, native
from rrff_fenicsx.fem.shapes.copies import function_on
from rrff_fenicsx.fem.shapes.distortion import Distortion, distortion_space
from rrff_fenicsx.fem.shapes.reference import Mapped, Reference, Shape, displacement_space
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Spaces, Structure, parts_of
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.reduction.pod import decompose

_EXAMPLES = 2
_MOST_MOVES = 60


class ShapedLayout(PartsLayout):
    """The parts of an input, and then the displacement of the reference mesh's nodes.

    A model of plane shapes has their distortion between the two.

    Attributes:
        given: The structure of the input without the shape.
        moves: In a model, how the user's own rule moves the nodes: the mean displacement, and
            then its modes. It has no rows if morphing moves them in the same way.
    """

    def __init__(self, given: Structure, parts: Sequence[Any], comm: MPI.Comm) -> None:
        super().__init__(Structure.of(parts), parts, comm)
        self.given, self.moves = given, np.empty((0, parts[-1].local_size))

    def learn_moves(self, rows: np.ndarray) -> None:
        """From the rows of the training inputs. Collective."""
        layout, shapes = self.parts[-1], rows[:, self.slices[-1]]
        varies = self.comm.allreduce(bool((shapes != shapes[:1]).any()), MPI.LOR)
        if len(shapes) > 1 and not varies:
            warnings.warn(
                "All samples have the same shape. If one mesh is moved in place, pass the samples "
                "through a generator, so that each is read before the next move.",
                stacklevel=4,
            )
        farthest = np.argsort(layout.inner.norms(shapes))[-_EXAMPLES:]
        if self.reference.has_own_rule([layout.function(shapes[i]) for i in farthest]):
            mean = shapes.mean(axis=0)
            modes, coordinates = decompose(shapes, mean, layout.inner, _MOST_MOVES)
            self.adopt_moves(np.vstack([mean, coordinates.std(axis=0)[:, None] * modes]))

    def adopt_moves(self, moves: np.ndarray) -> None:
        """Collective."""
        self.moves = moves
        self.reference.follow([*map(self.parts[-1].function, moves)])

    @property
    def plain(self) -> Any:
        """The layout without the shape."""
        if self.given.kind == "single":
            return self.parts[0]
        return PartsLayout(self.given, self.parts[: len(self.given.names)], self.comm)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self.parts[-1].placement, self.parts[-1].space)

    def moved(self, sample: Any, structure: Structure, displacement: fem.Function) -> Any:
        """The sample with its fields on a new mesh, whose nodes are so displaced. Collective."""
        mesh = self.reference.placement.mesh
        copy = moved_copy(mesh, self.reference.positions(displacement))
        return structure.join(
            function_on(part, copy) if _lies_on(part, mesh) else part
            for part in structure.split(sample, "A sample")
        )


class ShapedSampler(Sampler):
    """Reads the lists that ``carried`` gives. Collective.

    Args:
        space: The input side, without the shape.
        outputs: The output side. Where its mesh is now is the reference, unless ``layout`` says.
        for_model: Whether to add the distortion, unless ``layout`` says.
    """

    def __init__(
        self,
        space: Spaces,
        outputs: Spaces,
        layout: ShapedLayout | None = None,
        for_model: bool = False,
    ) -> None:
        mesh, self._outputs = varying_mesh_of(outputs), outputs
        if layout is not None:
            added = [part.space for part in layout.parts[len(layout.given.names) :]]
        else:
            stretches = distortion_space(mesh) if for_model else None
            added = [own for own in (stretches, displacement_space(mesh)) if own is not None]
        super().__init__([*parts_of(space), *added], mesh.comm, "input", layout)
        self._given, self._spaces = Structure.of(space), parts_of(space)
        self.takes_no_input = isinstance(space, int) and space == 0
        self._titles = [*self._given.titles("input"), *["shape"] * len(added)]
        self._plain = Sampler(space, mesh.comm, "input")
        placement = self.readers[-1].layout.placement
        self.reference = layout.reference if layout else Reference(placement, added[-1])
        self._distortions = [Distortion(placement, own) for own in added[:-1]]

    def is_single(self, value: Any) -> bool:
        if self.takes_no_input:
            sized = isinstance(value, Sized) and getattr(value, "ndim", 1) == 1
            return value is None or (sized and not len(value))
        return self._plain.is_single(value)

    def locate(self, holder: Any, structure: Structure, name: str) -> Shape:
        """The shape of the Functions or spaces in ``holder``, which may be ``Mapped``."""
        with shared_errors(self.comm):
            parts = structure.split(unmapped(holder), name[0].upper() + name[1:], optional=True)
            meshes = meshes_of(parts)
            if len(meshes) != 1:
                raise InputError(
                    f"With varying_mesh, {name} must be on one mesh, whose shape it gives. It is "
                    f"on {len(meshes)}."
                )
        given = holder.map if isinstance(holder, Mapped) else None
        return self.reference.locate(meshes[0], given, name)

    def shape_of_input(self, value: Any, name: str) -> Shape:
        """That of its fields on the varying mesh. Without any, that mesh as it is now."""
        mesh = self.reference.placement.mesh
        with shared_errors(self.comm):
            parts = self._given.split(unmapped(value), name[0].upper() + name[1:])
        fields = [p for p, space in zip(parts, self._spaces, strict=True) if _lies_on(space, mesh)]
        given = value.map if isinstance(value, Mapped) else None
        return self.reference.locate([*meshes_of(fields), mesh][0], given, name)

    def carried(self, value: Any, shape: Shape, where: str) -> list[Any]:
        """An input on the reference mesh, with the shape as its last part."""
        value = np.empty(0) if value is None and self.takes_no_input else value
        parts = self._pulled(value, self._given, self._spaces, shape, f"The input{where}")
        return [
            *parts,
            *(of(shape.x) for of in self._distortions),
            self.reference.displacement(shape.x),
        ]

    def carried_pair(self, input: Any, output: Any, index: int) -> tuple[list[Any], Any]:
        structure, where = Structure.of(self._outputs), f" of sample {index}"
        shape = self.locate(output, structure, f"the output{where}")
        spaces, name = parts_of(self._outputs), f"The output{where}"
        parts = self._pulled(unmapped(output), structure, spaces, shape, name)
        return self.carried(unmapped(input), shape, where), structure.join(parts)

    def _pulled(
        self, sample: Any, structure: Structure, spaces: list[Any], shape: Shape, name: str
    ) -> list[Any]:
        with shared_errors(self.comm):
            parts = structure.split(sample, name)
        mesh = self.reference.placement.mesh
        try:
            return [
                self.reference.pull(part, space, shape) if _lies_on(space, mesh) else part
                for part, space in zip(parts, spaces, strict=True)
            ]
        except InputError as error:
            raise InputError(f"{name} does not fit its shape. {error}") from None

    def _joined(self, layouts: list[Any]) -> ShapedLayout:
        return ShapedLayout(self._given, layouts, self.comm)


def varying_mesh_of(outputs: Spaces) -> Mesh:
    meshes = meshes_of(parts_of(outputs))
    if len(meshes) != 1:
        raise InputError(
            f"varying_mesh needs the output's fields on one mesh, but they are on {len(meshes)}."
        )
    return meshes[0]


def meshes_of(parts: Sequence[Any]) -> list[Mesh]:
    """The different meshes of the Functions and spaces among ``parts``."""
    spaces = [getattr(part, "function_space", part) for part in parts]
    meshes = [space.mesh for space in spaces if isinstance(space, fem.FunctionSpace)]
    return list({id(native(mesh)): mesh for mesh in meshes}.values())


def unmapped(value: Any) -> Any:
    return value.value if isinstance(value, Mapped) else value


def _lies_on(part: Any, mesh: Mesh) -> bool:
    return any(native(own) is native(mesh) for own in meshes_of([part]))
