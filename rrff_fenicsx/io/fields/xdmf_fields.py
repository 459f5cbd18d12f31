"""One field of an XDMF file, on one process."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import node_count
from rrff_fenicsx.io.cells.pieces import Grid, Piece
from rrff_fenicsx.io.fields.grid_frames import GridFrames, frames_on
from rrff_fenicsx.io.fields.sites import Element, Sites
from rrff_fenicsx.io.fields.steps import Frame, Label, Step, chosen_arrays, joined
from rrff_fenicsx.io.meshes.mesh_files import without_zero_axes
from rrff_fenicsx.io.meshes.xdmf.arrays import setting
from rrff_fenicsx.io.meshes.xdmf_reader import Block, XdmfReader, centre

TENSOR6 = ("XX", "XY", "XZ", "YY", "YZ", "ZZ")  # VTK's order is another.
_FAMILIES = {"CG": False, "Q": False, "DG": True, "DQ": True}


@contextmanager
def xdmf_steps(path: Path, key: str | None, role: str) -> Iterator[list[Step]]:
    """The steps of the field ``key``, each with its own mesh."""
    with closing(XdmfReader(path)) as reader:
        field = _Field(reader, key, role)
        times = [blocks[0].grid.time for blocks in field.parts[0][0]]
        yield [Step(time, partial(field.read, i)) for i, time in enumerate(times)]


def _is_read(block: Block) -> bool:
    return centre(block.attribute) in ("node", "cell") or _is_checkpoint(block)


def _is_checkpoint(block: Block) -> bool:
    return block.attribute.get("ItemType") == "FiniteElementFunction"


class _Field:
    """Reads steps, and keeps the latest mesh for the next."""

    def __init__(self, reader: XdmfReader, key: str | None, role: str) -> None:
        self._path, self._reader = reader.path, reader
        path, found = reader.path, reader.fields()
        if key is None:  # An array that is not read is no rival to one that is.
            found = {name: own for name, own in found.items() if _is_read(own[0][0])} or found
        self.parts = [[found[n] for n in names] for names in chosen_arrays(found, path, key, role)]
        if len({len(steps) for part in self.parts for steps in part}) > 1:
            raise InputError(f"The arrays chosen from {path} differ in their steps.")
        self._latest: dict[object, tuple[list[Piece], GridFrames]] = {}

    def read(self, i: int) -> Frame:
        return joined([[self._frame(steps[i], i) for steps in p] for p in self.parts], self._path)

    def _frame(self, blocks: list[Block], i: int) -> Frame:
        first = blocks[0].attribute
        if _is_checkpoint(blocks[0]):
            return self._checkpoint(blocks)
        name, centres = first.get("Name", ""), {centre(block.attribute) for block in blocks}
        if centres not in ({"node"}, {"cell"}):
            raise InputError(
                f"{name!r} in {self._path} is centred on {' and '.join(sorted(centres))}. Only "
                "values on nodes, or on cells, are read."
            )
        if (source := tuple(block.grid.mesh for block in blocks)) not in self._latest:
            pieces = [self._reader.piece(block.grid) for block in blocks]
            self._latest = {source: (pieces, frames_on(pieces, self._path))}
        pieces, frames = self._latest[source]
        parts = [self._rows(block, piece, i) for block, piece in zip(blocks, pieces, strict=True)]
        if len({part.shape[1] for part in parts}) > 1:
            raise InputError(f"The blocks of {self._path} differ in the components of {name!r}.")
        width = parts[0].shape[1]
        symmetric = setting(first, "AttributeType") == "tensor6" and width == len(TENSOR6)
        padding = "dolfinx" if self._reader.is_from_dolfinx(blocks[0]) else "corner"
        make = frames.on_cells if centres == {"cell"} else frames.on_points
        return make(np.concatenate(parts), padding, Label(name, width, TENSOR6 * symmetric))

    def _rows(self, block: Block, piece: Piece, i: int) -> np.ndarray:
        place, values = centre(block.attribute), self._reader.arrays.of(block.attribute)
        count = piece.n_cells if place == "cell" else len(piece.points)
        leading = [math.prod(values.shape[: axes + 1]) for axes in range(values.ndim)]
        if (
            not (values.size and count)
            or values.size % count
            or (values.ndim > 1 and count not in leading)
        ):
            raise InputError(
                f"Step {i} in {self._path} has shape {values.shape}, "
                f"which does not fit its mesh's {count} {place}s."
            )
        return values.reshape(count, -1)

    def _checkpoint(self, blocks: list[Block]) -> Frame:
        """Legacy FEniCS's ``write_checkpoint``: each cell's DOF numbers, and the DOF vector."""
        (attribute, grid), *others = blocks
        mesh = without_zero_axes(Grid([self._reader.piece(grid)], self._path).joined().mesh)
        if others or mesh.file_cells is not None:
            raise InputError(f"{self._path} is a checkpoint on several blocks or kinds of cell.")
        family, order = attribute.get("ElementFamily"), attribute.get("ElementDegree", "")
        # Its simplices have their DOFs in DOLFINx's order, and evenly spaced.
        highest = 0 if mesh.cell_type in ("quadrilateral", "hexahedron") else 3
        if family not in _FAMILIES or not order.isdecimal() or int(order) > highest:
            raise InputError(
                f"{self._path} is a checkpoint of {family} elements of degree {order} on "
                f"{mesh.cell_type} cells. Checkpoints are read of CG and DG up to degree 3 on "
                "simplices. Interpolate into one of those, or use XDMFFile.write."
            )
        degree, width = int(order), node_count(mesh.cell_type, int(order))
        flat, vector = (self._reader.arrays.of(attribute, n).ravel() for n in (0, 1))
        fits = flat.size and flat.size % (len(mesh.cells) * width) == 0
        if not (fits and flat.min() >= 0 and flat.max() < len(vector)):
            raise InputError(f"{self._path} is damaged: a checkpoint's DOFs do not fit its mesh.")
        dofs = flat.astype(np.int64).reshape(len(mesh.cells), -1, width).transpose(0, 2, 1)
        _, first, rows = np.unique(dofs[..., 0], return_index=True, return_inverse=True)
        values = vector[dofs.reshape(-1, dofs.shape[2])[first]]
        tensor = attribute.get("AttributeType") == "Tensor"
        square = {4: (2, 2), 9: (3, 3)} if tensor else {}
        shape = ({1: ()} | square).get(values.shape[1], values.shape[1:])
        variant = "equispaced" if degree > 2 else "gll_warped"
        element = Element(degree, variant, _FAMILIES[family] or degree == 0)
        sites = Sites(mesh, None, element, rows.reshape(len(mesh.cells), width))
        label = Label(attribute.get("Name", ""), values.shape[1])
        return Frame(sites, values.reshape(-1, *shape), label=label)
