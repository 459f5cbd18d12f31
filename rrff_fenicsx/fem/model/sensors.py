"""Sensors as one sparse matrix on the vectors of an output part.

Its columns are in *whole* order: field by field, and each field's nodes rank after rank.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import native, stored_components
from rrff_fenicsx.fem.meshes.cell_search import CellSearch
from rrff_fenicsx.fem.model.pipeline_side import PipelineSide
from rrff_fenicsx.fem.spaces.field import Field
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.riesz import RieszMap
from rrff_fenicsx.fem.transfer.interpolation import same_layout
from rrff_fenicsx.fem.transfer.point_space import shared_probe
from rrff_fenicsx.fem.transfer.probe import Probe
from rrff_fenicsx.parallel.collective import require_same, shared_errors


def whole_places(side: PipelineSide | SpaceLayout) -> np.ndarray:
    """Where this rank's columns lie in whole order. Collective."""
    counts = np.array(side.comm.allgather([len(c.ids) * c.components for c in side.clouds]))
    starts = np.cumsum(counts.T).reshape(counts.T.shape) - counts.T
    rank = side.comm.rank
    return np.concatenate(
        [start + np.arange(n) for start, n in zip(starts[:, rank], counts[rank], strict=True)]
    )


def sensor_matrix(side: PipelineSide, sensors: Any, title: str) -> sp.csr_array:
    """One row a reading, or two for a complex one. The same on all ranks. Collective."""
    layout = side.layout
    sensors = [sensors] if isinstance(sensors, ufl.Form | fem.Form) else sensors
    with shared_errors(side.comm):
        if not len(sensors := _listed(sensors)):
            raise InputError(f"The {title} must be a list of points, or of linear forms.")
    if not isinstance(layout, SpaceLayout):
        if not all(isinstance(i, int | np.integer) and 0 <= i < side.size for i in sensors):
            raise InputError(f"The {title} must be indices of that part's {side.size} numbers.")
        return sp.eye_array(side.size, format="csr")[list(sensors)]
    simplices = layout.space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    if not layout.nodal and (layout.placement.moved() or not simplices):
        raise InputError(
            "Sensors in this output space need straight triangles or tetrahedra that have not "
            "moved since the fit. Use a Lagrange or DG output space."
        )
    forms = any(isinstance(sensor, ufl.Form | fem.Form) for sensor in sensors)
    require_same(side.comm, (forms, len(sensors)), f"the {title}")
    return _of_forms(side, layout, sensors) if forms else _of_points(layout, sensors)


def _listed(sensors: Any) -> Any:
    return list(sensors) if np.iterable(sensors) and not callable(sensors) else []


def _of_points(layout: SpaceLayout, points: Any) -> sp.csr_array:
    mesh = layout.space.mesh
    with shared_errors(layout.comm):
        if all(isinstance(x, numbers.Real) for x in points) and mesh.geometry.dim > 1:
            points = [points]
    probe = shared_probe(mesh, points)
    blocks = [_of_field(field, probe) for field in layout.fields]
    count = blocks[0][0].shape[0]
    matrix = sp.block_diag([sp.kron(*block) for block in blocks], format="csr")
    # From field by field to point by point.
    points_of_rows = np.concatenate([np.arange(count).repeat(len(block[1])) for block in blocks])
    matrix = matrix[np.argsort(points_of_rows, kind="stable")]
    return sp.csr_array(sp.kron(matrix, np.eye(1 + layout.is_complex), format="csr"))


def _of_field(field: Field, probe: Probe) -> tuple[sp.csr_array, np.ndarray]:
    """From nodes to points, and from stored components to all."""
    space = field.nodes.space

    def weights_and_nodes(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        dofs = space.dofmap.list[cells]
        nodes = space.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        if not len(cells):
            return np.empty((0, 2 * dofs.shape[1]))
        X = CellSearch(space.mesh, 0).reference_points(cells, points)
        return np.hstack([space.element.basix_element.tabulate(0, X)[0, :, :, 0], nodes])

    table = np.vstack(field.nodes.comm.allgather(probe.computed(weights_and_nodes)))
    weights, nodes = np.hsplit(table, 2)
    weights[abs(weights) < 1e-13] = 0
    rows = np.arange(len(table)).repeat(nodes.shape[1])
    shape = len(table), field.nodes.total
    matrix = sp.csr_array((weights.ravel(), (rows, nodes.ravel().astype(int))), shape=shape)
    stored = stored_components(field.element) if field.element.is_symmetric else slice(None)
    return matrix, np.eye(field.components)[stored]


def _of_forms(side: PipelineSide, layout: SpaceLayout, forms: list[Any]) -> sp.csr_array:
    with shared_errors(layout.comm):
        for i, form in enumerate(forms):
            _require_linear(form, layout.space, i)
    # Without values at nodes, a form is the L2 product with the Function that represents it.
    own = SpaceLayout(layout.space, np.dtype(layout.dtype).kind == "c", layout.placement)
    riesz, rows = None if layout.nodal else RieszMap(own), []
    for i, form in enumerate(forms):
        compiled = form if isinstance(form, fem.Form) else fem.form(form, dtype=layout.dtype)
        vector = fem.assemble_vector(compiled)
        vector.scatter_reverse(la.InsertMode.add)
        function, row = own.function(np.zeros(own.local_size)), np.empty(own.local_size)
        with shared_errors(layout.comm):
            if not layout.is_complex and vector.array.imag.any():
                raise InputError(f"Form {i} is complex, but the outputs are real.")
        function.x.array[:] = vector.array if own.is_complex else vector.array.real
        own.read(function if riesz is None else riesz.solve(function.x.array), row)
        row = row if riesz is None else own.inner.weigh(row[None])[0]
        if layout.is_complex:
            covector = row.view(complex).conj()
            rows += [sp.csr_array(x.view(float)[None]) for x in (covector, 1j * covector)]
        else:
            rows.append(sp.csr_array(row[None, :: 1 + own.is_complex]))
    mine, places = sp.vstack(rows, format="coo"), whole_places(side)
    entries = sp.csr_array((mine.data, (mine.row, places[mine.col])), shape=(len(rows), side.size))
    return layout.comm.allreduce(entries)


def _numbered_alike(own: fem.FunctionSpace, space: fem.FunctionSpace) -> bool:
    return native(own.mesh) is native(space.mesh) and same_layout(own, space)


def _require_linear(form: Any, space: fem.FunctionSpace, index: int) -> None:
    spaces = []
    if isinstance(form, ufl.Form):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
    elif isinstance(form, fem.Form):
        spaces = list(form.function_spaces)
    if len(spaces) != 1:
        raise InputError(
            f"Sensor {index} must be a linear form, such as inner(w, TestFunction(V)) * dx."
        )
    own = spaces[0] if isinstance(form, ufl.Form) else space
    if native(spaces[0]) != native(own) or not _numbered_alike(own, space):
        raise InputError(
            f"The test function of form {index} must be in the surrogate's own output space."
        )
