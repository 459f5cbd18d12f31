import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import rrff_fenicsx as rf
from rrff_fenicsx.io.results.writing import write_results
from rrff_fenicsx.parallel.collective import on_root
from sample_files import assert_equals, lattice, read_samples

POINTS, CELLS = lattice(7)
HOLE = (abs(POINTS - 0.5) < 0.2).all(axis=1)  # The nine points in the middle.
K = np.linspace(1, 2, 8)


def values(points=POINTS, hole=HOLE):
    return np.where(hole, np.nan, np.outer(K, 1 + points[:, 0]))


def write(folder):
    np.save(folder / "k.npy", K)
    np.savez(folder / "u.npz", u=values(), points=POINTS)
    np.save(folder / "u.npy", values())
    middles = POINTS[CELLS].mean(axis=1)
    on_cells = values(middles, HOLE[CELLS].any(axis=1))
    for i, (u, c) in enumerate(zip(values(), on_cells, strict=True)):
        points = np.c_[POINTS, np.zeros(49)]
        run = meshio.Mesh(points, [("triangle", CELLS)], {"u": u}, {"c": [c]})
        run.write(folder / f"run{i}.vtu")


@pytest.mark.parametrize(
    ("source", "options", "count"),
    [
        pytest.param("u.npz", {}, 40, marks=pytest.mark.parallel),
        pytest.param("run*.vtu:u", {}, 40, marks=pytest.mark.parallel),
        ("run*.vtu:c", {}, 42),
        ("u.npy", {"mesh": "run0.vtu"}, 40),
        ("u.npz", {"mesh": "run0.vtu"}, 40),
    ],
)
def test_a_hole_through_fit_save_and_predict(comm, shared_tmp, source, options, count):
    on_root(comm, lambda: write(shared_tmp))
    options = {name: shared_tmp / path for name, path in options.items()}
    with pytest.warns(UserWarning, match="They are left out of the mesh"):
        dataset = rf.read_dataset(shared_tmp / "k.npy", f"{shared_tmp}/{source}", **options)
    space = dataset.output_space
    assert space.dofmap.index_map.size_global == count
    model = rf.Surrogate(1, space, rf.KernelRidge(0.1, 1e-10), local_correction=False)
    model.fit(dataset).save(shared_tmp / "model.h5")
    u = rf.Surrogate.load(shared_tmp / "model.h5").predict([1.5])
    assert_equals(u, lambda x: 1.5 * (1 + x[0]), 1e-3)


@pytest.mark.filterwarnings("ignore:.*left out of the mesh")
def test_no_cell_spans_the_hole(tmp_path):
    write(tmp_path)
    mesh = read_samples(tmp_path / "u.npz").space.mesh
    area = fem.assemble_scalar(fem.form(1 * ufl.dx(mesh))).real
    assert 3**2 < 36 * (1 - area) < 4**2  # The rim is within half a box of the last values.


@pytest.mark.filterwarnings("ignore:.*left out of the mesh")
@pytest.mark.parametrize("seed", range(3))
def test_every_point_with_a_value_stays(tmp_path, seed):
    hole = np.random.default_rng(seed).random(49) < 0.5
    np.savez(tmp_path / "u.npz", u=values(hole=hole), points=POINTS)
    samples = read_samples(tmp_path / "u.npz")
    np.testing.assert_allclose(samples.sites.points, POINTS[~hole], atol=1e-12)
    np.testing.assert_array_equal(samples.sites.values(next(iter(samples))), 1 + POINTS[~hole, 0])


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*left out of the mesh")
@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((6, 0), np.nan, r"step 6 \(from 0\) has NaN or missing values at 10 places"),
        ((0, 0), np.nan, r"step 1 .* at 9 places, and the first sample at 10"),
        ((3, 0), np.inf, "step 3 .* infinite"),
        (0, np.nan, "nearly all 49"),
    ],
)
def test_values_that_only_some_samples_lack(comm, shared_tmp, place, value, message):
    u = values()
    u[place] = value
    on_root(comm, lambda: np.savez(shared_tmp / "u.npz", k=K, u=u, points=POINTS))
    with pytest.raises(rf.InputError, match=message):
        rf.read_dataset(f"{shared_tmp}/u.npz:k", f"{shared_tmp}/u.npz:u")


@pytest.mark.filterwarnings("ignore:.*left out of the mesh")
def test_mixed_cells_that_remain_are_written_back(tmp_path):
    points = np.c_[np.tile(range(4), 2), np.repeat([0, 1], 4), np.zeros(8)]
    cells = [("quad", [[0, 1, 5, 4], [1, 2, 6, 5]]), ("triangle", [[2, 3, 7], [2, 7, 6]])]
    u = np.r_[np.nan, points[1:, 0]]
    meshio.Mesh(points, cells, {"u": u}).write(tmp_path / "in.vtu")
    write_results(tmp_path / "out.vtu", read_samples(tmp_path / "in.vtu"))
    out = meshio.read(tmp_path / "out.vtu")
    assert {block.type: len(block) for block in out.cells} == {"quad": 1, "triangle": 2}
    assert out.points[out.cells_dict["quad"][0], 0].tolist() == [1, 2, 2, 1]
    np.testing.assert_array_equal(np.ravel(sum(out.point_data.values())), out.points[:, 0])
