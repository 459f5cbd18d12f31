"""A live problem's vectors and inputs in a file, and what tells one problem from another."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from rrff_fenicsx.fem.compat_forms import integrals, signature
from rrff_fenicsx.fem.forms.equations import Equations, Forms
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.reduced.cell_sample import can_sample
from rrff_fenicsx.io.storage.cell_order import CellOrder
from rrff_fenicsx.io.storage.container import (
    Writer,
    create_table,
    read_array,
    read_rows,
    write_array,
)


def identity_of_forms(forms: Forms) -> dict[str, Any]:
    dofmaps = [u.function_space.dofmap for u in forms.functions]
    return {
        "scalar types": forms.functions[0].x.array.dtype.name,
        "numbers of unknowns": [d.index_map.size_global * d.index_map_bs for d in dofmaps],
        "forms": [signature(form) for form in forms.all],
    }


class StoredProblem:
    """Making one and writing are collective. Reading is not."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._fields = equations, equations.fields
        mesh = equations.mesh
        self._blocks = [
            CellOrder(mesh, [u.function_space], u.x.array.dtype) for u in equations.functions
        ]
        self._sources = [
            None if s.kind == "constant" else CellOrder(mesh, s.spaces or None, s.live.dtype)
            for s in equations.inputs.sources
        ]

    def identity(self) -> dict[str, Any]:
        """Checksums that no partition changes. Collective."""
        equations, fields = self._equations, self._fields
        original = equations.mesh.topology.original_cell_index
        marks = np.zeros(fields.size)
        marks[fields.fixed] = 1
        fixed = [
            order.places_of(marked != 0)
            for order, marked in zip(self._blocks, equations.ghosted(marks), strict=True)
        ]
        forms = equations.forms.all if can_sample(equations) else []
        regions = [int((original[p.cells] + 1).sum()) for f in forms for p in integrals(f)]
        return {
            "meshes": [order.checksum for order in self._sources if order is not None],
            "Dirichlet conditions": fixed,
            "marked regions": fields.sum(np.array(regions, np.int64)).tolist(),
        }

    def write_vectors(
        self, writer: Writer, name: str, count: int, vector: Callable[[int], np.ndarray]
    ) -> None:
        for b, order in enumerate(self._blocks):
            arrays = (self._equations.ghosted(vector(i))[b] for i in range(count))
            _write_table(writer, f"{name}/{b}", order, count, arrays)

    def read_vectors(self, file: h5py.File, name: str) -> Iterator[np.ndarray]:
        fields, functions = self._fields, self._equations.functions
        for i in range(len(file[f"{name}/0"])):
            x = np.empty(fields.size, fields.dtype)
            for b, (order, u) in enumerate(zip(self._blocks, functions, strict=True)):
                local = _read_row(file[f"{name}/{b}"], i, order, np.zeros_like(u.x.array))
                x[fields.blocks[b]] = local[: len(x[fields.blocks[b]])]
            yield x

    def write_inputs(self, writer: Writer, readings: Sequence[Values]) -> None:
        """Each array once, and a table of which ones make each reading."""
        which = np.empty((len(readings), len(self._sources)), int)
        for s, order in enumerate(self._sources):
            distinct = {id(reading[s]): reading[s] for reading in readings}
            which[:, s] = [list(distinct).index(id(reading[s])) for reading in readings]
            arrays, name = list(distinct.values()), f"inputs/{s}"
            if order is None:
                writer.run(lambda f: write_array(f, name, np.array(arrays).view(float)))  # noqa: B023
            else:
                _write_table(writer, name, order, len(arrays), iter(arrays))
        writer.run(lambda file: write_array(file, "readings", which))

    def read_inputs(self, file: h5py.File) -> list[Values]:
        distinct = []
        for s, (order, now) in enumerate(zip(self._sources, self._equations.values, strict=True)):
            table = file[f"inputs/{s}"]
            if order is None:
                distinct.append(list(read_array(table).view(now.dtype).reshape(-1, len(now))))
            else:
                distinct.append([_read_row(table, i, order, now.copy()) for i in range(len(table))])
        return [
            tuple(arrays[i] for arrays, i in zip(distinct, row, strict=True))
            for row in read_array(file["readings"])
        ]


def _write_table(
    writer: Writer, name: str, order: CellOrder, count: int, arrays: Iterator[np.ndarray]
) -> None:
    writer.run(lambda file: create_table(file, name, count, order.size))
    for i, array in enumerate(arrays):
        whole = order.gather(order.pack(array)[None])
        writer.run(lambda file: file[name].__setitem__(slice(i, i + 1), whole))  # noqa: B023


def _read_row(table: h5py.Dataset, i: int, order: CellOrder, array: np.ndarray) -> np.ndarray:
    if table.shape[1] != order.size:
        raise ValueError(f"{table.name} has {table.shape[1]} columns, not {order.size}")
    return order.unpack(read_rows(table, slice(i, i + 1), order.columns)[0], array)
