"""One field of an XDMF file, as DOLFINx, legacy FEniCS and meshio write it, on one process."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, node_count
from rrff_fenicsx.io.fields.sites import Element, Sites, on_cells, on_nodes
from rrff_fenicsx.io.fields.steps import Frame, Step, chosen_arrays, joined
from rrff_fenicsx.io.meshes.mesh_files import without_zero_axes
from rrff_fenicsx.io.meshes.xdmf_reader import Attribute, XdmfReader, mesh_source

_FAMILIES = {"CG": False, "Q": False, "DG": True, "DQ": True}


@contextmanager
def xdmf_steps(path: Path, key: str | None, role: str) -> Iterator[list[Step]]:
    """The steps of the field ``key``, each with its own mesh."""
    with closing(XdmfReader(path)) as reader:
        field = _Field(reader, key, role)
        yield [Step(step.time, partial(field.read, i)) for i, step in enumerate(field.parts[0][0])]


class _Field:
    """Reads steps, and keeps the latest mesh for the next."""

    def __init__(self, reader: XdmfReader, key: str | None, role: str) -> None:
        self._path, self._reader = reader.path, reader
        path, found = reader.path, reader.fields()
        self.parts = [[found[n] for n in names] for names in chosen_arrays(found, path, key, role)]
        if len({len(steps) for part in self.parts for steps in part}) > 1:
            raise InputError(f"The arrays chosen from {path} differ in their steps.")
        self._latest: dict[object, tuple[MeshArrays, Sites]] = {}

    def read(self, i: int) -> Frame:
        return joined([[self._frame(steps[i], i) for steps in p] for p in self.parts], self._path)

    def _frame(self, step: Attribute, i: int) -> Frame:
        if step.element.get("ItemType") == "FiniteElementFunction":
            return self._checkpoint(step)
        cellwise = step.element.get("Center", "Node").lower() == "cell"
        if (source := (mesh_source(step.mesh_grid), cellwise)) not in self._latest:
            mesh = without_zero_axes(self._reader.mesh(step.mesh_grid))
            self._latest = {source: (mesh, on_cells(mesh) if cellwise else on_nodes(mesh))}
        mesh, sites = self._latest[source]
        count, values = (
            len(mesh.cells if cellwise else mesh.points),
            self._reader.values(step.element),
        )
        if not values.size or values.size % count or (values.ndim > 1 and len(values) != count):
            raise InputError(
                f"Step {i} in {self._path} has shape {values.shape}, "
                f"which does not fit its mesh's {count} {'cells' if cellwise else 'nodes'}."
            )
        # DOLFINx alone keeps the mesh in a grid of its own, with no field in it.
        padding = "dolfinx" if step.mesh_grid.find("Attribute") is None else "corner"
        return Frame(sites, values.reshape(count, -1), padding)

    def _checkpoint(self, step: Attribute) -> Frame:
        """Legacy FEniCS's ``write_checkpoint``: each cell's DOF numbers, and the DOF vector."""
        mesh = without_zero_axes(self._reader.mesh(step.mesh_grid))
        family, order = step.element.get("ElementFamily"), step.element.get("ElementDegree", "")
        # Its simplices have their DOFs in DOLFINx's order, and evenly spaced.
        highest = 0 if mesh.cell_type in ("quadrilateral", "hexahedron") else 3
        if family not in _FAMILIES or not order.isdecimal() or int(order) > highest:
            raise InputError(
                f"{self._path} is a checkpoint of {family} elements of degree {order} on "
                f"{mesh.cell_type} cells. Checkpoints are read of CG and DG up to degree 3 on "
                "simplices. Interpolate into one of those, or use XDMFFile.write."
            )
        degree, width = int(order), node_count(mesh.cell_type, int(order))
        flat, vector = (self._reader.values(step.element, n).ravel() for n in (1, 2))
        fits = flat.size and flat.size % (len(mesh.cells) * width) == 0
        if not (fits and flat.min() >= 0 and flat.max() < len(vector)):
            raise InputError(f"{self._path} is damaged: a checkpoint's DOFs do not fit its mesh.")
        dofs = flat.astype(np.int64).reshape(len(mesh.cells), -1, width).transpose(0, 2, 1)
        _, first, rows = np.unique(dofs[..., 0], return_index=True, return_inverse=True)
        values = vector[dofs.reshape(-1, dofs.shape[2])[first]]
        tensor = step.element.get("AttributeType") == "Tensor"
        square = {4: (2, 2), 9: (3, 3)} if tensor else {}
        shape = ({1: ()} | square).get(values.shape[1], values.shape[1:])
        variant = "equispaced" if degree > 2 else "gll_warped"
        element = Element(degree, variant, _FAMILIES[family] or degree == 0)
        sites = Sites(mesh, None, element, rows.reshape(len(mesh.cells), width))
        return Frame(sites, values.reshape(-1, *shape))
