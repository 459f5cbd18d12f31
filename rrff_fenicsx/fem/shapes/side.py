"""An input side whose last part is the shape, and the samples that go with it."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from functools import cached_property, partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError, warn_user
from rrff_fenicsx.fem.compat import moved_copy, native
from rrff_fenicsx.fem.shapes.copies import function_on
from rrff_fenicsx.fem.shapes.distortion import Distortion, distortion_space
from rrff_fenicsx.fem.shapes.reference import Mapped, Reference, Shape, displacement_space
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Spaces, Structure, parts_of
from rrff_fenicsx.fem.time.layouts import each_step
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

    def with_parts(self, parts: Sequence[Any]) -> ShapedLayout:
        return ShapedLayout(self.given, parts, self.comm)

    def learn_moves(self, rows: np.ndarray) -> None:
        """From the rows of the training inputs. Collective."""
        layout, shapes = self.parts[-1], rows[:, self.slices[-1]]
        varies = self.comm.allreduce(bool((shapes != shapes[:1]).any()), MPI.LOR)
        if len(shapes) > 1 and not varies:
            warn_user(
                "All samples have the same shape. If one mesh is moved in place, pass the samples "
                "through a generator, so that each is read before the next move."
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
            each_step(part, partial(function_on, copy=copy)) if _lies_on(part, mesh) else part
            for part in structure.split(sample, "A sample")
        )


class LocatedPair(NamedTuple):
    """A pair without its map, its shape, and the first field of each output part, by index."""

    input: Any
    output: Any
    shape: Shape
    fields: dict[int, Any]


class ShapedSampler(Sampler):
    """Reads the lists that ``carried`` gives. Collective.

    Args:
        plain: Reads the input without the shape.
        outputs: Reads the output. Where its mesh is now is the reference, unless ``layout`` says.
        for_model: Whether to add the distortion, unless ``layout`` says.
    """

    def __init__(
        self,
        plain: Sampler,
        outputs: Sampler,
        layout: ShapedLayout | None = None,
        for_model: bool = False,
    ) -> None:
        mesh, self._plain, self._outputs = varying_mesh_of(outputs.space), plain, outputs
        known = None
        if layout is not None:
            parts = layout.parts[len(plain.readers) :]
            known, added = (
                PartsLayout(Structure.of(parts), parts, mesh.comm),
                [p.space for p in parts],
            )
        else:
            stretches = distortion_space(mesh) if for_model else None
            added = [own for own in (stretches, displacement_space(mesh)) if own is not None]
        super().__init__(added, mesh.comm, "input", known)
        self.space, self.readers = [*parts_of(plain.space), *added], plain.readers + self.readers
        self.structure, self.times, self._layout = Structure.of(self.space), plain.times, layout
        self._titles = [*plain.structure.titles("input"), *["shape"] * len(added)]
        self.takes_no_input = isinstance(plain.space, int) and plain.space == 0
        placement = self.readers[-1].layout.placement
        self.reference = layout.reference if layout else Reference(placement, added[-1])
        self._distortions = [Distortion(placement, own) for own in added[:-1]]

    def accepts(self, layout: Any) -> bool:
        return False  # Even a dataset's samples have to be carried, and given their distortion.

    def peeked(self, value: Any) -> tuple[bool, Any]:
        if self.takes_no_input:
            sized = isinstance(value, Sized) and getattr(value, "ndim", 1) == 1
            return value is None or (sized and not len(value)), value
        return self._plain.peeked(value)

    def prepared(self, input: Any, output: Any, index: int) -> tuple[list[Any], Any]:
        pair = self.located_pair(input, output, index)
        carried = self.carried(pair.input, pair.shape, index)
        return carried, self._pulled(self._outputs, pair.output, pair.shape, _name("output", index))

    def learn(self, layout: ShapedLayout, rows: np.ndarray) -> None:
        layout.learn_moves(rows)

    def located_pair(self, input: Any, output: Any, index: int) -> LocatedPair:
        """The output gives the shape."""
        input, name = unmapped(input), _name("output", index)
        if self.times is not None and not self.takes_no_input:
            # Finding the shape starts the run, which may overwrite its initial state.
            input = self._plain.with_fields(input, _copied, _name("input", index))
        started, fields = _first_fields(self._outputs, unmapped(output), name)
        shape = self._locate(meshes_of([*fields.values()]), output, name)
        return LocatedPair(input, started, shape, fields)

    def located_input(self, value: Any, index: int | None) -> tuple[Any, Shape]:
        """The shape is that of its fields on the varying mesh, or else that mesh as it is now."""
        mesh, name = self.reference.placement.mesh, _name("input", index)
        started, fields = _first_fields(self._plain, unmapped(value), name)
        spaces = parts_of(self._plain.space)
        own = meshes_of([field for i, field in fields.items() if _lies_on(spaces[i], mesh)])
        return started, self._locate([*own, mesh][:1], value, name)

    def shape_of_target(self, holder: Any, index: int | None) -> Shape:
        """That of the Functions or spaces in which a prediction is wanted."""
        with shared_errors(self.comm):
            name = _name("space", index)
            parts = self._outputs.structure.split(unmapped(holder), name, optional=True)
        return self._locate(meshes_of(parts), holder, name)

    def carried(self, value: Any, shape: Shape, index: int | None) -> list[Any]:
        """An input on the reference mesh, with the shape as its last part."""
        value = np.empty(0) if value is None and self.takes_no_input else value
        name = _name("input", index)
        pulled = self._pulled(self._plain, value, shape, name)
        with shared_errors(self.comm):
            parts = self._plain.structure.split(pulled, name)
        distortions = (of(shape.x) for of in self._distortions)
        return [*parts, *distortions, self.reference.displacement(shape.x)]

    def _locate(self, meshes: list[Mesh], holder: Any, name: str) -> Shape:
        """``holder`` may be ``Mapped``."""
        name = f"t{name[1:]}"
        with shared_errors(self.comm):
            if len(meshes) != 1:
                raise InputError(
                    f"With varying_mesh, {name} must be on one mesh, whose shape it gives. It is "
                    f"on {len(meshes)}."
                )
        given = holder.map if isinstance(holder, Mapped) else None
        return self.reference.locate(meshes[0], given, name)

    def _pulled(self, sampler: Sampler, sample: Any, shape: Shape, name: str) -> Any:
        mesh, spaces = self.reference.placement.mesh, parts_of(sampler.space)

        def pull(i: int, field: Any) -> Any:
            if not _lies_on(spaces[i], mesh):
                return field
            try:
                return self.reference.pull(field, spaces[i], shape)
            except InputError as error:
                raise InputError(f"{name} does not fit its shape. {error}") from None

        return sampler.with_fields(sample, pull, name)

    def _joined(self, layouts: list[Any]) -> ShapedLayout:
        return ShapedLayout(self._plain.structure, layouts, self.comm)


def _name(role: str, index: int | None) -> str:
    return f"The {role}" + ("" if index is None else f" of sample {index}")


def _first_fields(sampler: Sampler, sample: Any, name: str) -> tuple[Any, dict[int, Any]]:
    """The sample with nothing taken from it, and the first field of each part that has any."""
    fields: dict[int, Any] = {}

    def noted(i: int, field: Any) -> Any:
        fields.setdefault(i, field)
        return field

    return sampler.with_fields(sample, noted, name), fields


def _copied(_: int, field: Any) -> Any:
    if not isinstance(field, fem.Function):
        return field
    return field.collapse() if len(field.function_space.component()) else field.copy()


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
