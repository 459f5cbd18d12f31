import gzip

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.io.meshes.mesh_files import read_mesh
from sample_files import lattice

ABAQUS = """*Heading
** Job name: plate
*Part, name=Plate
*Node
 10, 0., 0.
 20, 1., 0.
 30, 2., 0.
*NODE, NSET=top
 11, 0., 1.
 21, 1., 1.
 31, 2., 1.,
*Element, type=CPE4R, elset=All
5, 10, 20, 21, 11
** the second
7, 20, 30, 31, 21
*Elset, elset=Soft, generate
 7, 7, 1
*End Part
*Assembly, name=A
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
 10, 9., 9., 9.
*End Assembly
"""
FENICS = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="1" x="1" y="0"/><vertex index="0" x="0" y="0"/>
<vertex index="2" x="0" y="1"/><vertex index="3" x="1" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="3" v1="1" v2="2"/>
</cells><domains><mesh_value_collection dim="1" size="1">
<value cell_index="1" local_entity="0" value="6"/></mesh_value_collection></domains></mesh></dolfin>
"""


def read(path, content=None):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return gather_mesh(read_mesh(path))


@pytest.mark.parametrize("name", ["m.inp", "m.xml", "m.vtu", "m.vtk"])
def test_nodes_and_cells_keep_their_order(tmp_path, name):
    points, cells = lattice(3)
    meshio.Mesh(points, [("triangle", cells)]).write(tmp_path / name)
    arrays = read(tmp_path / name)
    np.testing.assert_array_equal(arrays.points, points)
    np.testing.assert_array_equal(arrays.cells, cells)


def test_abaqus_part_with_its_sets(tmp_path):
    arrays = read(tmp_path / "m.inp", ABAQUS.replace("\n", "\r\n").encode("utf-8-sig"))
    assert arrays.points[arrays.cells[1]].tolist() == [[1, 0], [2, 0], [1, 1], [2, 1]]
    assert arrays.physical_groups == {"All": (2, 1), "Soft": (2, 2)}
    assert arrays.tags[2].values.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["m.xml", "m.xml.gz"])
def test_fenics_markers(tmp_path, name):
    arrays = read(tmp_path / name, gzip.compress(FENICS.encode()) if "gz" in name else FENICS)
    assert arrays.points[arrays.tags[1].entities].tolist() == [[[0, 1], [1, 1]]]


@pytest.mark.parametrize("container", ["classic", "hdf5"])
def test_exodus_blocks_and_side_sets(tmp_path, container):
    variables = {
        "coordx": np.array([0.0, 1, 2, 0, 1, 2]),
        "coordy": np.repeat([0.0, 1], 3),
        "connect1": np.array([[1, 2, 5, 4]], "i4"),
        "connect2": np.array([[2, 3, 6, 5]], "i4"),
        "eb_prop1": np.array([10, 20], "i4"),
        "ss_prop1": np.array([7], "i4"),
        "ss_names": np.frombuffer(b"right\0\0\0", "S1")[None],
        **dict.fromkeys(("elem_ss1", "side_ss1"), np.array([2], "i4")),
    }
    with (h5py.File if container == "hdf5" else netcdf_file)(tmp_path / "m.exo", "w") as file:
        for name, array in variables.items():
            if container == "hdf5":
                file.create_dataset(name, data=array).attrs["elem_type"] = np.bytes_("QUAD4")
                continue
            axes = [f"{name}{i}" for i in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, array.dtype, axes)
            variable[:], variable.elem_type = array, "QUAD4"
    arrays = read(tmp_path / "m.exo")
    assert (arrays.tags[2].values.tolist(), arrays.physical_groups) == ([10, 20], {"right": (1, 7)})
    assert arrays.points[arrays.tags[1].entities].tolist() == [[[2, 0], [2, 1]]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.inp", ABAQUS + "*INCLUDE, INPUT=other.inp", "includes other files"),
        ("m.inp", ABAQUS.replace("CPE4R", "COH2D4"), "COH2D4 elements"),
        ("m.inp", ABAQUS.replace("31, 21\n", "31, 22\n"), "damaged"),
        ("m.xml", FENICS.replace('size="4"', 'size="99999999999"'), "each of its 9+ vertices"),
        ("m.xml", '<!DOCTYPE d [<!ENTITY a SYSTEM "other">]>' + FENICS, "external XML entities"),
        ("m.xml", '<!DOCTYPE d [<!ENTITY a "&b;&b;">]>' + FENICS, "nested"),
        ("m.exo", "CDF\x01 cut short", "truncated or damaged"),
        ("m.med", "any", "meshio convert"),
        ("m.vtkhdf", "any", "pyvista.read"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals_give_their_reason(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, content)


def test_only_gmsh_files_need_gmsh(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise ModuleNotFoundError('No module named gmsh')")
    monkeypatch.syspath_prepend(tmp_path)
    assert len(read(tmp_path / "m.xml", FENICS).cells) == 2
    with pytest.raises(InputError, match="pip install gmsh"):
        read(tmp_path / "m.geo", "Point(1) = {0, 0, 0};")


def test_public_exports(reference_data):
    folder = reference_data / "exports"
    assert read(folder / "blockcylinder-50.xmf").cells.shape == (56, 8)
    block = read(folder / "thermal_block.xml")
    in_disc = np.linalg.norm(block.points[block.tags[2].entities].mean(axis=1), axis=1) < 0.5
    np.testing.assert_array_equal(block.tags[2].values, np.where(in_disc, 1, 2))
    mixed = read(folder / "sevenside.exo")
    assert (mixed.cell_type, set(mixed.file_cells.types)) == ("triangle", {5, 9})
