import signal

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import coordinate_maps
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh, node_count
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.fem.transfer.nodal_values import lagrange_space
from rrff_fenicsx.io.meshes.mesh_files import read_mesh
from rrff_fenicsx.io.results.xdmf_writer import write_xdmf
from rrff_fenicsx.parallel.collective import on_root

TWO_SQUARES = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1, 0, 0, 1, 1};
Coherence;
Mesh.MeshSizeMin = 0.5;
Mesh.MeshSizeMax = 0.5;
"""
TRIANGLES = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
2 1 "all"
2 2 "côté"
1 3 "stay"
$EndPhysicalNames
$Nodes
5
10 0 0 0
20 1 0 0
25 9 9 9
30 0 1 0
40 1 1 0
$EndNodes
$Elements
4
1 2 2 1 1 10 20 30
2 2 2 1 2 20 40 30
3 2 2 2 2 20 40 30
4 1 2 3 1 25 40
$EndElements
"""


def saved(comm, path, content):
    data = content.encode() if isinstance(content, str) else content
    on_root(comm, lambda: path.write_bytes(data))
    return path


def write_box(path, cell, order, version, binary):
    dim = 3 if cell.endswith("hedron") else 2
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        add = gmsh.model.occ.addBox if dim == 3 else gmsh.model.occ.addRectangle
        add(0, 0, 0, *[1] * dim)
        gmsh.model.occ.synchronize()
        if binary:
            gmsh.model.addPhysicalGroup(dim, [1], 5, "body")
            gmsh.model.addPhysicalGroup(dim - 1, [1], 6, "side")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.6)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.6)
        if cell in ("quadrilateral", "hexahedron"):
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
        return len(gmsh.model.mesh.getElements(dim)[1][0])
    finally:
        gmsh.finalize()


def assert_straight(domain):
    """A node out of order would bend a cell, and so move these points off the linear map."""
    cubic = lagrange_space(domain, 3, (), discontinuous=True)
    first_order = lagrange_space(domain, 1, (), discontinuous=False)
    for axis in range(domain.geometry.dim):
        u = interpolate_callable(lambda x: 0, cubic)
        u.interpolate(interpolate_callable(lambda x, axis=axis: x[axis], first_order))
        np.testing.assert_allclose(u.x.array, cubic.tabulate_dof_coordinates()[:, axis], atol=1e-9)


@pytest.mark.parametrize(
    ("cell", "order", "version", "binary"),
    [
        ("triangle", 2, 2.2, 1),
        ("triangle", 3, 4.1, 0),
        ("quadrilateral", 2, 2.2, 0),
        ("tetrahedron", 2, 4.1, 1),
        ("hexahedron", 2, 4.1, 1),
    ],
)
def test_gmsh_formats_and_back_through_xdmf(comm, shared_tmp, cell, order, version, binary):
    path = shared_tmp / "pièce n° 1.msh"
    count = on_root(comm, lambda: write_box(path, cell, order, version, binary))
    data = read_mesh(path, comm=comm)
    arrays, dim = gather_mesh(data, everywhere=True), data.mesh.topology.dim
    assert (arrays.cell_type, arrays.cells.shape) == (cell, (count, node_count(cell, order)))
    assert data.mesh.geometry.dim == dim
    assert_straight(data.mesh)
    if binary:
        assert data.physical_groups == {"body": (dim, 5), "side": (dim - 1, 6)}
        assert arrays.tags[dim].values.tolist() == [5] * count
        side = arrays.points[arrays.tags[dim - 1].entities].reshape(-1, dim)
        assert sorted(np.ptp(side, axis=0).round(9)) == [0] + [1] * (dim - 1)
    else:
        assert (data.cell_tags, data.physical_groups) == (None, {})

    V = lagrange_space(data.mesh, 1, (), discontinuous=False)
    write_xdmf(shared_tmp / "out.xdmf", interpolate_callable(lambda x: x[0], V))
    again = read_mesh(shared_tmp / "out.xdmf", comm=comm).mesh
    assert coordinate_maps(again)[0].degree == min(order, 2)
    assert_straight(again)


def test_geo_keeps_cells_outside_its_groups(comm, shared_tmp):
    saved(comm, shared_tmp / "shape.geo", TWO_SQUARES)
    script = 'Include "shape.geo";\r\nPhysical Surface("côté", 4) = {2};'
    data = read_mesh(saved(comm, shared_tmp / "m.geo", script.encode("utf-16")), comm=comm)
    arrays = gather_mesh(data, everywhere=True)
    right = arrays.points[arrays.cells].mean(axis=1)[:, 0] > 1
    assert 0 < right.sum() == len(arrays.tags[2].values) < len(arrays.cells)
    assert data.physical_groups == {"côté": (2, 4)}


def test_geo_without_a_last_line_break(tmp_path):
    script = (
        "Point(1)={0,0,0,9};Point(2)={1,0,0,9};Point(3)={0,1,0,9};\n"
        "Line(1)={1,2};Line(2)={2,3};Line(3)={3,1};\nCurve Loop(1)={1,2,3};Plane Surface(1)={1};"
    )
    (path := tmp_path / "m.geo").write_text(script)
    assert read_mesh(path).mesh.topology.dim == 2


def test_geo_is_scaled_repeatably_and_quietly_beside_a_gmsh_session(tmp_path, capfd):
    path = saved(None, tmp_path / "m.geo", TWO_SQUARES + "Mesh.MeshSizeFactor = 0.5;")
    saved(None, tmp_path / "m.geo.opt", "Mesh.MeshSizeFactor = 0.1;")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        before = signal.getsignal(signal.SIGINT), gmsh.model.list()
        one, two = (gather_mesh(read_mesh(path, size_factor=0.5)) for _ in range(2))
        assert (signal.getsignal(signal.SIGINT), gmsh.model.list()) == before
    finally:
        gmsh.finalize()
    assert (one.degree, np.sum(one.points[:, 1] == 0)) == (1, 2 / 0.125 + 1)
    np.testing.assert_array_equal(one.points[one.cells], two.points[two.cells])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_overlaps_and_loose_elements_are_reported(comm, shared_tmp):
    path = saved(comm, shared_tmp / "m.msh", TRIANGLES.replace("\n", "\r\n").encode("utf-8-sig"))
    with pytest.warns(UserWarning, match="m.msh") as caught:
        arrays = gather_mesh(read_mesh(path, comm=comm), everywhere=True)
    assert "1 elements on curves" in str(caught[0].message)
    assert "missing from ['all']" in str(caught[1].message)
    assert (arrays.points.shape, arrays.tags[2].values.tolist()) == ((4, 2), [1, 2])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_only_a_geo_is_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n' + TWO_SQUARES
    saved(None, tmp_path / "m.msh.opt", script)
    read_mesh(saved(None, tmp_path / "m.msh", script + TRIANGLES + "$Note\n$EndNote\n"))
    for name in ("script.msh", "script.xdmf", "script.txt"):
        with pytest.raises(InputError, match=r"not a gmsh mesh|not an XDMF"):
            read_mesh(saved(None, tmp_path / name, script))
    assert not (tmp_path / "ran").exists()
    read_mesh(saved(None, tmp_path / "script.geo", script))
    assert (tmp_path / "ran").exists()


XDMF = """<Xdmf><Domain><Grid>
<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>
<Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>
</Grid></Domain></Xdmf>"""
BAD_FILES = {
    "empty.msh": ("", "is empty"),
    "cut.msh": (TRIANGLES[:-25], "truncated"),
    "syntax.geo": ("Point(1) = {0, 0;", "gmsh cannot read .*syntax.geo"),
    "cut.xdmf": (XDMF[:-30], "truncated"),
    "index.xdmf": (XDMF.replace("0 1 2", "0 1 3"), "refer to points 0 to 3"),
    "short.xdmf": (XDMF.replace("0 1 2", "0 1"), "not the declared array"),
    "mixed.xdmf": (XDMF.replace("Triangle", "Mixed"), "XDMF's type 0"),
    "alone.xdmf": (XDMF.replace('">0 1 2', '" Format="HDF">gone.h5:/cells'), "gone.h5"),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.parallel] * ("cut" in name)) for name in BAD_FILES],
)
def test_bad_files_raise_on_every_rank(comm, shared_tmp, name):
    with pytest.raises(InputError, match=BAD_FILES[name][1]):
        read_mesh(saved(comm, shared_tmp / name, BAD_FILES[name][0]), comm=comm)


def test_size_factor_needs_a_script(tmp_path):
    with pytest.raises(InputError, match="already meshed"):
        read_mesh(saved(None, tmp_path / "m.xdmf", XDMF), size_factor=2)


@pytest.mark.parallel
def test_xdmf_from_dolfinx_with_tags(comm, shared_tmp):
    square = mesh.create_unit_square(comm, 3, 2)
    square.name = "plate"
    square.topology.create_connectivity(1, 2)
    top = mesh.locate_entities(square, 1, lambda x: np.isclose(x[1], 1))
    with io.XDMFFile(comm, shared_tmp / "m.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_meshtags(mesh.meshtags(square, 1, top, 8), square.geometry)
    comm.barrier()
    arrays = gather_mesh(read_mesh(shared_tmp / "m.xdmf", comm=comm), everywhere=True)
    assert (len(arrays.cells), arrays.tags[1].values.tolist()) == (12, [8, 8, 8])
    assert (arrays.points[arrays.tags[1].entities][..., 1] == 1).all()


def test_a_tilted_surface_keeps_three_coordinates(tmp_path):
    surface = meshio.Mesh(np.eye(3), {"triangle": [[0, 1, 2]]}, cell_data={"part": [[4]]})
    meshio.write(tmp_path / "m.xdmf", surface)
    data = read_mesh(tmp_path / "m.xdmf", comm=MPI.COMM_SELF)
    assert (data.mesh.geometry.dim, data.cell_tags.values.tolist()) == (3, [4])


@pytest.mark.parallel
def test_public_meshes(comm, reference_data):
    paths = sorted((reference_data / "meshes").glob("*.*m[sf]*"))
    assert paths
    for path in paths:
        topology = read_mesh(path, comm=comm).mesh.topology
        blocks = meshio.read(path, "gmsh" if path.suffix == ".msh" else None).cells
        pieces = {"quad": 2} if "mixed" in path.name else {}
        count = sum(len(b) * pieces.get(b.type, 1) for b in blocks if b.dim == topology.dim)
        assert topology.index_map(topology.dim).size_global == count


FAMILY = """Include "../sizes.geo";
// width = 9;
width = 2 * 0.5; corner[] = {0, 0};
height = DefineNumber[1, Name "Parameters/height"];
SetFactory("OpenCASCADE");
Rectangle(1) = {corner[0], corner[1] + lift, 0, width, height};
Mesh.MeshSizeMin = 2;
"""


def test_one_script_gives_a_family_of_shapes(tmp_path):
    saved(None, tmp_path / "sizes.geo", "DefineConstant[lift = 0];\nfixed = 1;\n")
    (tmp_path / "shapes").mkdir()
    path = saved(None, tmp_path / "shapes" / "m.geo", FAMILY)
    constants = {"width": np.float32(3), "height": 0.1, "corner": np.array([1, 2]), "lift": 4}
    x = read_mesh(path, constants=constants).mesh.geometry.x
    np.testing.assert_allclose([x.min(axis=0), x.max(axis=0)], [[1, 6, 0], [4, 6.1, 0]])
    for wrong, message in [
        ({"widht": 1}, "no constant 'widht'. It defines: width, height"),
        ({"width": "3"}, "finite numbers"),
        ({"fixed": 2}, "changes fixed itself"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(path, constants=wrong)
