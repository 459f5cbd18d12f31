import weakref

import numpy as np
import pytest

import rrff_fenicsx as rf
from hybrid_meshes import add_array, cube, grid_of, integral, points_of, raised, save
from rrff_fenicsx.fem.transfer.interpolation import Transfer
from rrff_fenicsx.io.fields.vtk_fields import vtk_field_steps
from rrff_fenicsx.parallel.collective import on_root
from sample_files import read_samples

LISTS = {
    ".pvd": '<DataSet timestep="0" part="{i}" file="{file}"/>',
    ".pvtu": '<Piece Source="{file}"/>',
    ".vtm": '<Block><DataSet index="{i}" file="{file}"/></Block>',
}


def body(cells, value, name="T"):
    grid = grid_of(cells)
    add_array(grid.GetPointData(), name, np.full(grid.GetNumberOfPoints(), float(value)))
    return grid


def square(i):
    return [(9, cube(i)[:4]), (9, cube(i, 1)[:4])]


def save_parts(path, grids):
    path.parent.mkdir(exist_ok=True)
    files = [save(grid, path.with_name(f"{path.stem}_{i}.vtu")) for i, grid in enumerate(grids)]
    entries = "".join(LISTS[path.suffix].format(i=i, file=f.name) for i, f in enumerate(files))
    path.write_text(f"<VTKFile>{entries}</VTKFile>")
    return path


@pytest.mark.parametrize(
    "suffix", [pytest.param(".pvd", marks=pytest.mark.parallel), ".pvtu", ".vtm"]
)
@pytest.mark.parametrize(("colds", "n_nodes"), [((20, 60), 12), ((100, 20), 12), ((100, 100), 9)])
def test_bodies_stay_apart_if_any_sample_jumps_between_them(
    comm, shared_tmp, suffix, colds, n_nodes
):
    def write():
        np.save(shared_tmp / "mu.npy", [[1.0], [2.0]])
        for k, cold in enumerate(colds):
            save_parts(
                shared_tmp / f"run{k}{suffix}", [body(square(0), 100), body(square(1), cold)]
            )

    on_root(comm, write)
    outputs = f"{shared_tmp}/run?{suffix}:T"
    dataset = rf.read_dataset(shared_tmp / "mu.npy", outputs, parameters=True, comm=comm)
    assert dataset.output_space.dofmap.index_map.size_global == n_nodes
    assert [integral(u) / 2 for u in dataset.outputs] == pytest.approx(np.add(colds, 100))


@pytest.mark.parallel
@pytest.mark.parametrize("order", [list, raised])
def test_a_jump_is_carried_to_another_copy_of_the_mesh(comm, shared_tmp, order):
    """As from test files to a model."""
    grids = [body(order(square(0)), 100), body(order(square(1)), 20)]
    path = on_root(comm, lambda: save_parts(shared_tmp / "a.pvd", grids))
    (u,), other = read_samples(path, comm), read_samples(path, comm)
    carried = Transfer(u.function_space, other.space)(u)
    np.testing.assert_allclose(carried.x.array, next(iter(other)).x.array)


def test_a_crack_within_a_piece_stays_open(tmp_path):
    cracked = body([(9, cube(0)[:4]), (9, cube(1 + 1e-8)[:4]), (9, cube(0, 1)[:4])], 0)
    sides = np.isin(np.arange(10), [cracked.GetCell(1).GetPointId(i) for i in range(4)])
    add_array(cracked.GetPointData(), "T", 8.0 * sides)
    (u,) = read_samples(save_parts(tmp_path / "a.pvtu", [cracked, body([(9, cube(2)[:4])], 8)]))
    assert (len(u.x.array), integral(u)) == (12, pytest.approx(16))


def test_runs_on_one_mesh_share_its_conversion(tmp_path):
    first, second, moved = (
        vtk_field_steps(save(body(square(i), k), tmp_path / f"{k}.vtu"), None, "outputs")[0].read()
        for k, i in enumerate((0, 0, 1))
    )
    assert first.sites is second.sites is not moved.sites
    assert (second.values == 1).all()
    maker = weakref.ref(first.sites.maker)
    del first, second
    assert maker() is None


def test_ghosts_give_way(tmp_path):
    left, right = body(square(0) + square(1), 5), body(square(1), 5)
    beyond = points_of(left)[:, 0] > 1
    add_array(left.GetPointData(), "T", np.where(beyond, -1.0, 5))
    add_array(left.GetPointData(), "vtkGhostType", beyond.astype(np.uint8))
    add_array(left.GetCellData(), "vtkGhostType", np.array([0, 0, 1, 1], np.uint8))
    (u,) = read_samples(save_parts(tmp_path / "a.pvtu", [left, right]))
    assert u.x.array.tolist() == [5] * 9


def test_meshes_that_do_not_match_where_they_touch(tmp_path):
    long = [(9, cube(1)[:4] * [1, 2, 1])]
    grids = [body(raised(square(0)), 3), body(raised(long), 3)]
    (u,) = read_samples(save_parts(tmp_path / "a.pvd", grids))
    assert integral(u) == pytest.approx(12)


def test_a_field_lives_on_the_parts_that_have_it(tmp_path):
    path = save_parts(tmp_path / "a.pvd", [body(square(0), 1, "p"), body(square(1), 7)])
    (u,) = read_samples(f"{path}:T")
    assert (u.function_space.mesh.geometry.x[:, 0].min(), integral(u)) == (1, pytest.approx(14))


def test_parts_in_one_place_with_different_values_are_refused(tmp_path):
    path = save_parts(tmp_path / "a.pvd", [body(square(0), 1), body(square(0), 2)])
    with pytest.raises(rf.InputError, match="overlap"):
        read_samples(path)
