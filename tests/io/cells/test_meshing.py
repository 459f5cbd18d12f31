from pathlib import Path

import gmsh
import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel

from hybrid_meshes import CUBE, MESHES, add_array, cells_of, grid_of, points_of, save
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import check_mesh, label_entities
from rrff_fenicsx.io.cells.blocks import CellBlock
from rrff_fenicsx.io.cells.meshing import bending, mesh_of_blocks
from rrff_fenicsx.io.cells.shapes import VTK_CELLS, completion
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays


def sizes(points, entities):
    """Of straight simplices, or of parallelograms and boxes in DOLFINx's order."""
    count = entities.shape[1]
    box = count == 8 or (
        count == 4 and np.linalg.matrix_rank(np.diff(points[entities[0]], axis=0)) == 2
    )
    sides = (
        points[entities[:, [1, 2, 4][: count // 4 + 1] if box else slice(1, None)]]
        - points[entities[:, :1]]
    )
    return np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))) / (
        1 if box else [1, 2, 6][count - 2]
    )


def assert_fills(mesh, volume, surface):
    """Cells that did not meet face to face would leave more surface."""
    check_mesh(mesh)
    tdim = len(mesh.topology) - 1
    facets = mesh.entities(tdim - 1)
    labels = label_entities(facets)
    assert sizes(mesh.points, mesh.entities(tdim)).sum() == pytest.approx(volume)
    outer = facets[np.bincount(labels)[labels] == 1]
    assert sizes(mesh.points, outer).sum() == pytest.approx(surface)


@pytest.mark.parametrize("name", MESHES)
def test_cells_fill_the_body_however_the_nodes_are_numbered(tmp_path, name):
    for seed in range(4):
        grid = grid_of(MESHES[name](), seed)
        add_array(grid.GetCellData(), "part", np.arange(grid.GetNumberOfCells()))
        mesh = read_mesh_arrays(save(grid, tmp_path / "m.vtu"), [])
        tdim = mesh.points.shape[1]
        assert_fills(mesh, 3, {2: 8, 3: 14}[tdim])
        np.testing.assert_array_equal(mesh.points[: mesh.n_file_points], points_of(grid)[:, :tdim])
        assert set(range(mesh.n_file_points)) <= set(mesh.cells.ravel())
        for vertices, part in zip(*mesh.tags[tdim], strict=True):
            code, nodes = cells_of(grid)[part]
            assert code in (7, 42) or set(vertices) <= set(nodes)
        if mesh.degree == 2:
            assert bending(mesh, "equispaced") < 1e-12
            square = (mesh.points @ [1, 2, 3][:tdim]) ** 2
            np.testing.assert_allclose(
                mesh.with_added(square[: mesh.n_file_points]), square, atol=1e-12
            )


@pytest.mark.parametrize(("code", "complete"), [(23, 28), (25, 29), (26, 32), (12, 29), (13, 32)])
def test_added_nodes_take_the_cell_s_own_shape_functions(code, complete):
    own, full = vtkCommonDataModel.vtkGenericCell(), vtkCommonDataModel.vtkGenericCell()
    own.SetCellType(code)
    full.SetCellType(complete)
    places = np.reshape(full.GetRepresentativeCell().GetParametricCoords(), (-1, 3))
    expected = np.empty((len(places), VTK_CELLS[code][1]))
    for place, row in zip(places, expected, strict=True):
        own.GetRepresentativeCell().InterpolateFunctions(place, row)
    np.testing.assert_allclose(completion(*VTK_CELLS[code]), expected, atol=1e-14)


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1)])
def test_gmsh_s_hybrid_meshes_keep_their_groups(tmp_path, order, incomplete):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        ((_, line),) = geo.extrude([(0, geo.addPoint(0, 0, 0))], 1, 0, 0, [2])[1:2]
        _, quads, *_ = geo.extrude([(1, line)], 0, 1, 0, [2], recombine=True)
        _, triangles, *_ = geo.extrude([(1, line)], 0, -1, 0, [2])
        layer = geo.extrude([quads, triangles], 0, 0, 1, [1], recombine=True)
        free = geo.extrude([layer[0]], 0, 0, 1)  # Tetrahedra, on pyramids.
        geo.synchronize()
        gmsh.model.addPhysicalGroup(3, [tag for dim, tag in layer if dim == 3], 1)
        gmsh.model.addPhysicalGroup(3, [free[1][1]], 2)
        gmsh.model.addPhysicalGroup(2, [quads[1], triangles[1]], 3)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        assert len(gmsh.model.mesh.getElementTypes(3)) == 4
        gmsh.write(str(tmp_path / "m.msh"))
    finally:
        gmsh.finalize()
    mesh = read_mesh_arrays(tmp_path / "m.msh", notes := [])
    assert_fills(mesh, 3, 14)
    assert (mesh.degree, notes) == (order, [])
    assert order == 1 or bending(mesh, "equispaced") < 1e-8
    cells, floor = mesh.tags[3], mesh.tags[2]
    np.testing.assert_allclose(
        np.bincount(cells.values, sizes(mesh.points, cells.entities)), [0, 2, 1]
    )
    assert sizes(mesh.points, floor.entities).sum() == pytest.approx(2)


HOOK = np.array([[0, 0], [9, 0], [9, 1], [1, 1], [1, 9], [0, 9]])


@pytest.mark.parametrize(
    ("points", "blocks", "message"),
    [
        (HOOK, [CellBlock("polygon", np.arange(6)[None])], "too concave"),
        (CUBE, [CellBlock("tetrahedron", np.array([[0, 1, 1, 4]]))], "no volume"),
        (CUBE, [CellBlock("triangle", np.arange(7)[None])], "7-node triangle cells, which are not"),
    ],
)
def test_cells_that_cannot_be_split_are_named(points, blocks, message):
    with pytest.raises(InputError, match=message):
        mesh_of_blocks(points, blocks, Path("m"))
