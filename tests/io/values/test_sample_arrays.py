import io
import tempfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.values.array_fields import read_fields
from rrff_fenicsx.io.values.number_rows import read_numbers


def save_hdf5(path, **items):
    with h5py.File(path, "w") as file:
        file.update(items)


def save_mat73(path, **items):
    """MATLAB's layout: a text block first, the axes reversed, complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, array in items.items():
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[key] = array.T
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
        file["title"] = np.arange(65, 70, dtype=np.uint16)
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "d.npz": np.savez_compressed,
    "d.h5": save_hdf5,
    "d.mat": lambda path, **items: scipy.io.savemat(path, items),
    "d73.mat": save_mat73,
}

ENDS = ("first", "last")


def read(source, points=None, **options):
    fields = read_fields(source, points, ReadOptions(**options))
    return fields.runs[0](), fields.points


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


@pytest.mark.parametrize("name", SAVERS)
@given(data=st.data())
def test_any_layout_gives_the_same_samples(name, data):
    grid = data.draw(st.sampled_from([(13,), (4, 5), (5, 5), (4, 5, 6)]))
    components = data.draw(st.sampled_from([(), (2,), (3, 3)]))
    count = data.draw(st.sampled_from([1, 7, 11]))
    dtype = data.draw(st.sampled_from(["f8", "f4", ">f8", "i2", "u1", "c16"]))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    values = (100 * rng.random((count, *grid, *components))).astype(dtype)
    values = values * (1 + 2j) if dtype == "c16" else values
    points = rng.random((*grid, len(grid)))
    flat = values.reshape(count, -1, *components), points.reshape(-1, len(grid))
    saved, saved_points = data.draw(st.sampled_from([flat, (values, points)]))
    if data.draw(st.booleans()):
        saved, saved_points = np.moveaxis(saved, 0, -1), np.moveaxis(saved_points, -1, 0)
    with tempfile.TemporaryDirectory() as folder:
        SAVERS[name](Path(folder, name), u=saved, coords=saved_points)
        found, found_points = read(Path(folder, name))
    np.testing.assert_array_equal(found, flat[0])
    np.testing.assert_array_equal(found_points, flat[1])


@pytest.mark.parametrize("name", ["d.npz", "d.h5", "d.mat", "d73.mat"])
@given(fraction=st.floats(0, 0.99))
def test_a_truncated_file_is_refused(name, fraction):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        SAVERS[name](path, u=np.random.default_rng(0).random((30, 40)))
        path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
        with pytest.raises(InputError, match=name):
            read(path)


@given(start=st.sampled_from([b"", b"PK", b"\x93NUMPY\x01\x00", b"1,2\n"]), rest=st.binary())
def test_foreign_bytes_raise_nothing_but_input_errors(start, rest):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        Path(folder, "data").write_bytes(start + rest)
        assert np.isfinite(read(Path(folder, "data"))[0]).all()


@given(arrays(float, (6, 3), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_parameters_round_trip(rows):
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "p.npy"), rows.T)
        found = read_numbers(Path(folder, "p.npy"), ReadOptions(samples_axis="last")).rows
    np.testing.assert_array_equal(found, rows)


@pytest.mark.parametrize(
    ("shape", "grid", "components"),
    [
        ((6,), (6,), ()),
        ((9, 6), (6,), ()),
        ((9, 4, 5), (4, 5), ()),
        ((9, 1, 4, 5), (4, 5), ()),
        ((9, 4, 5, 2), (4, 5), (2,)),
        ((9, 4, 5, 6), (4, 5, 6), ()),
    ],
)
def test_no_points_means_a_unit_grid(tmp_path, shape, grid, components):
    array = np.random.default_rng(0).random(shape)
    np.save(tmp_path / "u.npy", array)
    values, points = read(tmp_path / "u.npy")
    np.testing.assert_array_equal(values, array.reshape(-1, np.prod(grid), *components))
    np.testing.assert_allclose(points * (np.array(grid) - 1), list(np.ndindex(grid)))


@pytest.mark.parametrize("points", [None, np.random.default_rng(0).random((20, 2))])
def test_channels_before_the_grid(tmp_path, points):
    array = np.random.default_rng(0).random((7, 2, 4, 5))
    np.save(tmp_path / "u.npy", array)
    values, _ = read(tmp_path / "u.npy", points)
    np.testing.assert_array_equal(values[3, :, 1], array[3, 1].ravel())


@pytest.mark.parametrize("shape", [(6, 6), (5, 5, 5), (5, 5, 40)])
def test_an_array_that_may_be_transposed(tmp_path, shape):
    array = np.random.default_rng(0).random(shape)
    np.save(tmp_path / "u.npy", array)
    for points in [None] + [np.arange(6.0)] * (len(shape) == 2):
        with pytest.raises(InputError, match="--samples-axis first or --samples-axis last"):
            read(tmp_path / "u.npy", points)
        first, last = (read(tmp_path / "u.npy", points, samples_axis=end)[0] for end in ENDS)
        np.testing.assert_array_equal(first[1], array[1].ravel())
        np.testing.assert_array_equal(last[1], array[..., 1].ravel())


@pytest.mark.parametrize("swap", [False, True])
def test_axes_of_an_uneven_grid(tmp_path, swap):
    x, y = np.array([0, 1, 4, 9.0]), np.array([0, 2, 3, 7, 8.0])
    u = np.array([lattice(x, y) @ [k, 10] for k in range(3)])
    axes = {"x-coordinate": x, "y-coordinate": y}
    save_hdf5(tmp_path / "d.h5", tensor=u.swapaxes(1, 2) if swap else u, **axes)
    for points in (None, f"{tmp_path}/d.h5:x-coordinate,y-coordinate"):
        values, found = read(tmp_path / "d.h5", points)
        np.testing.assert_array_equal(values[2], found @ [2, 10])


@pytest.mark.parametrize("flat", ["points", "values"])
def test_matlab_flattens_by_columns(tmp_path, flat):
    points = lattice(np.arange(4.0), np.arange(4.0))
    u = np.array([points @ [k, 10] for k in range(3)])
    if flat == "points":
        points = points.reshape(16, 2, order="F")
    else:
        u = u.reshape(3, 16, order="F")
    scipy.io.savemat(tmp_path / "d.mat", {"u": u, "points": points})
    with pytest.raises(InputError, match="--grid-order fortran"):
        read(tmp_path / "d.mat")
    values, found = read(tmp_path / "d.mat", grid_order="fortran")
    np.testing.assert_array_equal(values[2], found @ [2, 10])


def test_keys(tmp_path):
    line, u = np.linspace(0, 1, 5), np.ones((3, 5))
    path = tmp_path / "a:b.npz"
    np.savez(path, x_train=u, y_train=2 * u, outputs=3 * u, x_points=line, y_points=line + 1)
    assert [read(f"{path}:{key}")[1].min() for key in ("x_train", "y_train")] == [0, 1]
    assert read(path, line, role="outputs")[0].max() == 3
    with pytest.raises(InputError, match=r"x_train \(3, 5\), y_train.*--inputs FILE:KEY"):
        read(path)
    with pytest.raises(InputError, match=r"no array of numbers called 'z'.*x_train"):
        read(f"{path}:z")
    np.savez(path, u=u, short=u[:, :4], nodes=line, coords=line + 1)
    with pytest.raises(InputError, match=r"nodes, coords.*--points or --input-points"):
        read(f"{path}:u")
    with pytest.raises(InputError, match=r"does not fit.*--parameters"):
        read(f"{path}:short")
    assert len(read(f"{path}:short", "grid")[1]) == 4


def test_table_with_a_column_for_each_coordinate(tmp_path):
    (tmp_path / "d.csv").write_text(
        "node,Y [m],X [m],a,b,c\n1,0,2,5,6,7\n2,1,3,8,9,4\n3,4,4,0,0,1\n"
    )
    values, points = read(tmp_path / "d.csv")
    assert points.tolist() == [[2, 0], [3, 1], [4, 4]]
    assert values.tolist() == [[5, 8, 0], [6, 9, 0], [7, 4, 1]]
    assert read(f"{tmp_path}/d.csv:c")[0].tolist() == [[7, 4, 1]]


def test_pickles_and_empty_arrays(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"u": 1}]))
    np.save(tmp_path / "empty.npy", np.ones((0, 4)))
    with pytest.raises(InputError, match="Pickled"):
        read(tmp_path / "objects.npy")
    with pytest.raises(InputError, match="no samples"):
        read(tmp_path / "empty.npy")


def test_huge_arrays_are_refused_before_allocation(tmp_path):
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**7), "f8", chunks=(1, 100))
    with pytest.raises(MemoryError, match="GB"):
        read(tmp_path / "d.h5")
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**7)}
    np.lib.format.write_array_header_1_0(header, shape)
    (tmp_path / "u.npy").write_bytes(header.getvalue())
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "u.npy")
