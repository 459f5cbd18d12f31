import re
from pathlib import Path

import meshio
import numpy as np
import pytest

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Darcy

ROOT = Path(__file__).parents[1]


@pytest.fixture
def figures(launch, tmp_path):
    def run(name):
        printed = launch(2, ROOT / "examples" / f"{name}.py", cwd=tmp_path).stdout
        return [float(line.split(": ")[1]) for line in printed.splitlines()]

    return run


def test_own_solver(figures):
    assert figures("own_solver")[0] < 1e-3


def test_newton_warm_start(figures):
    cold, warm = figures("newton_warm_start")
    assert warm < cold / 2


def test_monte_carlo(figures, tmp_path):
    mean, variance = figures("monte_carlo")
    problem = Darcy(permeability="log-normal", log_std=0.5, size_factor=3)
    solved = np.array([v.x.array for v in rf.generate(problem, 500, 1).outputs])
    assert mean == pytest.approx(solved.mean(axis=0).max(), rel=0.03)
    assert variance == pytest.approx(solved.var(axis=0).max(), rel=0.25)
    written = meshio.read(tmp_path / "out" / "monte_carlo.xdmf").point_data
    assert written["variance"].max() == pytest.approx(variance, rel=1e-3)


def test_inverse_problem(figures):
    prior, recovered = figures("inverse_problem")
    assert recovered < prior / 3


def test_the_readme_s_code(launch, tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert "Darcy()" in code
    launch(
        1, "-c", code.replace("Darcy()", "Darcy(size_factor=5)").replace("500", "30"), cwd=tmp_path
    )
    assert meshio.read(tmp_path / "pressure.xdmf").point_data
