import json
import re

import h5py
import meshio
import numpy as np
import pytest
from typer.testing import CliRunner

import rrff_fenicsx as rf
from rrff_fenicsx.cli.app import app
from rrff_fenicsx.reproduction.cases import CASES

QUICK = "--regressor kernel --set sigma=1 --set alpha=1e-8 --no-local-correction"


@pytest.fixture
def rrff(launch, tmp_path, monkeypatch):
    """One rank runs in this process, which saves starting Python."""
    monkeypatch.chdir(tmp_path)

    def run(command, ranks=1):
        if ranks > 1:
            return launch(ranks, "-m", "rrff_fenicsx", *command.split()).stdout
        result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


def test_demo(rrff, tmp_path):
    printed = rrff("demo -o out -n 60 --size-factor 3", ranks=2)
    assert printed.count("One solve") == printed.count("One prediction") == 1
    assert float(re.search(r"L2 error: ([\d.]+)%", printed)[1]) < 8
    fields = meshio.read("out/demo.xdmf").point_data
    assert set(fields) == {"input", "reference", "prediction", "error"}
    np.testing.assert_allclose(
        fields["error"], abs(fields["prediction"] - fields["reference"]), atol=1e-15
    )
    assert (tmp_path / "out" / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert rf.Surrogate.load("out/model.h5").info["samples"] == 60


@pytest.mark.slow
def test_bracket_demo(rrff, tmp_path):
    printed = rrff("demo bracket -o out -n 30 --size-factor 4", ranks=2)
    errors = dict(re.findall(r"^  (\w+) +([\d.]+)%", printed, re.MULTILINE))
    assert float(errors["displacement_m"]) < 40 and float(errors["von_mises_kPa"]) < 40
    assert printed.endswith("rrff explore out/bracket-model.h5\n")
    written = meshio.read("out/bracket.xdmf")
    assert written.point_data["displacement_m"][:, 2].min() < -0.02
    assert written.cell_data["von_mises_kPa"][0].max() > 5
    assert "tip_modulus_MPa" in (tmp_path / "out" / "bracket-report.html").read_text()
    assert json.loads(rrff("info out/bracket-model.h5 --json"))["samples"] == 30
    assert json.loads(rrff("info out/bracket.h5 --json"))["tolerance"] == 1e-3


@pytest.mark.slow
def test_from_generate_to_predict_on_different_ranks(rrff):
    options = "darcy --mesh l_shape --size-factor 5 --set permeability=log-normal --set log_std=0.3"
    rrff(f"generate {options} -n 60 -o train.h5", ranks=2)
    rrff(f"generate {options} -n 4 --seed 1 -o test.h5")
    rrff("fit train.h5 -o model.h5", ranks=2)
    assert json.loads(rrff("evaluate model.h5 test.h5 --json"))["mean"] < 0.05
    assert json.loads(rrff("info model.h5 --json"))["method"] == "exact kernel"
    assert "log-normal" in rrff("info train.h5")
    rrff("predict model.h5 test.h5 -o one.npz")
    rrff("predict model.h5 test.h5 -o three.npz", ranks=3)
    np.testing.assert_allclose(
        np.load("one.npz")["values"], np.load("three.npz")["values"], 1e-8, 1e-12
    )
    rrff("predict model.h5 test.h5 -o series.xdmf")
    with meshio.xdmf.TimeSeriesReader("series.xdmf") as reader:
        assert reader.num_steps == 4


def test_arrays_come_back_in_the_order_of_their_points(rrff):
    rng = np.random.default_rng(0)
    points, k = rng.random((30, 2)), rng.uniform(1, 2, (25, 1))
    x, y = np.sin(k * points[:, 0]), 2 + np.cos(k * points[:, 1])
    np.savez("runs.npz", x=x, y=y, points=points)
    np.savetxt("k.csv", k, header="k", comments="")
    for inputs, more in (("runs.npz:x", ""), ("k.csv", "--parameters")):
        rrff(f"fit --inputs {inputs} --outputs runs.npz:y {more} {QUICK}")
        rrff(f"predict model.h5 --inputs {inputs} -o out.npz")
        np.testing.assert_allclose(np.load("out.npz")["points"], points)
        assert rf.relative_error(np.load("out.npz")["values"], y) < 1e-3


def test_a_user_s_own_problem(rrff):
    rrff("generate maps:Wave -n 3")
    assert rf.Dataset.load("data.h5").input_space == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("generate plasma", "no problem 'plasma'"),
        ("generate burgers --mesh l_shape", "It takes: n"),
        ("generate darcy --set degree", "NAME=VALUE"),
        ("fit", "Name a data file"),
        ("fit runs.npz -o runs.npz", "is read by this command"),
        ("fit runs.npz --set sigma=1", "It takes: seed"),
        ("fit --inputs runs.npz:x --outputs runs.npz:short", "4 inputs but 3 outputs"),
        ("fit --inputs runs.npz:x --outputs runs.npz:x -o runs.npz/m.h5", "Cannot write"),
        ("info other.h5", "not an rrff"),
        ("reproduce heat", "no problem 'heat'"),
    ],
)
def test_mistakes_are_named(rrff, command, message):
    np.savez("runs.npz", x=np.random.default_rng(0).random((4, 9)), short=np.ones((3, 9)))
    h5py.File("other.h5", "w").close()
    with pytest.raises(rf.InputError, match=message):
        rrff(command)


def test_a_mistake_is_one_line_and_a_failure(launch):
    result = launch(3, "-m", "rrff_fenicsx", "evaluate", "missing.h5", check=False, timeout=60)
    assert result.returncode != 0
    assert result.stderr.count("rrff: error: missing.h5 does not exist") == 1
    assert "Traceback" not in result.stderr


def test_another_mpi_s_launcher_is_noticed(launch):
    result = launch(1, "-m", "rrff_fenicsx", "demo", check=False, env={"OMPI_COMM_WORLD_SIZE": "2"})
    assert result.returncode != 0
    assert "another MPI" in result.stderr


@pytest.mark.slow
def test_reproduce(rrff, tmp_path):
    printed = rrff("reproduce --quick", ranks=2)
    results = json.loads((tmp_path / "results" / "results.json").read_text())
    assert list(results) == list(CASES)
    assert "(4.18)" in printed
    for name, result in results.items():
        assert len(result["cells"]) == (17 if name in ("burgers", "darcy") else 14)
        assert all(0 < cell["error_percent"] < 1000 for cell in result["cells"])
        assert (tmp_path / "results" / f"{name}.png").exists()

    rrff("reproduce advection1 --quick --trials 2")
    again = json.loads((tmp_path / "results" / "results.json").read_text())["advection1"]
    first, second = again["cells"][1]["trial_errors_percent"]
    assert first == results["advection1"]["cells"][1]["error_percent"] != second


@pytest.mark.parametrize("method", ["RRFF", "RRFF-FEM"])
def test_published_errors_on_generated_advection_data(method):
    from rrff_fenicsx.reproduction import data, methods

    case = CASES["advection1"]
    split = data.split(rf.generate(case.problem(), 2000), case, 0, case.noise)
    error = methods.published_method(method, np.inf, case, *split, 0).error
    assert error == pytest.approx({"RRFF": 4.18, "RRFF-FEM": 18.8}[method], rel=0.1)
