import h5py
import numpy as np
import pytest
from dolfinx import fem, io, mesh

import rrff_fenicsx as rf
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.parallel.collective import on_root
from sample_files import assert_equals, lattice, read_samples

POINTS, CELLS = lattice(3)
CELLS = np.sort(CELLS)


class Legacy:
    """Writes XDMF as legacy FEniCS does, with every array stored anew."""

    def __init__(self, path):
        self.path, self.arrays = path, {}

    def item(self, array):
        array = np.reshape(array, (len(array), -1))
        self.arrays[key := f"/{len(self.arrays)}"] = array
        sizes = " ".join(map(str, array.shape))
        return f'<DataItem Dimensions="{sizes}" Format="HDF">heavy.h5:{key}</DataItem>'

    def mesh(self, points=POINTS):
        return (
            f'<Topology TopologyType="Triangle">{self.item(CELLS)}</Topology>'
            f'<Geometry GeometryType="XY">{self.item(points)}</Geometry>'
        )

    def series(self, name, steps):
        grids = "".join(
            f'<Grid Name="mesh">{s}<Time Value="{t}"/></Grid>' for t, s in enumerate(steps)
        )
        return f'<Grid Name="TimeSeries_{name}" GridType="Collection">{grids}</Grid>'

    def save(self, text):
        self.path.write_text(f'<Xdmf xmlns:xi="x"><Domain>{text}</Domain></Xdmf>')
        with h5py.File(self.path.with_name("heavy.h5"), "w") as file:
            file.update(self.arrays)


def test_series_of_several_functions(tmp_path):
    file = Legacy(tmp_path / "run.xdmf")

    def field(name, values):
        return f'<Attribute Name="{name}" Center="Node">{file.item(values)}</Attribute>'

    again = [file.mesh() + field("u", k * POINTS[:, 0]) for k in range(3)]
    first = """<xi:include xpointer='xpointer(//Grid[@Name="TimeSeries_s"]/Grid[1]/*)'/>"""
    shear = np.outer(POINTS[:, 1], [1, 2, 0, 3, 0, 0, 0, 0, 0])
    once = [text + field("s", shear) for text in (file.mesh(2 * POINTS), first)]
    file.save(file.series("u", again) + file.series("s", once))
    samples = read_samples(f"{file.path}:u")
    for k, u in zip(range(3), samples, strict=True):
        assert u.function_space is samples.space
        assert_equals(u, lambda x, k=k: k * x[0])
    assert_equals(*read_samples(f"{file.path}:s[-1]"), lambda x: np.outer([1, 2, 3, 0], x[1] / 2))


@pytest.mark.parallel
@pytest.mark.parametrize(("family", "degree"), [("CG", 1), ("CG", 3), ("DG", 1), ("DG", 0)])
def test_checkpoints_of_vectors(comm, shared_tmp, family, degree):
    def exact(x):
        return np.array([x[0] + x[1] ** degree, x[0] ** degree * 2])

    # A cell's DOFs: its vertices, then along the edge opposite each, then its middle.
    weights = [*np.eye(3)] if degree else []
    for a, b in ((1, 2), (0, 2), (0, 1)):
        weights += [weights[a] + (weights[b] - weights[a]) * i / degree for i in range(1, degree)]
    nodes = (np.array(weights + [np.ones(3) / 3] * (degree != 1)) @ POINTS[CELLS]).reshape(-1, 2)
    numbers = np.arange(len(nodes))[::-1]
    if family == "CG":
        numbers = np.unique(nodes.round(9), axis=0, return_inverse=True)[1].ravel()
    vector = np.empty((numbers.max() + 1, 2))
    vector[numbers] = exact(nodes.T).T
    dofs = 2 * numbers.reshape(len(CELLS), 1, -1) + np.arange(2)[:, None]
    file = Legacy(shared_tmp / "run.xdmf")
    step = file.mesh() + (
        f'<Attribute ItemType="FiniteElementFunction" ElementFamily="{family}" Name="u" '
        f'ElementDegree="{degree}" Center="Other" AttributeType="Vector">'
        f"{file.item(dofs.ravel())}{file.item(vector.ravel())}</Attribute>"
    )
    on_root(comm, lambda: file.save(file.series("u", [step])))
    assert_equals(*read_samples(file.path, comm), exact)
    on_root(comm, lambda: file.save(file.series("u", [step.replace(family, "RT")])))
    with pytest.raises(rf.InputError, match="checkpoint of RT elements"):
        read_samples(file.path, comm)


@pytest.mark.parametrize("refers", [True, False])
def test_facet_markers(tmp_path, refers):
    file = Legacy(tmp_path / "mesh.xdmf")
    geometry = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    if not refers:
        geometry = f'<Geometry GeometryType="XY">{file.item(POINTS)}</Geometry>'
    markers = file.item(np.array([4, 2**64 - 1], dtype=np.uint64))
    file.save(
        f'<Grid Name="mesh">{file.mesh()}</Grid><Grid Name="mesh">{geometry}'
        f'<Topology TopologyType="PolyLine">{file.item([[1, 2], [0, 1]])}</Topology>'
        f'<Attribute Name="f" Center="Cell">{markers}</Attribute></Grid>'
    )
    tags = gather_mesh(rf.read_mesh(file.path)).tags[1]
    assert (tags.entities.tolist(), tags.values.tolist()) == ([[1, 2]], [4])


def test_each_step_keeps_its_geometry(tmp_path):
    file = Legacy(tmp_path / "run.xdmf")
    field = f'<Attribute Name="u">{file.item(POINTS[:, 0])}</Attribute>'
    file.save(file.series("u", [file.mesh(k * POINTS) + field for k in (1, 2)]))
    with pytest.warns(UserWarning, match="another mesh.*--varying-mesh"):
        _, second = read_samples(file.path)
    assert_equals(second, lambda x: x[0] / 2)


@pytest.mark.parallel
@pytest.mark.parametrize("times", [None, [0, 1]])
def test_dolfinx_reads_the_mesh_that_is_written(comm, shared_tmp, times):
    square = mesh.create_unit_square(comm, 3, 2, mesh.CellType.quadrilateral)
    u = interpolate_callable(lambda x: x[0], fem.functionspace(square, ("P", 1)))
    rf.write_xdmf(shared_tmp / "out.xdmf", [u, u], times=times)
    with io.XDMFFile(comm, shared_tmp / "out.xdmf", "r") as file:
        again, own = (gather_mesh(m, everywhere=True) for m in (file.read_mesh(), square))
    np.testing.assert_array_equal(again.points[again.cells], own.points[own.cells])
