"""The script behind `make demo` and `make test`. `.ci/run` itself tries its conda-forge builds."""

import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def clone(tmp_path):
    for folder in (".ci", "rrff_fenicsx", "solvers", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / "clone" / folder)
    for file in ("Makefile", "environment.yml", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, tmp_path / "clone")
    return tmp_path / "clone"


def run(command, folder, **variables):
    """As from a new shell, which knows nothing of the `make` that may have started the tests."""
    inherited = ("MAKE", "MFLAGS", "RRFF_BUILD", "VENV", "OMP_NUM_THREADS", "CONDA_PREFIX")
    own = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    return subprocess.run(command, cwd=folder, env=own | variables, capture_output=True, text=True)


def test_a_folder_of_the_user_s_is_not_removed(clone):
    (clone / ".venv").mkdir()
    (clone / ".venv" / "thesis.tex").touch()
    result = run(["make", "environment"], clone)
    assert result.returncode and "Remove it, or pass VENV=" in result.stderr
    assert os.listdir(clone / ".venv") == ["thesis.tex"]


@pytest.mark.slow
def test_a_failed_step_leaves_no_half_environment(clone):
    with (clone / "environment.yml").open("a") as file:
        file.write("  - python<3\n")
    result = run(["make", "environment", "RRFF_BUILD=0.11"], clone)
    assert result.returncode and "error: " in result.stderr
    assert not (clone / ".venv").exists()


def like_the_official_image(folder):
    """Variables for a bare Python that finds DOLFINx through PYTHONPATH, and has no h5py."""
    venv.create(folder / "python", symlinks=True)
    packages = folder / "packages"
    packages.mkdir()
    for place in map(Path, sys.path):
        if place.is_dir() and (place.name.endswith("-packages") or (place / "dolfinx").is_dir()):
            for entry in place.iterdir():
                wanted = not entry.name.startswith(("h5py", "rrff", "__editable__", "__pycache__"))
                if wanted and not (packages / entry.name).exists():
                    (packages / entry.name).symlink_to(entry)
    return {
        "PATH": f"{folder / 'python' / 'bin'}:{os.environ['PATH']}",
        "PYTHONPATH": str(packages),
        "OPENBLAS_NUM_THREADS": "1",
    }


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_set_up_as_in_the_official_image(clone, tmp_path):
    """It needs pip's index. The image runs as root, and so does this under `.ci/run`."""
    image = like_the_official_image(tmp_path)
    assert "No module named 'h5py'" in run(["python3", "-c", "import h5py"], clone, **image).stderr

    made = run(["make", "environment"], clone, **image)
    assert made.returncode == 0, made.stderr
    assert "over the active DOLFINx" in made.stdout and len(made.stdout.splitlines()) <= 4
    assert run(["make", "environment"], clone, **image).stdout == ""

    script = """
import json, mpi4py.MPI, dolfinx, h5py, numpy, petsc4py
print(json.dumps([module.__file__ for module in (h5py, dolfinx, mpi4py, numpy, petsc4py)]))
"""
    h5py, *own = json.loads(run([".venv/run", "python", "-c", script], clone, **image).stdout)
    assert Path(h5py).is_relative_to(clone / ".venv")
    assert all(Path(file).is_relative_to(image["PYTHONPATH"]) for file in own)
    added = {path.name.partition("-")[0] for path in clone.glob(".venv/lib/*/*/*.dist-info")}
    assert "h5py" in added and not added & {"numpy", "mpi4py", "petsc4py", "dolfinx_solver_real"}

    # The Makefile's own mpirun, on a smaller demo than `make demo`.
    rule = "small: ; $(RUN) $(MPIRUN) rrff demo -o out -n 30 --size-factor 4"
    (clone / "Makefile").write_text(f"{(clone / 'Makefile').read_text()}\n{rule}\n")
    demo = run(["make", "small", "RANKS=2"], clone, **image)
    assert demo.returncode == 0, demo.stderr
    assert demo.stdout.count("Held-out L2 error") == 1
    assert (clone / "out" / "model.h5").exists()
