import h5py
import meshio
import numpy as np
import pytest
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.io.results.xdmf_writer import write_xdmf


def function(domain, kind, f, name="f"):
    u = interpolate_callable(f, fem.functionspace(domain, kind))
    u.name = name
    return u


def test_every_kind_of_element_is_on_one_grid(comm, shared_tmp):
    square = mesh.create_unit_square(comm, 3, 2)
    pair = mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)])
    w = function(square, pair, lambda x: np.array([x[0], x[1], x[0] - x[1]]), "w")
    functions = [
        function(square, ("P", 3), lambda x: x[0] ** 3, "cubic"),
        function(square, ("DG", 1), lambda x: x[1], "broken"),
        function(square, ("DG", 0), lambda x: x[0], "cells"),
        function(square, quadrature_element("triangle", degree=3), lambda x: x[0], "gauss"),
        function(square, ("N1curl", 1), lambda x: np.array([-x[1], x[0]]), "curl"),
        function(square, ("P", 1, (2, 2)), lambda x: np.outer([1, 2, 3, 4], x[0]), "stress"),
        function(square, ("P", 1, (4,)), lambda x: np.outer([1, 2, 3, 4], x[0]), "species"),
        w,
        w.sub(1),
    ]
    write_xdmf(shared_tmp / "new" / "folder" / "out.xdmf", functions)
    grid = meshio.read(shared_tmp / "new" / "folder" / "out.xdmf")
    x, y = grid.points.T
    expected = {
        "cubic": x**3,
        "broken": y,
        "curl": np.c_[-y, x, 0 * x],
        "stress": np.outer(x, [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        **{f"species_{i}": (i + 1) * x for i in range(4)},
        "w_0": np.c_[x, y, 0 * x],
        "w_1": x - y,
        "w_1_2": x - y,
    }
    assert list(grid.point_data) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(grid.point_data[name], values, atol=1e-13)
    for name in ("cells", "gauss"):
        np.testing.assert_allclose(grid.cell_data[name][0], x[grid.cells[0].data].mean(axis=1))


@pytest.mark.parallel
def test_a_jump_is_averaged(comm, shared_tmp):
    line = mesh.create_unit_interval(comm, 4)
    u = fem.Function(fem.functionspace(line, ("DG", 1)))
    u.interpolate(function(line, ("DG", 0), lambda x: x[0] > 0.5))
    write_xdmf(shared_tmp / "out.xdmf", u)
    grid = meshio.read(shared_tmp / "out.xdmf")
    np.testing.assert_allclose(grid.point_data["f"], np.heaviside(grid.points[:, 0] - 0.5, 0.5))


@pytest.mark.complex
def test_names_and_complex_values(comm, shared_tmp):
    square = mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral)
    names = ['a<b & "c"/é', "f", "f", "\x01"]
    functions = [function(square, ("P", 1), lambda x: x[0] + 1j * x[1], name) for name in names]
    write_xdmf(shared_tmp / "é: b.xdmf", functions)
    grid = meshio.read(shared_tmp / "é: b.xdmf")
    for name in (names[0], "f", "f_2", "_"):
        values = np.c_[grid.point_data[f"real_{name}"], grid.point_data[f"imag_{name}"]]
        np.testing.assert_allclose(values, grid.points, atol=1e-14)
    corners = grid.points[grid.cells[0].data]
    np.testing.assert_allclose(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), 0.5)


def test_several_meshes(comm, shared_tmp):
    u = function(mesh.create_unit_interval(comm, 5), ("P", 1), lambda x: x[0], "load")
    v = function(mesh.create_unit_cube(comm, 2, 1, 1), ("P", 1), lambda x: x[0], "stress")
    whole, *each = write_xdmf(shared_tmp / "out.xdmf", [u, v])
    assert whole.read_text().count("<Grid ") == 2
    for path, name in zip(each, ("load", "stress"), strict=True):
        grid = meshio.read(path)
        np.testing.assert_allclose(grid.point_data[name], grid.points[:, 0], atol=1e-14)


@pytest.mark.parallel
def test_lazy_time_series_that_reuses_one_function(comm, shared_tmp):
    u = function(mesh.create_unit_square(comm, 2, 2), ("P", 1), lambda x: x[0], "u")

    def steps():
        for _ in range(3):
            yield u
            u.x.array[:] *= 2

    write_xdmf(shared_tmp / "out.xdmf", steps(), times=np.array([0, 0.1, 0.25]))
    with meshio.xdmf.TimeSeriesReader(shared_tmp / "out.xdmf") as reader:
        points, _ = reader.read_points_cells()
        time, data, _ = reader.read_data(2)
        assert (reader.num_steps, time) == (3, 0.25)
    np.testing.assert_allclose(data["u"], 4 * points[:, 0], atol=1e-14)


@pytest.mark.parallel
def test_other_files_survive(comm, shared_tmp):
    if comm.rank == 0:
        for name in ("model.h5", "taken.xdmf.h5"):
            with h5py.File(shared_tmp / name, "w") as file:
                file.attrs["format"] = "rrff-model"
    u = function(mesh.create_unit_square(comm, 2, 2), ("P", 1), lambda x: x[0])
    for _ in range(2):
        write_xdmf(shared_tmp / "model.xdmf", u)
    for path, functions, times, message in [
        ("taken.xdmf", u, None, "holds other data"),
        ("model.h5/out.xdmf", u, None, "Cannot write"),
        ("model.h5", u, None, "must end in .xdmf"),
        ("model.xdmf", [u, u], [0], "more steps than the 1 time given"),
        ("model.xdmf", [u], [0, 1], "2 values for 1 step"),
        ("model.xdmf", [u, u], [1, 1], "must increase"),
        ("model.xdmf", [u, 3], None, "not int"),
        ("model.xdmf", [], None, "no Functions"),
    ]:
        with pytest.raises(InputError, match=message):
            write_xdmf(shared_tmp / path, functions, times=times)
    assert list(meshio.read(shared_tmp / "model.xdmf").point_data) == ["f"]
    with h5py.File(shared_tmp / "model.h5") as file:
        assert file.attrs["format"] == "rrff-model"
