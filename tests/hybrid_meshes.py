"""Small meshes of the cells that engineers have, made, written and read by VTK itself."""

import numpy as np
import ufl
from dolfinx import fem
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat([0, 1], 4)[
    :, None
] * [0, 0, 1]
FACES = [[0, 1, 2, 3], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0], [7, 6, 5, 4]]
SERENDIPITY = {5: 22, 9: 23, 10: 24, 12: 25, 13: 26, 14: 27}
COMPLETE = SERENDIPITY | {9: 28, 12: 29, 13: 32}


def cube(i, j=0):
    return CUBE + np.array([i, j, 0.0])


def solids():
    """Three cubes in a row: a hexahedron, two wedges, and five pyramids with two tetrahedra."""
    middle = [[2.5, 0.5, 0.5]]
    return [
        (13, cube(1)[[0, 1, 2, 4, 5, 6]]),
        (12, cube(0)),
        *((14, np.r_[cube(2)[face], middle]) for face in FACES[:5]),
        (13, cube(1)[[0, 2, 3, 4, 6, 7]]),
        *((10, np.r_[cube(2)[half], middle]) for half in ([7, 6, 5], [7, 5, 4])),
    ]


def plane():
    return [(5, cube(1)[[0, 1, 2]]), (9, cube(0)[:4]), (5, cube(1)[[0, 2, 3]]), (9, cube(2)[:4])]


def collapsed():
    """The solids as Ansys writes them: all as hexahedra."""
    repeats = {12: range(8), 13: [0, 1, 2, 2, 3, 4, 5, 5], 14: [0, 1, 2, 3, 4, 4, 4, 4]}
    repeats[10] = [0, 1, 2, 2, 3, 3, 3, 3]
    return [(12, corners[list(repeats[code])]) for code, corners in solids()]


def raised(cells, codes=SERENDIPITY):
    """At second order, with the nodes where VTK's own cells have them."""
    linear, high = vtkCommonDataModel.vtkGenericCell(), vtkCommonDataModel.vtkGenericCell()
    for code, corners in cells:
        linear.SetCellType(code)
        high.SetCellType(codes[code])
        places = np.reshape(high.GetRepresentativeCell().GetParametricCoords(), (-1, 3))
        weights = np.empty((len(places), len(corners)))
        for place, row in zip(places, weights, strict=True):
            linear.GetRepresentativeCell().InterpolateFunctions(place, row)
        yield codes[code], weights @ corners


def polyhedra():
    """A hexahedron, and a box twice as long with two faces of six vertices."""
    left, right = cube(1), cube(2)
    ends = [left[FACES[4]], right[FACES[2]]]
    sides = [box[face] for box in (left, right) for face in (FACES[1], FACES[3])]
    lids = [np.r_[left[[k, k + 1]], right[[k + 1, k + 2]], left[[k + 2, k + 3]]] for k in (0, 4)]
    return [(12, cube(0)), (42, ends + sides + lids)]


def polygons():
    outline = np.r_[cube(1)[[0, 1]], cube(2)[[1, 2]], cube(1)[[2, 3]]]
    return [(7, outline), (9, cube(0)[:4])]


# Each fills 0 <= x <= 3 of the unit strip or bar.
MESHES = {
    "plane": plane,
    "plane8": lambda: raised(plane()),
    "plane9": lambda: raised(plane(), COMPLETE),
    "quad8": lambda: raised((9, cube(i)[:4]) for i in range(3)),
    "hex20": lambda: raised((12, cube(i)) for i in range(3)),
    "hex27": lambda: raised(((12, cube(i)) for i in range(3)), COMPLETE),
    "wedges": lambda: [
        (13, cube(i)[[0, *k, 4, k[0] + 4, k[1] + 4]]) for i in range(3) for k in ([1, 2], [2, 3])
    ],
    "solids": solids,
    "solids20": lambda: raised(solids()),
    "solids27": lambda: raised(solids(), COMPLETE),
    "collapsed": collapsed,
    "collapsed20": lambda: raised(collapsed()),
    "polygons": polygons,
    "polyhedra": polyhedra,
}


def grid_of(cells, seed=0):
    """A ``vtkUnstructuredGrid`` whose points are in a random order."""
    cells = list(cells)
    points = np.unique(np.vstack([np.vstack(nodes) for _, nodes in cells]).round(9), axis=0)
    points = np.random.default_rng(seed).permutation(points)
    number = {tuple(point): i for i, point in enumerate(points)}
    grid = vtkCommonDataModel.vtkUnstructuredGrid()
    grid.SetPoints(vtkCommonCore.vtkPoints())
    grid.GetPoints().SetData(numpy_to_vtk(points, deep=True))
    for code, nodes in cells:
        listed = vtkCommonCore.vtkIdList()
        for i in [len(nodes)] * (code == 42):
            listed.InsertNextId(i)
        for face in nodes if code == 42 else [nodes]:
            for i in [len(face)] * (code == 42) + [number[tuple(x)] for x in face.round(9)]:
                listed.InsertNextId(i)
        grid.InsertNextCell(code, listed)
    return grid


def points_of(grid):
    return np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])


def cells_of(grid):
    """Each cell's type and nodes. Those of a polyhedron are its faces, in any order."""

    def nodes(cell):
        return [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]

    def described(cell):
        if cell.GetCellType() != 42:
            return cell.GetCellType(), nodes(cell)
        return 42, sorted(nodes(cell.GetFace(i)) for i in range(cell.GetNumberOfFaces()))

    return [described(grid.GetCell(i)) for i in range(grid.GetNumberOfCells())]


def add_array(data, name, values, components=()):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    for i, component in enumerate(components):
        array.SetComponentName(i, component)
    data.AddArray(array)


def array_of(data, name):
    return vtk_to_numpy(data.GetArray(name))


def save(grid, path, *settings):
    """``settings`` name methods of the writer, such as ``SetFileTypeToBinary``."""
    legacy = path.suffix == ".vtk"
    kind = "DataSet" if legacy else grid.GetClassName().removeprefix("vtk")
    writer = getattr(
        vtkIOLegacy if legacy else vtkIOXML, f"vtk{'XML' * (not legacy)}{kind}Writer"
    )()
    for setting in settings:
        name, *arguments = setting.split()
        getattr(writer, name)(*map(int, arguments))
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    assert writer.Write()
    return path


def load(path):
    reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def integral(u):
    domain = u.function_space.mesh
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))).real
