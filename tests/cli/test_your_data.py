"""The commands in docs/your-data.md print what it shows, on files that are made here."""

import re
import shlex
from pathlib import Path

import meshio
import numpy as np
import pytest
from typer.testing import CliRunner

from rrff_fenicsx.cli.app import app
from sample_files import lattice

PAGE = (Path(__file__).parents[2] / "docs" / "your-data.md").read_text()
SESSIONS = re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL)


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.6g", ",", header=header, comments="")


def write_files():
    rng, (points, cells) = np.random.default_rng(0), lattice(15)
    for folder in ("runs", "logs"):
        Path(folder).mkdir()
    # A fin that is heated at x = 0.
    k, flux = rng.uniform(10, 50, 30).round(1), rng.uniform(500, 900, 30).round()
    save("doe.csv", "conductivity,flux", k, flux)
    save("new.csv", "conductivity,flux", [20, 35], [600, 800])
    for i, m in enumerate(np.sqrt(80 / k)):
        rise = flux[i] * np.cosh(m * (1 - points[:, 0])) / (k[i] * m * np.sinh(m))
        run = meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), [("triangle", cells)])
        run.point_data["temperature"] = rise
        run.write(f"runs/run{i}.vtu")
    # A string under a random load, on a foundation that is stiffer where the load is greater.
    x = np.linspace(0, 1, 64)
    modes = np.sin(np.pi * np.outer(range(1, 5), x))
    second = 63**2 * (2 * np.eye(62) - np.eye(62, k=1) - np.eye(62, k=-1))
    for name, count in (("train", 100), ("test", 20)):
        load = 2 + rng.normal(0, 0.3, (count, 4)) @ modes
        u = [np.linalg.solve(second + np.diag(f**2), f) for f in load[:, 1:-1]]
        np.savez(f"{name}.npz", load=load, deflection=np.pad(u, [(0, 0), (1, 1)]), x=x)
    # A force that relaxes, at steps that differ from run to run.
    tau = [2, 0.5, 1, 3, 1.5, 0.75, 2.5, 1.25]
    save("tau.csv", "tau", tau)
    save("new_tau.csv", "tau", [1.8, 0.6])
    for value in tau:
        t = 4 * np.linspace(0, 1, 41) ** rng.uniform(1, 2)
        save(f"logs/tau_{value}.csv", "time,force", t, 100 * np.exp(-t / value))


def without_measurements(text):
    return re.sub(r"in \S+ s,|[\d.e-]+%", "#", text)


@pytest.mark.slow
def test_the_three_tasks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    assert len(SESSIONS) == 3
    for entry in "".join(SESSIONS).split("$ rrff ")[1:]:
        command, shown = entry.split("\n", 1)
        result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        assert without_measurements(result.stdout) == without_measurements(shown)
        errors = [re.findall(r"([\d.e-]+)%", text) for text in (result.stdout, shown)]
        assert (np.array(errors[0], float) <= 3 * np.array(errors[1], float) + 0.05).all()
