"""The forms that XDMF's specification allows, beyond those that DOLFINx and FEniCS write."""

import h5py
import meshio
import numpy as np
import pytest

import rrff_fenicsx as rf
from hybrid_meshes import integral
from rrff_fenicsx.io.fields.xdmf_fields import xdmf_steps
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays
from rrff_fenicsx.parallel.collective import on_root
from sample_files import assert_equals, lattice, read_samples

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def item(values, more=""):
    sizes, text = (" ".join(map(str, a)) for a in (np.shape(values), np.ravel(values)))
    return f'<DataItem Dimensions="{sizes}" Format="XML" {more}>{text}</DataItem>'


def mesh(shift=0):
    return (
        f'<Topology TopologyType="Triangle">{item([[0, 1, 2], [0, 2, 3]])}</Topology>'
        f'<Geometry GeometryType="XY">{item(SQUARE + np.array([shift, 0]))}</Geometry>'
    )


def field(data, more=""):
    return f'<Attribute Name="u" {more}>{data}</Attribute>'


def grid(value, shift=0, more=""):
    return f"<Grid>{mesh(shift)}{field(item([value] * 4))}{more}</Grid>"


def collection(kind, *members):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(members)}</Grid>'


def at(time):
    return f'<Time Value="{time}"/>'


def saved(path, text):
    path.write_text(
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{text}</Domain></Xdmf>'
    )
    return path


def steps(path):
    """Each step's time and values."""
    with xdmf_steps(path, None, "outputs") as found:
        return [(step.time, step.read().values.ravel().tolist()) for step in found]


SERIES = {
    "list": f'<Time TimeType="List">{item([2, 2.5])}</Time>' + grid(1) + grid(3),
    "hyperslab": f'<Time TimeType="HyperSlab">{item([2, 0.5, 2])}</Time>' + grid(1) + grid(3),
    "items": grid(1, 0, f"<Time>{item([2])}</Time>") + grid(3, 0, f"<Time>{item([2.5])}</Time>"),
    "range": f'<Time Type="Range">{item([2, 2.5])}</Time>'
    + grid(1, 0, at(2))
    + grid(3, 0, at(2.5)),
    "wrapped": collection("Spatial", at(2), grid(1)) + collection("Spatial", at(2.5), grid(3)),
    "element": grid(1, 0, at(2))
    + f'<Grid>{at(2.5)}<xi:include xpointer="element(/1/1/1/1/1)"/>'
    + f'<xi:include xpointer="element(/1/1/1/1/2)"/>{field(item([3] * 4))}</Grid>',
    "files": grid(1, 0, at(2))
    + '<xi:include href="late.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>',
}


@pytest.mark.parametrize("form", SERIES)
def test_forms_of_time(tmp_path, form):
    saved(tmp_path / "late.xmf", grid(3, 0, at(2.5)))
    path = saved(tmp_path / "a.xdmf", collection("Temporal", SERIES[form]))
    assert steps(path) == [(2, [1] * 4), (2.5, [3] * 4)]


BLOCKS = {
    "steps of blocks": collection(
        "Temporal", *(collection("Spatial", at(t), grid(1), grid(1 + t, 1)) for t in (0, 4))
    ),
    "blocks of steps": collection(
        "Spatial",
        *(collection("Temporal", *(grid(1 + t * i, i, at(t)) for t in (0, 4))) for i in (0, 1)),
    ),
    "no times": collection(
        "Temporal", *(f'<Grid GridType="Tree">{grid(1)}{grid(1 + t, 1)}</Grid>' for t in (0, 4))
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("form", BLOCKS)
def test_blocks_make_one_mesh(comm, shared_tmp, form):
    path = on_root(comm, lambda: saved(shared_tmp / "a.xdmf", BLOCKS[form]))
    assert [integral(u) for u in read_samples(path, comm)] == pytest.approx([2, 6])
    topology = rf.read_mesh(path, comm=comm).mesh.topology
    assert [topology.index_map(dim).size_global for dim in (0, 2)] == [6, 4]


def test_blocks_that_differ_only_in_where_their_points_are_stored(tmp_path):
    points = '<DataItem Format="Binary" Dimensions="4 2" Precision="8" Seek="{}">x.bin</DataItem>'
    for i, folder in enumerate("ab"):
        (tmp_path / folder).mkdir()
        np.array([SQUARE + np.array([2.0 * i + k, 0]) for k in (0, 1)]).tofile(
            tmp_path / folder / "x.bin"
        )
        blocks = (grid(1).replace(item(SQUARE), points.format(start)) for start in (0, 64))
        saved(tmp_path / folder / "own.xmf", "".join(blocks))
    includes = (f'<xi:include href="{f}/own.xmf" xpointer="xpointer(//Grid)"/>' for f in "ab")
    (u,) = read_samples(saved(tmp_path / "a.xdmf", collection("Spatial", *includes)))
    assert integral(u) == pytest.approx(4)


def heavy(address, sizes):
    return f'<DataItem Format="HDF" Dimensions="{sizes}">{address}</DataItem>'


SLAB = '<DataItem ItemType="HyperSlab" Dimensions="1 4">' + item([[1, 0], [1, 2], [1, 4]])
ARRAYS = {
    "address": heavy("a.h5:/u|1 0:1 2:1 4:2 8", "4"),
    "slab of HDF5": SLAB + heavy("a.h5:/u", "2 8") + "</DataItem>",
    "slab of text": SLAB + item(np.arange(16).reshape(2, 8)) + "</DataItem>",
    "binary": '<DataItem Format="Binary" Dimensions="4" NumberType="Int" Precision="2" '
    'Endian="Big" Seek="2">a.bin</DataItem>',
    "join": '<DataItem ItemType="Function" Function="JOIN($0, $1)" Dimensions="4">'
    f"{item([8, 12])}{item([10, 14])}</DataItem>",
    "reference": '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="a/b"]</DataItem>',
}


@pytest.mark.parametrize("form", ARRAYS)
def test_forms_of_arrays(tmp_path, form):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = np.arange(16).reshape(2, 8)
    np.arange(6, 16, 2).astype(">i2").tofile(tmp_path / "a.bin")
    named = item([8, 10, 12, 14], 'Name="a/b"')
    unread = f'<Attribute Name="flux" Center="Edge">{item([1] * 5)}</Attribute>'
    path = saved(tmp_path / "a.xdmf", f"{named}<Grid>{mesh()}{field(ARRAYS[form])}{unread}</Grid>")
    assert steps(path) == [(None, [8, 10, 12, 14])]


AXES = [[3.0, 5, 7, 9], [2.0, 3, 4], [1.0, 1.5]]
LATTICE = np.array([[x, y, z] for z in AXES[2] for y in AXES[1] for x in AXES[0]])


@pytest.mark.parametrize(
    ("topology", "geometry", "items"),
    [
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[1.0, 2, 3], [0.5, 1, 2]]),
        ("3DRectMesh", "VXVYVZ", AXES),
        ("3DSMesh", "X_Y_Z", LATTICE.T),
    ],
)
def test_structured_grids_give_their_slowest_axis_first(tmp_path, topology, geometry, items):
    path = saved(
        tmp_path / "a.xdmf",
        f'<Grid><Topology TopologyType="{topology}" Dimensions="2 3 4"/>'
        f'<Geometry GeometryType="{geometry}">{"".join(map(item, items))}</Geometry>'
        f"{field(item(np.arange(24.0).reshape(2, 3, 4)))}</Grid>",
    )
    own = read_mesh_arrays(path, [])
    np.testing.assert_array_equal(own.points, LATTICE)
    assert own.cells[0].tolist() == [0, 1, 4, 5, 12, 13, 16, 17]
    assert steps(path) == [(None, list(range(24)))]


def test_mixed_cells_counted_from_one(tmp_path):
    cells = item([5, 1, 2, 3, 4, 2, 2, 1, 2, 4, 2, 5, 3])
    path = saved(
        tmp_path / "a.xdmf",
        f'<Grid><Topology Type="Mixed" BaseOffset="1">{cells}</Topology>'
        f'<Geometry Type="XY">{item([*SQUARE, [2, 0]])}</Geometry>'
        + field(item([10, 20, 30]), 'Center="Cell"')
        + "</Grid>",
    )
    assert integral(*read_samples(path)) == pytest.approx(10 + 30 / 2)
    tags = read_mesh_arrays(path, []).tags
    assert (tags[1].entities.tolist(), tags[2].values.tolist()) == ([[0, 1]], [10, 10, 30])


@pytest.mark.parallel
@pytest.mark.parametrize("tensors", [None, "symmetric"])
def test_only_dolfinx_packs_its_tensors(comm, shared_tmp, monkeypatch, tensors):
    monkeypatch.chdir(shared_tmp)  # Where meshio puts the arrays.
    points, cells = lattice(3)
    if comm.rank == 0:
        with meshio.xdmf.TimeSeriesWriter("s.xdmf") as writer:
            writer.write_points_cells(points, [("triangle", cells)])
            writer.write_data(0, {"s": np.tile([1.0, 2, 0, 2, 3, 0, 0, 0, 0], (9, 1))})
    comm.barrier()
    (u,) = read_samples("s.xdmf", comm, tensors=tensors)
    assert_equals(u, lambda x: np.outer([1, 2, 2, 3], np.ones_like(x[0])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"<Grid>{mesh()}" + field(item([1] * 5), 'Center="Edge"') + "</Grid>", "centred on edge"),
        (f"<Grid>{mesh()}{field(ARRAYS['join'].replace('JOIN', 'MAX'))}</Grid>", "only JOIN"),
        (f"<Grid>{mesh()}{field(SLAB + item([[1] * 8]) + '</DataItem>')}</Grid>", "hyperslab"),
        (collection("Temporal", SERIES["list"], grid(5)), "2 times for 3 steps"),
        (grid(1) + '<Grid GridType="Subset"/>', "Subset grid"),
        (collection("Spatial", '<xi:include xpointer="element(/1/1/1)"/>'), "includes itself"),
        ('<xi:include href="../other.xmf"/>', "outside its folder"),
    ],
    ids=lambda value: value[-12:],
)
def test_what_is_not_read_is_named(tmp_path, text, message):
    with pytest.raises(rf.InputError, match=message):
        steps(saved(tmp_path / "a.xdmf", text))
