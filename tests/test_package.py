import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import rrff_fenicsx as rf

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", rf.__all__)
def test_public_names_load_and_are_documented(name):
    assert getattr(rf, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()


def test_array_models_need_no_dolfinx(launch):
    script = """
import sys, numpy as np, rrff_fenicsx as rf
X = rf.add_noise(np.random.default_rng(0).random((20, 3)), 0.1)
for model in rf.RRFF(50), rf.KernelRidge(), rf.AutoRRFF():
    rf.relative_error(model.fit(X, X).predict(X), X)
print({"dolfinx", "mpi4py", "petsc4py", "gmsh", "sklearn"} & set(sys.modules))
"""
    assert launch(1, "-c", script).stdout.strip() == "set()"


def test_wheel_holds_one_package_and_works_elsewhere(tmp_path, launch):
    source = tmp_path / "source"
    for folder in ("rrff_fenicsx", "solvers", "meshes"):
        shutil.copytree(ROOT / folder, source / folder)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    installed = {path.name for path in (tmp_path / "site").iterdir()}
    assert installed == {"rrff_fenicsx", f"rrff_fenicsx-{rf.__version__}.dist-info"}
    assert len(list((tmp_path / "site").rglob("*.py"))) == sum(
        len(list((source / folder).rglob("*.py")))
        for folder in ("rrff_fenicsx", "solvers", "meshes")
    )

    script = """
from rrff_fenicsx import meshes, solvers
print(solvers.__file__, meshes.mesh_path("l_shape"))
"""
    for start, home in ((tmp_path, tmp_path / "site"), (source, source)):
        found = launch(1, "-c", script, cwd=start, env={"PYTHONPATH": str(tmp_path / "site")})
        assert [Path(path).is_relative_to(home) for path in found.stdout.split()] == [True, True]
