import inspect
import json
import re
import shlex
from pathlib import Path

import meshio
import numpy as np
import pytest
import typer.main
from typer.testing import CliRunner

import rrff_fenicsx as rf
from rrff_fenicsx.cli.app import app
from sample_files import assert_equals, lattice, read_samples

QUICK = "--regressor kernel --set sigma=0.1 --set alpha=1e-10 --no-local-correction"
POINTS = lattice(4)[0]
K, LOAD = np.random.default_rng(0).uniform(1, 2, (2, 40))


@pytest.fixture
def rrff(tmp_path, monkeypatch):
    """Runs commands beside 40 runs: doe.csv, and the fields f and u in runs.npz."""
    monkeypatch.chdir(tmp_path)
    shape = 1 + POINTS[:, 0]
    np.savez("runs.npz", f=np.outer(LOAD, shape), u=np.outer(LOAD / K, shape), points=POINTS)
    rows = [
        f"{i // 4},{k},{q},{k * q},checked\n" for i, (k, q) in enumerate(zip(K, LOAD, strict=True))
    ]
    Path("doe.csv").write_text("batch,k,load,drag,note\n" + "".join(rows))

    def run(command):
        result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


def test_parameters_are_matched_by_their_headings(rrff):
    printed = rrff(f"fit --parameters --inputs doe.csv:k,load --outputs runs.npz:u {QUICK}")
    assert printed.startswith(
        "Inputs: 40 samples of 2 numbers (k, load)\n"
        "Outputs: 40 samples on 16 points in 2D, with 1 component\n"
    )
    Path("new.csv").write_text("load,k\n1.8,1.2\n")
    rrff("predict model.h5 new.csv -o out.vtu")
    assert_equals(*read_samples("out.vtu"), lambda x: 1.5 * (1 + x[0]), 0.01)


def test_numbered_results_spare_the_files_that_are_read(rrff):
    rrff(f"fit --inputs runs.npz:f --outputs runs.npz:u {QUICK}")
    rrff("predict model.h5 --inputs 'runs.npz:f[:2]' -o a.vtu")
    with pytest.raises(rf.InputError, match=r"a_0\.vtu is read by this command"):
        rrff("predict model.h5 --inputs 'a_*.vtu' -o a.pvd")


def test_parts_on_both_sides(rrff):
    data = "--inputs doe.csv:k --inputs runs.npz:f --outputs runs.npz:u --outputs doe.csv:drag"
    assert "Outputs drag: 40 samples of 1 number" in rrff(f"fit {data} {QUICK}")
    errors = json.loads(rrff(f"evaluate model.h5 {data} --json"))
    assert list(errors["parts"]) == ["u", "drag"]
    assert errors["worst"] < 0.01
    assert "drag" in rrff("info model.h5")
    turned = "predict model.h5 --inputs f=runs.npz:f --inputs doe.csv:k"
    rrff(f"{turned} -o out.npz")
    assert rf.relative_error(np.load("out.npz")["u"], np.load("runs.npz")["u"]) < 0.01
    rrff(f"{turned} -o out.xdmf")
    assert len(read_samples("out.xdmf:u")) == 40
    np.testing.assert_allclose(np.genfromtxt("out.numbers.csv", names=True)["drag"], K * LOAD, 0.01)
    with pytest.raises(rf.InputError, match="inputs are k, f"):
        rrff("predict model.h5 --inputs runs.npz:f")


def test_a_column_of_results_is_no_parameter(rrff):
    with pytest.warns(UserWarning, match="as text: column note"):
        printed = rrff(f"fit --parameters --inputs doe.csv --outputs doe.csv:drag {QUICK}")
    assert "3 numbers (batch, k, load)" in printed
    with pytest.warns(UserWarning, match="Not among the model's inputs: column drag, note"):
        rrff("predict model.h5 doe.csv -o out.csv")
    np.testing.assert_allclose(np.genfromtxt("out.csv", names=True)["drag"], K * LOAD, 0.01)


def test_groups_bounds_and_calibration(rrff):
    data = "--parameters --inputs doe.csv:k,load --outputs runs.npz:u"
    rrff(f"fit {data} --groups doe.csv:batch --bounds 0, {QUICK}")
    dataset = rf.read_dataset("doe.csv:k,load", "runs.npz:u")
    same = rf.Surrogate(
        2,
        dataset.output_space,
        rf.KernelRidge(0.1, 1e-10),
        bounds=(0, np.inf),
        local_correction=False,
    )
    grouped = rf.Surrogate.load("model.h5").info["held_out_error"]
    assert same.fit(dataset, groups=np.arange(40) // 4).info["held_out_error"] == pytest.approx(
        grouped
    )
    assert same.fit(dataset).info["held_out_error"] != pytest.approx(grouped)
    rrff(f"fit {data} --bounds ,1.5 {QUICK} -o capped.h5")
    assert rf.Surrogate.load("capped.h5").predict([1.1, 1.9]).x.array.max() <= 1.5
    np.savez("off.npz", u=2 * np.load("runs.npz")["u"], points=POINTS)
    np.save("fresh.npy", np.c_[K, LOAD] * 1.01)
    rrff("calibrate model.h5 --inputs fresh.npy --outputs off.npz -o new.h5")
    assert rf.Surrogate.load("new.h5").uncertainty([1.5, 1.5]).bound > 0.45


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit runs.npz --points grid --points runs.npz", "--points is given 2 times"),
        ("fit runs.npz -o a.h5 --output b.h5", "--output is given 2 times"),
        ("fit runs.npz --set seed=1 --set seed=2", "seed twice"),
        ("fit --inputs runs.npz:f doe.csv --outputs runs.npz:u", "doe.csv would not be read"),
        ("fit runs.npz doe.csv", "doe.csv would not be read"),
        ("fit --inputs runs.npz:f --inputs runs.npz:f --outputs runs.npz:u", "called 'f'"),
        (
            "fit --inputs 'ru*.npz:f' --outputs 'ru*.npz:u' -o runs.npz --samples-axis first",
            "is read by",
        ),
    ],
)
def test_nothing_given_is_dropped(rrff, command, message):
    with pytest.raises(rf.InputError, match=message):
        rrff(command)


def test_the_readers_advise_only_options_that_exist():
    root = Path(rf.__file__).parent
    folders = "arrays", "fields", "samples", "sources", "tables", "values"
    files = [f for folder in folders for f in (root / "io" / folder).glob("*.py")]
    advised = {flag for f in files for flag in re.findall(r"--[a-z][a-z-]+", f.read_text())}
    assert len(advised) > 8
    commands = typer.main.get_command(app).commands
    for name in ("fit", "calibrate", "evaluate", "predict"):
        assert advised <= {
            flag for p in commands[name].params for flag in p.opts + p.secondary_opts
        }
    arguments = {flag[2:].removeprefix("no-").replace("-", "_") for flag in advised}
    assert arguments <= set(inspect.signature(rf.read_dataset).parameters)


@pytest.mark.parametrize("outputs", ["runs.npz:u", "series"])
def test_runs_over_time(rrff, outputs):
    times, speeds = np.array([0, 0.2, 0.5, 1]), np.linspace(1, 2, 9)
    sensors = rf.space_from_points(POINTS)
    runs = 1 + speeds[:, None, None] * times[:, None] * POINTS[:, 0]
    np.savez("runs.npz", speed=speeds, u=runs, t=times, points=POINTS)
    for i, run in enumerate(runs):
        rf.write_xdmf(f"series/run{i}.xdmf", map(sensors.function, run), times=times)
    data = f"--inputs runs.npz:speed --outputs {outputs}"
    assert "9 samples of 4 times on 16 points" in rrff(f"fit {data} {QUICK}")
    assert json.loads(rrff(f"evaluate model.h5 {data} --json"))["worst"] < 1e-3
    Path("new.csv").write_text("speed\n1.3\n1.7\n")
    rrff("predict model.h5 new.csv -o out.npz")
    assert np.load("out.npz")["values"].shape == (2, 4, 16)
    for suffix in (".xdmf", ".pvd"):
        rrff(f"predict model.h5 new.csv -o out/p{suffix}")
        for speed, run in zip((1.3, 1.7), read_samples(f"out/p_*{suffix}"), strict=True):
            for t, (time, u) in zip(times, run, strict=True):
                assert time == t
                assert_equals(u, lambda x, slope=speed * t: 1 + slope * x[0], 0.01)


def test_histories_in_and_out(rrff):
    Path("runs").mkdir()
    for i, k in enumerate(K[:12]):
        t = np.linspace(0, 1, 9 + i) ** k
        rows = np.c_[t, k * t, k * t**2 / 2]
        np.savetxt(f"runs/{i}.csv", rows, delimiter=",", header="time,load,work", comments="")
    data = "--inputs runs:load --outputs runs:work"
    assert "12 samples of 9 times of 1 number (work)" in rrff(f"fit {data} {QUICK}")
    assert json.loads(rrff(f"evaluate model.h5 {data} --json"))["worst"] < 1e-3
    Path("new.csv").write_text("time,load\n0,0\n0.5,0.75\n1,1.5\n")
    rrff("predict model.h5 new.csv -o out.csv")
    out = np.genfromtxt("out.csv", names=True, delimiter=",")
    np.testing.assert_allclose(out["work"], 0.75 * out["time"] ** 2, atol=1e-3)
    Path("flat").mkdir()
    Path("flat/0.csv").write_text("time,load\n0,0.5\n1,0.5\n")
    with pytest.warns(rf.ExtrapolationWarning):
        assert "1 sample of 2 times" in rrff("predict model.h5 flat -o out.csv")


@pytest.mark.filterwarnings("ignore:.*left out of the mesh")
def test_an_input_may_lack_only_what_the_model_lacks(rrff):
    runs = dict(np.load("runs.npz"))
    runs["f"][:, 5] = np.nan
    np.savez("holed.npz", **runs)
    rrff(f"fit --inputs holed.npz:f --outputs holed.npz:f {QUICK}")
    rrff("predict model.h5 'holed.npz:f[:1]' -o out.npz")
    out = np.load("out.npz")
    assert len(out["points"]) == 15
    np.testing.assert_allclose(out["values"][0], LOAD[0] * (1 + out["points"][:, 0]), 1e-3)
    rrff(f"fit --inputs runs.npz:f --outputs runs.npz:u {QUICK}")
    with pytest.raises(rf.InputError, match=r"leave 15 points\. The model has 16"):
        rrff("predict model.h5 holed.npz:f -o out.npz")


@pytest.mark.parametrize("outputs", ["moved.npz:u", "runs"])
def test_each_sample_on_its_own_shape(rrff, outputs):
    lengths, cells = np.r_[np.linspace(1, 2, 8), 1.4], lattice(4)[1]
    points = POINTS * np.c_[lengths, np.ones(9)][:, None]
    np.savez("moved.npz", u=1 + points[:8, :, 0], points=points[:8], cells=cells)
    Path("runs").mkdir()
    for i, own in enumerate(np.pad(points, [(0, 0), (0, 0), (0, 1)])):
        run = meshio.Mesh(own, [("triangle", cells)], {"u": 1 + own[:, 0]})
        run.write(f"runs/{i}.vtu" if i < 8 else "new.vtu")
    rrff(f"fit --varying-mesh --outputs {outputs} {QUICK}")
    assert json.loads(rrff("evaluate model.h5 --outputs new.vtu --json"))["worst"] < 0.01
    with pytest.raises(rf.InputError, match="--shapes"):
        rrff("predict model.h5")
    rrff("predict model.h5 --shapes new.vtu -o out.vtu")
    (u,) = read_samples("out.vtu")
    assert u.function_space.mesh.geometry.x.max() == pytest.approx(1.4)
    assert_equals(u, lambda x: 1 + x[0], 0.01)


@pytest.mark.slow
def test_runs_over_time_on_their_own_shapes(rrff):
    for i, length in enumerate([*np.linspace(1, 2, 6), 1.5]):
        folder = Path(f"runs/{i}" if i < 6 else "new")
        folder.mkdir(parents=True)
        points = np.pad(POINTS * [length, 1], [(0, 0), (0, 1)])
        for t in (0, 0.5, 1):
            run = meshio.Mesh(points, [("triangle", lattice(4)[1])], {"u": 1 + t * points[:, 0]})
            run.write(folder / f"t_{t}.vtu")
    assert "6 samples of 3 times" in rrff(f"fit --varying-mesh --outputs runs {QUICK}")
    assert json.loads(rrff("evaluate model.h5 --outputs new --json"))["worst"] < 0.01
    rrff("predict model.h5 --shapes new/t_0.vtu -o out.pvd")
    (last,) = read_samples("out.pvd:[-1]")
    assert last.function_space.mesh.geometry.x.max() == pytest.approx(1.5)
    assert_equals(last, lambda x: 1 + x[0], 0.01)
