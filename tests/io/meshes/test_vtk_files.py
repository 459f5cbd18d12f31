"""Files that VTK's own writers made give what its own objects hold."""

import itertools

import numpy as np
import pytest
from vtkmodules import vtkCommonCore, vtkCommonDataModel
from vtkmodules.util.numpy_support import numpy_to_vtk

from hybrid_meshes import MESHES, add_array, cells_of, grid_of, points_of, save
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.cells.blocks import list_of_blocks, stacked
from rrff_fenicsx.io.meshes.vtk_files import read_datasets, read_vtk_mesh

LEGACY = [
    (f"SetFileVersion {version}", f"SetFileTypeTo{kind}")
    for version, kind in itertools.product((42, 51), ("ASCII", "Binary"))
]
XML = [
    (),
    ("SetDataModeToAscii",),
    ("SetDataModeToBinary", "SetCompressorTypeToNone", "SetByteOrderToBigEndian"),
    ("EncodeAppendedDataOff", "SetHeaderTypeToUInt64", "SetCompressorTypeToLZMA"),
    ("EncodeAppendedDataOff", "SetCompressorTypeToNone"),
]


def image():
    grid = vtkCommonDataModel.vtkImageData()
    grid.SetExtent(1, 3, 0, 0, 2, 5)
    grid.SetOrigin(1, 2, 3)
    grid.SetSpacing(0.5, 1, 2)
    return grid


def rectilinear():
    grid = vtkCommonDataModel.vtkRectilinearGrid()
    grid.SetDimensions(3, 2, 4)
    for axis, values in zip("XYZ", ([0.0, 1, 4], [2.0, 3], [0.0, 1, 3, 7]), strict=True):
        getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    return grid


def curvilinear():
    grid = vtkCommonDataModel.vtkStructuredGrid()
    grid.SetDimensions(3, 2, 4)
    grid.SetPoints(vtkCommonCore.vtkPoints())
    grid.GetPoints().SetData(numpy_to_vtk(points_of(rectilinear()) ** 2, deep=True))
    return grid


def polygonal():
    flat, grid = grid_of(MESHES["polygons"]()), vtkCommonDataModel.vtkPolyData()
    grid.SetPoints(flat.GetPoints())
    grid.AllocateEstimate(3, 6)
    for code, nodes in [(3, [0, 1]), *cells_of(flat)]:
        grid.InsertNextCell(code, len(nodes), nodes)
    return grid


GRIDS = {
    "solids.vtu": lambda: grid_of(MESHES["solids20"]()),
    "polyhedra.vtu": lambda: grid_of(MESHES["polyhedra"]()),
    "image.vti": image,
    "rectilinear.vtr": rectilinear,
    "curvilinear.vts": curvilinear,
    "polygonal.vtp": polygonal,
}


def with_arrays(grid):
    """Of every role that the legacy format has a keyword for, and some that hold no numbers."""
    count, data = grid.GetNumberOfPoints(), grid.GetPointData()
    widths = {"Scalars": 2, "Vectors": 3, "Normals": 3, "TCoords": 2, "Tensors": 6, "von Mises": 1}
    arrays = {name: np.arange(count * n).reshape(count, n) / 4 for name, n in widths.items()}
    for name, values in arrays.items():
        add_array(data, name, values, ("S 11", "S22") * (name == "Scalars"))
        getattr(data, f"SetActive{name}", str)(name)
        data.GetArray(name).GetRange(-1)  # VTK then writes it as metadata.
    text, bits = vtkCommonCore.vtkStringArray(), vtkCommonCore.vtkBitArray()
    for i in range(grid.GetNumberOfCells()):
        text.InsertNextValue("POINTS 3 float " * 9 * i)
        bits.InsertNextValue(i % 2)
    for name, array in (("text", text), ("bits", bits)):
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    add_array(grid.GetCellData(), "1st", np.arange(grid.GetNumberOfCells()))
    add_array(grid.GetFieldData(), "TimeValue", np.array([0.5]))
    return arrays


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("legacy", [True, False])
def test_every_dataset_in_every_encoding(tmp_path, name, legacy):
    grid, path = GRIDS[name](), tmp_path / (name[:-3] + "vtk" if legacy else name)
    arrays = with_arrays(grid)
    for settings in LEGACY if legacy else XML:
        (read,) = read_datasets([save(grid, path, *settings)])
        np.testing.assert_array_equal(read.points, points_of(grid))
        for key, values in arrays.items():
            np.testing.assert_array_equal(read.point_data[key].values, values)
        assert read.point_data["Scalars"].components == ("S 11", "S22")
        assert read.cell_data["1st"].values.ravel().tolist() == list(range(read.n_cells))
        _, connectivity, ends = list_of_blocks(stacked(read.blocks))
        for own, (code, nodes) in zip(
            np.split(connectivity, ends[:-1]), cells_of(grid), strict=True
        ):
            if code == 42:
                assert len(own) == 1 + sum(1 + len(face) for face in nodes)
            else:  # Pixels and voxels list their corners by x, y and z.
                order = [0, 1, 3, 2, 4, 5, 7, 6] if code in (8, 11) else range(len(nodes))
                assert own.tolist() == [nodes[i] for i in order[: len(nodes)]]


def test_an_image_that_is_turned(tmp_path):
    grid = image()
    grid.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    np.testing.assert_array_equal(
        read_vtk_mesh(save(grid, tmp_path / "m.vti")).points, points_of(grid)
    )


def test_what_is_not_read_is_named(tmp_path):
    with pytest.raises(InputError, match="compressed by vtkLZ4"):
        read_vtk_mesh(save(rectilinear(), tmp_path / "m.vtr", "SetCompressorTypeToLZ4"))
    bezier = grid_of([(76, np.eye(3))])
    with pytest.raises(InputError, match="Bezier cells, which are not read"):
        read_vtk_mesh(save(bezier, tmp_path / "m.vtk"))
