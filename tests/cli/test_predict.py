import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import rrff_fenicsx as rf
from hybrid_meshes import (
    MESHES,
    add_array,
    array_of,
    cells_of,
    cube,
    grid_of,
    load,
    points_of,
    save,
)
from rrff_fenicsx.cli.app import app
from rrff_fenicsx.io.results.writing import write_results
from rrff_fenicsx.parallel.collective import on_root
from sample_files import read_samples

LOADS = np.linspace(1, 3, 12)
STRESS = ("S11", "S22", "S33", "S12", "S13", "S23")


@pytest.fixture
def rrff(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        result = CliRunner().invoke(app, [*words[0].split(), *words[1:]], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    np.savetxt("doe.csv", np.c_[LOADS, LOADS**2], header="load,peak", delimiter=",", comments="")
    Path("new.csv").write_text("load\n1.7\n")
    return run


def run_on(name, load=1.0):
    """Rough fields, which no interpolation would give back."""
    grid, rng = grid_of(MESHES[name]()), np.random.default_rng(1)
    nodal, cellwise = grid.GetPointData(), grid.GetCellData()
    add_array(nodal, "S", load * rng.random((grid.GetNumberOfPoints(), 6)), STRESS)
    add_array(cellwise, "von Mises", load * rng.random(grid.GetNumberOfCells()))
    return grid


def save_runs(name, folder=Path()):
    (folder / "runs").mkdir()
    for i, load_ in enumerate(LOADS):
        save(run_on(name, load_), folder / f"runs/run{i}.vtu")


def assert_same_cells(written, own):
    np.testing.assert_allclose(points_of(written), points_of(own), atol=1e-14)
    assert cells_of(written) == cells_of(own)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.parallel] * (n in ("solids20", "polyhedra")))
        for n in MESHES
    ],
)
def test_a_saved_dataset_gives_the_file_back(comm, shared_tmp, name):
    own, file = run_on(name), shared_tmp / "run.vtu"
    on_root(comm, lambda: (save(own, file), np.save(shared_tmp / "mu.npy", [[1.0], [2.0]])))
    outputs = {"S": [f"{file}:S"] * 2, "m": [f"{file}:von Mises"] * 2}
    dataset = rf.read_dataset(shared_tmp / "mu.npy", outputs, parameters=True, comm=comm)
    dataset.save(shared_tmp / "data.h5")
    sample = rf.Dataset.load(shared_tmp / "data.h5", comm=comm).outputs[0]
    for suffix in (".vtu", ".xdmf", ".npz"):
        write_results(shared_tmp / f"out{suffix}", [sample])
    written, arrays = load(shared_tmp / "out.vtu"), np.load(shared_tmp / "out.npz")
    assert_same_cells(written, own)
    stress, mises = array_of(own.GetPointData(), "S"), array_of(own.GetCellData(), "von Mises")
    np.testing.assert_array_equal(arrays["S"][0], stress)
    np.testing.assert_array_equal(arrays["m"][0], mises)
    np.testing.assert_array_equal(array_of(written.GetPointData(), "S_5"), stress[:, 5])
    np.testing.assert_array_equal(array_of(written.GetCellData(), "m"), mises)
    write_results(shared_tmp / "again.vtu", read_samples(f"{shared_tmp}/out.xdmf:m", comm))
    assert_same_cells(load(shared_tmp / "again.vtu"), own)


def test_cells_that_share_no_node_keep_their_own_values(tmp_path):
    own = grid_of([(5, cube(0)[[0, 1, 2]]), (5, cube(1e-8)[[0, 2, 3]])])
    add_array(own.GetPointData(), "u", np.arange(6.0))
    write_results(tmp_path / "out.vtu", read_samples(save(own, tmp_path / "a.vtu")))
    written = load(tmp_path / "out.vtu")
    assert cells_of(written) == cells_of(own)
    assert array_of(written.GetPointData(), "f").tolist() == list(range(6))


def test_names_shapes_deviations_and_bounds(rrff):
    save_runs("solids20")
    outputs = "--outputs runs:S --outputs doe.csv:peak --outputs", "runs:von Mises"
    rrff(f"fit --parameters --inputs doe.csv:load --no-local-correction {outputs[0]}", outputs[1])
    for suffix in ("vtu", "xdmf"):
        rrff(f"predict model.h5 new.csv -o p.{suffix} --confidence 0.8")
    true, found = run_on("solids20", 1.7), rf.Surrogate.load("model.h5").uncertainty([1.7], 0.8)
    assert_same_cells(written := load("p.vtu"), true)
    for place, name in (("GetPointData", "S"), ("GetCellData", "von Mises")):
        data, expected = getattr(written, place)(), array_of(getattr(true, place)(), name)
        np.testing.assert_allclose(array_of(data, name), expected, rtol=1e-3)
        assert array_of(data, f"{name}_std").shape == expected.shape
    deviations = array_of(written.GetCellData(), "von Mises_std")
    assert deviations.max() == pytest.approx(found.std["von_Mises"].x.array.max())
    # ParaView takes a matrix of two sizes for one value.
    matrix = ET.parse("p.xdmf").find(".//Attribute[@Name='S'][@AttributeType='Matrix']/DataItem")
    assert matrix.get("Dimensions") == "56 1 6"
    (again,) = read_samples("p.xdmf:S")
    assert again.function_space.value_shape == (6,)
    assert np.isin(array_of(written.GetPointData(), "S"), again.x.array).all()
    stress = written.GetPointData().GetArray("S")
    assert tuple(map(stress.GetComponentName, range(6))) == STRESS
    numbers = np.genfromtxt("p.numbers.csv", delimiter=",", names=True)
    assert numbers["peak_std"] == pytest.approx(found.std["peak"][0])
    assert [numbers[f"{part}_bound"] for part in found.bound] == list(found.bound.values())


def test_a_plane_tensor_keeps_its_shape(rrff):
    Path("runs").mkdir()
    for i, load_ in enumerate(LOADS):
        grid = grid_of(MESHES["plane"]())
        add_array(grid.GetPointData(), "s", load_ * np.tile([1, 2, 0, 3, 4, 0, 0, 0, 0], (8, 1)))
        save(grid, Path(f"runs/run{i}.vtk"))
    rrff("fit --parameters --inputs doe.csv:load --outputs runs --no-local-correction")
    rrff("predict model.h5 new.csv -o p.npz --uncertainty")
    rrff("predict model.h5 new.csv -o p.vtu")
    with np.load("p.npz") as file:
        assert (file["std"].shape, file["bound"].shape) == ((1, 8, 2, 2), (1,))
        np.testing.assert_allclose(file["values"][0, 5] / 1.7, [[1, 2], [3, 4]], rtol=1e-3)
    written = array_of(load("p.vtu").GetPointData(), "s")
    np.testing.assert_allclose(written[5] / 1.7, [1, 2, 0, 3, 4, 0, 0, 0, 0], rtol=1e-3)


@pytest.mark.slow
def test_runs_over_time_have_their_deviations(rrff):
    Path("runs").mkdir()
    for i, load_ in enumerate(LOADS):
        files = [save(run_on("plane8", load_ + t), Path(f"runs/{i}_{t}.vtu")) for t in range(3)]
        steps = (f'<DataSet timestep="{t}" file="{file.name}"/>' for t, file in enumerate(files))
        Path(f"runs/run{i}.pvd").write_text(f"<VTKFile>{''.join(steps)}</VTKFile>")
    rrff("fit --parameters --inputs doe.csv:load --outputs runs/*.pvd:S --no-local-correction")
    rrff("predict model.h5 new.csv -o p.pvd --uncertainty")
    assert_same_cells(last := load("p_2.vtu"), true := run_on("plane8", 3.7))
    np.testing.assert_allclose(*(array_of(g.GetPointData(), "S") for g in (last, true)), rtol=1e-3)
    assert 0 < array_of(last.GetPointData(), "S_std").max() < 0.1
    assert Path("p.numbers.csv").read_text().startswith("sample,time,bound")


def fit_named(rrff, way):
    """A model of f = E + 10 e + 100 load_0 + 1000 load_1."""
    rows = np.random.default_rng(0).uniform(1, 2, (40, 4))
    f = rows @ [[1], [10], [100], [1000]]
    header = "E,e,load_0,load_1,f"
    np.savetxt("doe.csv", np.c_[rows, f], header=header, delimiter=",", comments="")
    if way == "python":
        inputs = [{"E": row[:1], "e": row[1:2], "load": row[2:]} for row in rows]
        rf.Surrogate({"E": 1, "e": 1, "load": 2}, 1).fit(inputs, f).save("model.h5")
    elif way == "unnamed":
        rf.Surrogate(4, 1).fit(rows, f).save("model.h5")
    else:
        keys = ["E", "e", "load_0,load_1"] if way == "parts" else [header[:-2]]
        inputs = " ".join(f"--inputs doe.csv:{key}" for key in keys)
        rrff(f"fit --parameters {inputs} --outputs doe.csv:f")


def predicted(rrff, table):
    Path("new.csv").write_text(table)
    assert "Wrote 1 prediction to" in rrff("predict model.h5 new.csv -o p.csv")
    return np.loadtxt("p.csv", skiprows=1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("way", ["python", "parts", "one part"])
def test_columns_are_found_by_their_headings(rrff, way):
    fit_named(rrff, way)
    found = predicted(rrff, "load_1,e,run,E,load_0\n1.2,1.4,7,1.6,1.8\n")
    assert found == pytest.approx(1395.6, abs=0.5)
    with pytest.raises(rf.InputError, match="no columns headed 'e'"):
        predicted(rrff, "load_1,nu,E,load_0\n1.2,1.4,1.6,1.8\n")


@pytest.mark.parametrize(
    ("way", "table", "outcome", "message"),
    [
        ("python", "", pytest.raises, "Head its columns E, e, load_0, load_1"),
        ("one part", "", pytest.warns, "taken as the model's E, e, load_0, load_1"),
        ("unnamed", "p,q,s,w\n", pytest.warns, "in this order: p, q, s, w"),
    ],
)
def test_no_column_goes_by_position_in_silence(rrff, way, table, outcome, message):
    fit_named(rrff, way)
    with outcome(rf.InputError if outcome is pytest.raises else UserWarning, match=message):
        assert predicted(rrff, f"{table}1.6,1.4,1.8,1.2\n") == pytest.approx(1395.6, abs=0.5)


def test_a_dataset_with_its_columns_in_another_order_is_refused(rrff):
    fit_named(rrff, "one part")
    data = rf.read_dataset("doe.csv:e,E,load_0,load_1", "doe.csv:f", parameters=True)
    data.save("data.h5")
    model = rf.Surrogate.load("model.h5")
    for use in (model.errors, model.update, model.calibrate, lambda d: model.report("r.html", d)):
        with pytest.raises(rf.InputError, match="the dataset's are e, E"):
            use(data[:20])
    with pytest.raises(rf.InputError, match="the dataset's are e, E"):
        rrff("predict model.h5 data.h5 -o p.csv")


def test_the_columns_of_a_history_are_found_by_their_headings(rrff):
    times, rng = np.linspace(0, 1, 4), np.random.default_rng(0)

    def save_run(file, header, first, second):
        columns = np.c_[times, first * times, second * times**2]
        np.savetxt(file, columns, header=header, delimiter=",", comments="")

    for folder in ("runs", "new"):
        Path(folder).mkdir()
    for i, load_ in enumerate(LOADS):
        save_run(f"runs/run{i}.csv", "time,push,pull", load_, rng.random())
    rrff("fit --inputs runs --outputs doe.csv:peak")
    save_run("new/run0.csv", "time,drag,push", 0.5, 2)
    with pytest.raises(rf.InputError, match="no columns headed 'pull'"):
        rrff("predict model.h5 new -o p.csv")


def test_a_doubtful_input_is_named_beside_its_bound(rrff):
    rrff("fit --parameters --inputs doe.csv:load --outputs doe.csv:peak")
    Path("new.csv").write_text("load\n2.5\n50\n")
    with pytest.warns(rf.ExtrapolationWarning, match="1 of the inputs, first sample 1"):
        rrff("predict model.h5 new.csv -o p.csv --uncertainty")
    numbers = np.genfromtxt("p.csv", delimiter=",", names=True)
    assert numbers.dtype.names == ("peak", "peak_std", "bound")
    assert numbers["peak"][0] == pytest.approx(2.5**2, rel=1e-2)


@pytest.mark.slow
def test_new_shapes_come_back_on_their_own_cells(rrff):
    def stretched(factor):
        grid = grid_of((code, x * [factor, 1, 1]) for code, x in MESHES["plane"]())
        add_array(grid.GetPointData(), "u", 1 + points_of(grid)[:, 0])
        return grid

    for folder, factors in (("runs", LOADS), ("new", [1.7])):
        Path(folder).mkdir()
        for i, factor in enumerate(factors):
            save(stretched(factor), Path(folder, f"run{i}.vtu"))
    rrff("fit --varying-mesh --outputs runs --no-local-correction")
    rf.read_dataset(None, ["new/run0.vtu"] * 2, varying_mesh=True)[:1].save("new.h5")
    for shapes in ("--shapes new --uncertainty", "new.h5"):
        rrff(f"predict model.h5 {shapes} -o p.vtu")
        assert_same_cells(written := load("p.vtu"), stretched(1.7))
        expected = 1 + points_of(written)[:, 0]
        np.testing.assert_allclose(array_of(written.GetPointData(), "u"), expected, rtol=1e-2)


@pytest.mark.parametrize("place", ["nodes", "cells"])
@pytest.mark.parametrize("with_points", [False, True])
def test_arrays_lie_on_the_nodes_or_cells_of_the_mesh_file(tmp_path, place, with_points):
    grid, rng = grid_of(MESHES["solids20"]()), np.random.default_rng(0)
    points = points_of(grid)
    if place == "cells":
        points = np.array([points[nodes].mean(axis=0) for _, nodes in cells_of(grid)])
    values = rng.random((3, len(points)))
    order = rng.permutation(len(points)) if with_points else slice(None)
    np.savez(
        tmp_path / "u.npz", u=values[:, order], **{"points": points[order]} if with_points else {}
    )
    samples = read_samples(f"{tmp_path}/u.npz:u", mesh=save(grid, tmp_path / "m.vtu"))
    write_results(tmp_path / "out.npz", samples)
    with np.load(tmp_path / "out.npz") as file:
        np.testing.assert_array_equal(file["values"], values)
        np.testing.assert_allclose(file["points"], points, atol=1e-14)


@pytest.mark.parallel
@pytest.mark.parametrize("version", [3])
def test_stored_cells_of_every_format_version(comm, shared_tmp, version):
    """One rank wrote these datasets."""
    folder = Path(__file__).parents[1] / "io" / "formats"
    for name, u in (
        rf.Dataset.load(folder / f"dataset-cells-{version}.h5", comm=comm).outputs[0].items()
    ):
        write_results(shared_tmp / f"{name}.vtu", [{name: u}])
        written, own = load(shared_tmp / f"{name}.vtu"), load(folder / f"{name}-{version}.vtu")
        assert_same_cells(written, own)
        np.testing.assert_array_equal(*(array_of(g.GetPointData(), name) for g in (written, own)))
