"""The points, cells and arrays by which a result file shows Functions."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.meshes.file_cells import file_cells_of
from rrff_fenicsx.fem.meshes.mesh_arrays import CELL_TYPES
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.transfer.nodal_values import OutputSites, natural_degree
from rrff_fenicsx.fem.transfer.probe import parts
from rrff_fenicsx.io.cells.meshing import vtk_order
from rrff_fenicsx.io.cells.shapes import VTK_TYPES
from rrff_fenicsx.io.fields.steps import Label

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Style:
    """How far to follow the files that the samples came from.

    Attributes:
        file_cells: Draw on those files' cells, where the mesh has others.
        labels: How they showed each Function, by its name.
    """

    file_cells: bool = False
    labels: Mapping[str, Label] = field(default_factory=dict)


class Shown(NamedTuple):
    """One real array of a result file, with a row for each point or each cell."""

    name: str
    on_cells: bool
    values: np.ndarray
    components: tuple[str, ...] = ()


class Drawing:
    """A mesh where it is now, with Lagrange nodes of one degree. Collective, as is each call.

    Only rank 0 gets the points, the cells and the values.

    Args:
        file_degree: If given, draw on the file's own cells, unless they are of a lower degree.
    """

    def __init__(self, mesh: Mesh, degree: int, file_degree: int | None = None) -> None:
        self.mesh, self.placement = mesh, Placement(mesh)
        own = None if file_degree is None else file_cells_of(mesh)
        self._own = own if own is not None and own.degree >= (file_degree or 0) else None
        own_degree = mesh.comm.bcast(self._own and self._own.degree)
        if own_degree is None:
            self._nodes = OutputSites(mesh, degree)
        else:
            self._nodes = OutputSites(
                mesh, own_degree, self._own.nodes if self._own else np.empty(0)
            )
        self._cells = OutputSites(mesh, 0)
        self._kept = slice(self._own.n_nodes if self._own else None)
        self.points = self._nodes.points[self._kept]

    @property
    def centres(self) -> np.ndarray:
        return self._cells.points if self._own is None else self._own.centres(self.points)

    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their types, connectivity and ends, as in ``FileCells``. Not collective."""
        if self._own is not None:
            return self._own.types, self._own.connectivity, self._own.ends
        name, (count, width) = self.mesh.topology.cell_type.name, self._nodes.cells.shape
        types = np.full(count, VTK_TYPES[name][width], dtype=np.uint8)
        nodes = self._nodes.cells[:, vtk_order(name, width)]
        return types, nodes.ravel(), width * np.arange(1, count + 1)

    def values(self, u: Function, *, on_cells: bool) -> np.ndarray:
        """Of an unmixed Function, with shape ``(n, components)``."""
        if not on_cells:
            return self._nodes(u)[self._kept]
        values = self._cells(u)
        return values if self._own is None else self._own.cell_means(values)

    def shown(self, fields: Mapping[str, Function], style: Style) -> list[Shown]:
        """The arrays of unmixed Functions, under distinct names."""
        arrays, taken = [], set[str]()
        for name, u in fields.items():
            on_cells = natural_degree(u.function_space) == 0
            values = self.values(u, on_cells=on_cells).reshape(-1, *u.function_space.value_shape)
            if self.mesh.comm.rank == 0:
                for own in _real_arrays(Shown(name, on_cells, values), style.labels.get(name)):
                    arrays.append(own._replace(name=unique_name(own.name, taken)))
        return arrays


def _mesh_to_draw(u: Function) -> Mesh:
    if not isinstance(u, Function):
        raise InputError(f"Only a dolfinx.fem.Function can be written, not {type(u).__name__}.")
    if (cell := u.function_space.mesh.topology.cell_type.name) not in CELL_TYPES:
        raise InputError(f"A mesh of {cell} cells cannot be written. Use one of {CELL_TYPES}.")
    return u.function_space.mesh


def _real_arrays(array: Shown, label: Label | None) -> Iterator[Shown]:
    """As the samples' files had it, or else as ParaView's scalars, vectors and 3 x 3 tensors."""
    name, values, shape = array.name, array.values, array.values.shape[1:]
    if np.iscomplexobj(values):
        yield from _real_arrays(array._replace(name=f"real_{name}", values=values.real), label)
        yield from _real_arrays(array._replace(name=f"imag_{name}", values=values.imag), label)
    elif math.prod(shape) == 1:
        yield array._replace(values=values.ravel())
    elif label is not None and shape == (label.width,):
        yield array._replace(components=label.components)
    elif len(shape) <= 2 and max(shape) <= 3:
        values = padded(values, 3).reshape(len(values), -1)
        same = label is not None and label.width == values.shape[1]
        yield array._replace(values=values, components=label.components if label and same else ())
    else:
        for i, column in enumerate(values.reshape(len(values), -1).T):
            yield array._replace(name=f"{name}_{i}", values=column)


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """With zeros, to ``size`` along each axis but the first."""
    return np.pad(values, [(0, 0), *((0, size - n) for n in values.shape[1:])])


def unique_name(name: str, taken: set[str]) -> str:
    """The name, with a number if it is taken. It is added to ``taken``."""
    numbered = (f"{name}_{n}" for n in itertools.count(2))
    name = next(free for free in itertools.chain([name], numbered) if free not in taken)
    taken.add(name)
    return name


def named_parts(
    functions: Sequence[Function], names: Sequence[str]
) -> Iterator[tuple[str, Function]]:
    """The unmixed parts of the Functions, under names that are distinct and fit for XML."""
    taken: set[str] = set()
    for u, given in zip(functions, names, strict=True):
        name = _NOT_IN_XML.sub("_", given).strip() or "f"
        mixed = u.function_space.ufl_element().is_mixed
        for i, part in enumerate(parts(u)):
            yield unique_name(f"{name}_{i}" if mixed else name, taken), part


def distinct_meshes(step: Sequence[Function]) -> list[Mesh]:
    return list({id(native(mesh)): mesh for mesh in map(_mesh_to_draw, step)}.values())


def on_mesh(fields: Sequence[tuple[str, Function]], mesh: Mesh) -> dict[str, Function]:
    return {name: u for name, u in fields if native(u.function_space.mesh) is native(mesh)}


def redrawn(
    old: Drawing | None, mesh: Mesh, degree: int, fields: Mapping[str, Function], style: Style
) -> Drawing:
    """The last step's drawing, unless the mesh has moved or is a new one. Collective."""
    if old is not None and native(old.mesh) is native(mesh) and not old.placement.moved():
        return old
    needed = max(natural_degree(u.function_space) for u in fields.values())
    return Drawing(mesh, degree, needed if style.file_cells else None)
