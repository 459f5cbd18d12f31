import ast
import re
from pathlib import Path

import meshio
import numpy as np
import pytest

import live_problems as live
import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Darcy

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
QUICK = {"own_solver", "newton_warm_start"}


def monte_carlo(folder, mean, variance):
    problem = Darcy(permeability="log-normal", log_std=0.5, size_factor=3)
    solved = np.array([v.x.array for v in rf.generate(problem, 500, 1).outputs])
    assert mean == pytest.approx(solved.mean(axis=0).max(), rel=0.03)
    assert variance == pytest.approx(solved.var(axis=0).max(), rel=0.25)
    written = meshio.read(folder / "out" / "monte_carlo.xdmf").point_data
    return written["variance"].max() == pytest.approx(variance, rel=1e-3)


# Judges of the figures that an example prints, one a line. The other examples assert their own.
JUDGES = {
    "monte_carlo": monte_carlo,
    "newton_warm_start": lambda folder, cold, warm: warm < cold / 2,
    "ordinary_program": lambda folder, *means: all(1.1 < mean < 1.5 for mean in means),
    "own_solver": lambda folder, error: error < 1e-3,
}


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(s, id=s.stem, marks=[pytest.mark.slow] * (s.stem not in QUICK))
        for s in EXAMPLES
    ],
)
def test_example(script, launch, tmp_path):
    asserts = any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(script.read_text())))
    assert asserts or script.stem in JUDGES, "Assert the example's result, or give it a judge."
    printed = launch(2, script, cwd=tmp_path).stdout
    if not asserts:
        figures = [float(line.split(": ")[1]) for line in printed.splitlines()]
        assert JUDGES[script.stem](tmp_path, *figures), printed


def test_the_tutorial(launch, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    printed = launch(2, "-c", "\n".join(blocks), cwd=tmp_path).stdout
    assert float(re.search(r"mean error: ([\d.]+)%", printed)[1]) < 1
    assert "Sobol" in (tmp_path / "report.html").read_text()
    written = meshio.read(tmp_path / "temperature.xdmf").point_data
    assert 0 < 20 * written["std"].max() < written["temperature"].max()


def test_the_readme_s_code(monkeypatch, tmp_path):
    loop, code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    case = live.blocks()
    case.set(np.zeros(3))
    names = {"rf": rf, "problem": case.problem, "values": [1, 2], "k": live.SimpleNamespace()}
    exec(loop, names)
    assert names["report"].converged

    def solution(parameters):
        case.set(parameters)
        return case.problem.solve().copy()

    parameters = np.random.default_rng(0).uniform(0.2, 1.6, (40, 3))
    names |= {"V": case.problem.u.function_space, "parameters": parameters}
    names |= {"solutions": [solution(row) for row in parameters]}
    monkeypatch.chdir(tmp_path)
    exec(code, names)
    true = solution(np.array([0.7, 0.4, 1.5])).x.array
    assert np.linalg.norm(names["u"].x.array - true) < 0.02 * np.linalg.norm(true)
    assert 0 < names["bound"] < 0.1 and (tmp_path / "model.h5").exists()
