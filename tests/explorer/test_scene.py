from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from rrff_fenicsx.explorer.drawing import Drawing
from rrff_fenicsx.explorer.fields import ShownField
from rrff_fenicsx.explorer.scene import Scene

VIEW = {"field": 0, "component": 0, "deviation": False, "warp": None, "plane": None}
ROW = [3e7, 1.5, "oak"]


def lengths(data, rest):
    return np.frombuffer(data, "<f4").reshape(-1, 3) * np.linalg.norm(np.ptp(rest, axis=0)) / 2


def decoded(frame, rest):
    """The points, faces and values that the page would draw, in the mesh's own units."""
    points = lengths(frame["geometry"]["points"], rest) + (rest.min(axis=0) + rest.max(axis=0)) / 2
    faces = np.frombuffer(frame["geometry"]["faces"], "<u4")
    low, high = frame["range"]
    values = low + (high - low) * np.frombuffer(frame["shares"], "<f4").astype(float)
    return points, faces.reshape(-1, faces[0] + 1)[:, 1:], values


def drawn(u, component=0, plane=None, path=()):
    field, rest = ShownField("u", 0, path, u), u.function_space.mesh.geometry.x
    drawing = Drawing(field, rest, plane)
    return decoded({"geometry": drawing.geometry(), **drawing.colours(field, u, component)}, rest)


def area(points, faces):
    a, b, c = points[faces].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron", "prism"])
@pytest.mark.parametrize(
    ("plane", "expected"), [(None, 6), ((0, 0.3, True), 4.8), ((2, 0.5, False), 4)]
)
def test_a_cut_solid_is_closed_and_shows_the_field(cell, plane, expected):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, mesh.CellType[cell])
    u = fem.Function(fem.functionspace(cube, ("Lagrange", 1 if cell == "prism" else 2)))
    u.interpolate(lambda x: x[0] * x[2] + x[1])
    points, faces, values = drawn(u, plane=plane)
    assert area(points, faces) == pytest.approx(expected, rel=1e-5)
    assert values == pytest.approx(points[:, 0] * points[:, 2] + points[:, 1], abs=1e-5)


def test_a_cut_may_leave_nothing(solid):
    view = VIEW | {"plane": [0, 1.1, True]}
    assert Scene(solid, None, None).frame(ROW, None, view, True)["geometry"]["faces"] == b""


def test_jumps_are_kept_and_other_points_are_shared(square):
    u = fem.Function(fem.functionspace(square.mesh, ("DG", 0)))
    u.interpolate(lambda x: x[0] + 2 * x[1])
    points, faces, values = drawn(u)
    centres = points[faces].mean(axis=1, keepdims=True)
    assert abs(values[faces] - centres @ [1, 2, 0]).max() < 1e-5
    assert len(drawn(fem.Function(square))[0]) == 30


def test_components_of_mixed_and_symmetric_elements(square):
    flux = basix.ufl.element("RT", "triangle", 2)
    tensor = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    mixed = basix.ufl.mixed_element([square.ufl_element(), flux])
    u, s = (fem.Function(fem.functionspace(square.mesh, e)) for e in (mixed, tensor))
    u.sub(1).interpolate(lambda x: np.array([x[1], 2 * x[0]]))
    points, _, values = drawn(u, 0, path=(1,))
    assert values == pytest.approx(np.hypot(points[:, 1], 2 * points[:, 0]), abs=1e-5)
    s.x.array.reshape(-1, 3)[:] = [1, 2, 3]
    field = ShownField("s", 0, (), s)
    shown = {name: field.scalar(s, i)[0] for i, name in enumerate(field.components)}
    names = ["magnitude", "xx", "xy", "yx", "yy"]
    if np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
        names[1:] = [f"Re {name}" for name in names[1:]]
    assert [shown[name] for name in names] == pytest.approx([18**0.5, 1, 2, 2, 3])


def test_a_complex_field_on_a_line():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 2))
    u = fem.Function(V, dtype=complex)
    u.interpolate(lambda x: 3 * x[0] + 4j * x[0])
    for component, slope in enumerate([5, 3, 4]):
        points, faces, values = drawn(u, component)
        assert values == pytest.approx(slope * points[:, 0], abs=1e-5)
    assert np.ptp(points[faces, 0], axis=1) == pytest.approx(np.full(8, 1 / 8))


def test_a_frame_is_the_prediction(solid):
    scene, rest = Scene(solid, None, None), solid.output_space["displacement"].mesh.geometry.x
    frame = scene.frame(ROW, None, VIEW | {"warp": 0}, True)
    prediction, std, bounds = solid.uncertainty(ROW)
    points, _, values = decoded(frame, rest)
    nodes = solid.output_space["displacement"].tabulate_dof_coordinates()
    nearest = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(axis=1)
    moves = prediction["displacement"].x.array.real.reshape(-1, 3)[nearest]
    assert lengths(frame["warp"], rest) == pytest.approx(moves, abs=1e-6)
    assert values == pytest.approx(np.linalg.norm(moves, axis=1), abs=1e-6)
    assert frame["parts"][2]["numbers"] == [("peak", prediction["peak"][0], std["peak"][0])]
    assert [part["bound"] for part in frame["parts"]] == list(bounds.values())

    later = scene.frame(ROW, None, VIEW | {"deviation": True, "component": 3})
    assert later["range"][1] == pytest.approx(std["displacement"].x.array[2::3].real.max())
    assert "geometry" not in later and not later["warnings"]
    assert "far from the training data" in scene.frame([3e7, 30, "oak"])["warnings"][0]


def test_a_time_between_steps(wave):
    scene = Scene(wave, None, None)
    predicted = wave.predict([1.4], t=0.6).x.array.real
    assert scene.frame([1.4], 0.6, VIEW)["range"] == [predicted.min(), predicted.max()]
    _, std, bound = wave.uncertainty([1.4])
    frame = scene.frame([1.4], 0.5, VIEW | {"deviation": True})
    assert frame["range"][1] == pytest.approx(std[2].x.array.real.max())
    assert frame["parts"][0]["bound"] == bound


@pytest.mark.parametrize("from_dataset", [False, True])
def test_shapes_move_the_points_and_not_the_users_mesh(shape_model, shape_data, from_dataset):
    own = shape_model.output_space.mesh.geometry.x
    before = own.copy()
    scene = Scene(shape_model, shape_data if from_dataset else None, None)
    rest = scene.controls.positions([0]).copy()
    frame = scene.frame([1], None, VIEW, True)
    points, _, values = decoded(frame, rest)
    moved = points + lengths(frame["shape"], rest)
    assert moved[:, 0].max() == pytest.approx(scene.controls.positions([1])[:, 0].max())
    assert abs(moved - points).max() > 0.05
    assert values == pytest.approx(moved[:, 0], abs=1e-2)
    assert np.array_equal(own, before)


def test_trajectories_on_their_own_shapes(shape_data):
    sides, kind = (0, {"u": shape_data.output_space}), {"times": [0, 1], "varying_mesh": True}
    data = rf.Dataset(*sides, None, ({"u": [u, u]} for u in shape_data.outputs), **kind)
    model = rf.Surrogate(*sides, rf.AutoRRFF(metric_rounds=0), **kind).fit(data)
    for scene in Scene(model, None, None), Scene(model, data, None):
        width = scene.controls.positions([1])[:, 0].max()
        assert scene.frame([1], 0.5, VIEW)["range"] == pytest.approx([0, width], abs=1e-2)


def test_saving_overwrites_nothing(solid, wave, tmp_path):
    (tmp_path / "prediction-1.h5").write_text("mine")
    xdmf, table = Scene(solid, None, tmp_path).save(ROW)["files"]
    assert (tmp_path / "prediction-1.h5").read_text() == "mine"
    assert xdmf == str(tmp_path / "prediction-2.xdmf")
    assert np.loadtxt(table, skiprows=1) == pytest.approx(solid.predict(ROW)["peak"][0])
    (series,) = Scene(wave, None, tmp_path / "new").save([1.4])["files"]
    with meshio.xdmf.TimeSeriesReader(series) as reader:
        reader.read_points_cells()
        time, fields, _ = reader.read_data(8)
    assert time == 2
    assert max(np.max(values) for values in fields.values()) == pytest.approx(
        wave.predict([1.4], t=2).x.array.real.max()
    )


def test_a_model_of_numbers_with_too_few_samples_for_a_bound():
    rows = np.linspace(0, 1, 5)[:, None]
    scene = Scene(rf.Surrogate(1, 2).fit(rows, np.c_[1 + rows, 2 + rows]), None, None)
    (part,) = scene.frame([0.5])["parts"]
    assert scene.description()["fields"] == [] and part["bound"] is None
    assert [name for name, *_ in part["numbers"]] == ["output[0]", "output[1]"]
