import zlib

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.fem.transfer.point_space import node_numbers
from rrff_fenicsx.io.results.writing import write_results
from sample_files import assert_equals, lattice, read_samples, save_run

CELLS = mesh.CellType


def box(comm, cell):
    if cell == CELLS.interval:
        return mesh.create_unit_interval(comm, 7)
    if cell in (CELLS.triangle, CELLS.quadrilateral):
        return mesh.create_unit_square(comm, 3, 3, cell)
    return mesh.create_unit_cube(comm, 2, 2, 2, cell)


def wave(k, size=1):
    return lambda x: np.array([k * np.sin(x[0] + (i + 2) * x[1] - x[2]) for i in range(size)])


@pytest.mark.complex
@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        pytest.param(CELLS.triangle, ("P", 3), marks=pytest.mark.parallel),
        pytest.param(CELLS.triangle, ("DG", 0, (2,)), marks=pytest.mark.parallel),
        pytest.param(CELLS.triangle, ("DG", 2), marks=pytest.mark.parallel),
        (CELLS.triangle, ("P", 1, (2, 2))),
        (CELLS.interval, ("P", 4)),
        (CELLS.quadrilateral, ("P", 4, (2,))),
        (CELLS.tetrahedron, ("P", 4)),
        (CELLS.hexahedron, ("P", 2)),
        (CELLS.hexahedron, ("P", 3)),
    ],
)
def test_dolfinx_s_own_files_give_its_space_back(comm, shared_tmp, cell, kind):
    V = fem.functionspace(box(comm, cell), kind)
    with io.VTKFile(comm, shared_tmp / "run.pvd", "w") as file:
        for k in range(2):  # The first step is zero, and so cannot show what is padding.
            for name, factor in (("u", k), ("other", 9)):
                u = interpolate_callable(wave(factor, V.value_size), V)
                u.name = name
                file.write_function(u, k)
    comm.barrier()
    samples = read_samples(f"{shared_tmp}/run.pvd:u", comm)
    assert samples.space.value_shape == V.value_shape
    assert samples.space.dofmap.index_map.size_global == V.dofmap.index_map.size_global
    for k, u in zip(range(2), samples, strict=True):
        assert_equals(u, wave(k, V.value_size))


@pytest.mark.parametrize("suffix", [".pvd", ".vtu"])
@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        pytest.param(CELLS.triangle, ("P", 2, (2, 2)), marks=pytest.mark.parallel),
        (CELLS.hexahedron, ("P", 2)),
        (CELLS.quadrilateral, ("DG", 0, (2,))),
    ],
)
def test_what_is_written_reads_back(comm, shared_tmp, cell, kind, suffix):
    V = fem.functionspace(box(comm, cell), kind)
    steps = (interpolate_callable(wave(k, V.value_size), V) for k in range(3))
    written = write_results(shared_tmp / f"out{suffix}", steps)
    assert len(written) == (1 if suffix == ".pvd" else 3)
    for k, u in zip(range(3), read_samples(shared_tmp, comm), strict=True):
        assert_equals(u, wave(k, V.value_size))


@pytest.mark.parametrize(("dim", "suffix"), [(2, ".xdmf"), (3, ".xdmf"), (2, ".pvd")])
def test_symmetric_tensors(tmp_path, dim, suffix):
    domain = box(MPI.COMM_SELF, CELLS.triangle if dim == 2 else CELLS.tetrahedron)
    tensor = np.array([[1, 2, 4], [2, 3, 5], [4, 5, 6]])[:dim, :dim]
    element = basix.ufl.element("P", domain.basix_cell(), 1, shape=(dim, dim), symmetry=True)
    s = fem.Function(fem.functionspace(domain, element))
    s.interpolate(lambda x: np.outer(tensor, 1 + x[0]))
    path = tmp_path / f"s{suffix}"
    with (io.XDMFFile if suffix == ".xdmf" else io.VTKFile)(domain.comm, path, "w") as file:
        if suffix == ".xdmf":
            file.write_mesh(domain)
        file.write_function(s)
    with pytest.raises(InputError, match="--tensors symmetric or --tensors full"):
        read_samples(path)
    (read,) = read_samples(path, tensors="symmetric")
    assert_equals(read, lambda x: np.outer(tensor, 1 + x[0]))
    (full,) = read_samples(path, tensors="full")
    assert not full.x.array.reshape(-1, dim * dim)[:, -1].any()


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("a.vtk", {"binary": False, "file_format": "vtk42"}),
        ("a.vtk", {}),
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "lzma", "header_type": "UInt64"}),
    ],
)
def test_encodings_and_their_truncation(tmp_path, name, how):
    save_run(path := tmp_path / name, 3, **how)
    (u,) = read_samples(path)
    assert_equals(u, lambda x: 3 * (1 + x[0]))
    whole = path.read_bytes()
    for share in (0.3, 0.7, 0.93):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=name):
            read_samples(path)


def appended(pieces, declared=None):
    """A .vtu as ParaView saves it: raw zlib blocks after the XML."""
    xml, data = "", b""

    def array(name, values, kind, width=1):
        nonlocal data
        plain = np.asarray(values, dtype=kind.lower()).tobytes()
        packed, offset = zlib.compress(plain), len(data)
        data += np.array([1, declared or len(plain), 0, len(packed)], "<u8").tobytes() + packed
        return (
            f'<DataArray Name="{name}" type="{kind}" NumberOfComponents="{width}" '
            f'format="appended" offset="{offset}"/>'
        )

    for points, cells in pieces:
        xml += (
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
            f"<PointData>{array('u', 1 + points[:, 0], 'Float64')}</PointData>"
            f"<Points>{array('x', np.pad(points, [(0, 0), (0, 1)]), 'Float64', 3)}</Points><Cells>"
            f"{array('connectivity', cells, 'Int64')}"
            f"{array('offsets', 3 + 3 * np.arange(len(cells)), 'Int64')}"
            f"{array('types', [5] * len(cells), 'UInt8')}</Cells></Piece>"
        )
    head = (
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64" compressor="vtkZLibDataCompressor">'
        f'<UnstructuredGrid>{xml}</UnstructuredGrid><AppendedData encoding="raw">\n _'
    )
    return head.encode() + data + b"\n</AppendedData></VTKFile>"


def test_pieces_of_appended_data_are_joined(tmp_path):
    points, cells = lattice(3)
    (tmp_path / "a.vtu").write_bytes(appended([(points, cells), (points + np.eye(2)[0], cells)]))
    (u,) = read_samples(tmp_path / "a.vtu")
    assert len(u.x.array) == 15
    assert_equals(u, lambda x: 1 + x[0])


def test_sizes_are_checked_before_allocation(tmp_path):
    (tmp_path / "big.vtu").write_bytes(appended([lattice(3)], declared=10**14))
    (tmp_path / "false.vtu").write_bytes(appended([lattice(3)], declared=8))
    (tmp_path / "big.vtk").write_text(
        "# vtk DataFile Version 2.0\nt\nASCII\nDATASET STRUCTURED_POINTS\n"
        "DIMENSIONS 90000 90000 90000\nORIGIN 0 0 0\nSPACING 1 1 1\n"
    )
    for name in ("big.vtu", "big.vtk"):
        with pytest.raises(MemoryError, match="GB"):
            read_samples(tmp_path / name)
    with pytest.raises(InputError, match="not of its declared size"):
        read_samples(tmp_path / "false.vtu")


def test_a_list_names_only_files_below_its_folder(tmp_path):
    save_run(tmp_path / "outside.vtu", 1)
    save_run(tmp_path / "in" / "deep" / "a.vtu", 1)
    (tmp_path / "in" / "link.vtu").symlink_to(tmp_path / "outside.vtu")
    for name, entry in (("a.pvd", "DataSet file"), ("a.pvtu", "Piece Source")):
        path = tmp_path / "in" / name
        path.write_text(f'<VTKFile><{entry}="deep/a.vtu"/></VTKFile>')
        assert len(read_samples(path)) == 1
        for other in ("../outside.vtu", tmp_path / "outside.vtu", "link.vtu"):
            path.write_text(f'<VTKFile><{entry}="{other}"/></VTKFile>')
            with pytest.raises(InputError, match="outside its folder"):
                read_samples(path)


def test_cell_data_goes_before_its_copy_on_points(tmp_path):
    points, cells = lattice(3)
    middles = points[cells].mean(axis=1)
    blocks = [("line", [[0, 1]]), ("triangle", cells)]
    on_cells = {"p": [[9.0], middles[:, 0]], "cellID": [[0], np.arange(8)]}
    meshio.Mesh(np.c_[points, np.zeros(9)], blocks, {"p": points[:, 1]}, on_cells).write(
        tmp_path / "a.vtk"
    )
    assert_equals(*read_samples(tmp_path / "a.vtk"), lambda x: x[0])
    assert_equals(*read_samples(f"{tmp_path}/a.vtk:points/p"), lambda x: x[1])


def test_public_exports(reference_data):
    folder = reference_data / "exports"
    runs = read_samples(f"{folder}/matlab_*.vtk:Pressure", varying_mesh=True)
    assert runs.describe() == "4 samples on 2500 points in 2D, with 1 component"
    for i, u in enumerate(runs):
        file, nodes = meshio.read(folder / f"matlab_0{i}.vtk"), node_numbers(u.function_space)
        np.testing.assert_array_equal(u.x.array, file.point_data["Pressure"][nodes, 0])
        np.testing.assert_allclose(
            u.function_space.tabulate_dof_coordinates(), file.points[nodes], atol=1e-14
        )
    cavity = read_samples(f"{folder}/openfoam_output_test.vtk:U")
    expected = meshio.read(folder / "openfoam_output_test.vtk").cell_data["U"][0]
    np.testing.assert_array_equal(cavity.sites.values(*cavity), expected)
