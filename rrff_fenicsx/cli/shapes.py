"""The spaces in which ``rrff predict`` asks a model of varying shape for its predictions."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_reader import SampleFiles
from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.shapes.side import meshes_of
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of
from rrff_fenicsx.io.samples.plan import FileOptions
from rrff_fenicsx.io.samples.reader import Shapes
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.tables.table_file import TextOptions
from rrff_fenicsx.surrogate import Surrogate


def target_spaces(
    model: Surrogate,
    opened: Dataset | SampleFiles,
    shapes: str | None,
    options: FileOptions,
    tables: list[str],
) -> tuple[Iterator[Any] | None, int]:
    """The output's spaces for each shape, or None if the inputs settle it, and the sample count.

    One of ``tables`` may pair the files of ``shapes`` with the inputs.
    """
    if not model.varying_mesh:
        if shapes is not None:
            raise InputError("The model has one mesh, so --shapes does not apply.")
        return None, len(opened)
    structure = Structure.of(model.output_space)
    if shapes is not None:
        reading = ReadOptions(
            text=TextOptions(options.decimal, options.header), others=tables, beside=tables
        )
        meshes = Shapes(shapes, options.mesh, reading, MPI.COMM_WORLD)
        if model.input_space != 0 and len(opened) != len(meshes):
            raise InputError(
                f"The files have {counted(len(opened), 'input')} but "
                f"{counted(len(meshes), 'shape')}."
            )
        return (_on(mesh, model.output_space) for mesh in meshes), len(meshes)
    if isinstance(opened, Dataset):
        own = (meshes_of(structure.split(sample, "An output"))[0] for sample in opened.outputs)
        return (_on(mesh, model.output_space) for mesh in own), len(opened)
    (varying,) = meshes_of(parts_of(model.output_space))
    if not any(native(mesh) is native(varying) for mesh in meshes_of(parts_of(model.input_space))):
        raise InputError("The model needs each sample's shape. Name their meshes with --shapes.")
    return None, len(opened)


def _on(mesh: Mesh, side: Any) -> Any:
    def space(part: Any) -> fem.FunctionSpace | None:
        if isinstance(part, int):
            return None
        if part.mesh.basix_cell() != mesh.basix_cell():
            raise InputError(
                f"The model has {part.mesh.basix_cell().name} cells, and a shape has "
                f"{mesh.basix_cell().name} cells."
            )
        return fem.functionspace(mesh, part.ufl_element())

    return Structure.of(side).join(map(space, parts_of(side)))
