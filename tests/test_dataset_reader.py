import re

import h5py
import numpy as np
import pytest

import rrff_fenicsx as rf
from rrff_fenicsx.parallel.collective import on_root
from sample_files import assert_equals, lattice, read_samples, save_run

NUMBERS = range(8, 12)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Four runs whose names sort wrongly as text. Run n has the load n."""
    monkeypatch.chdir(tmp_path)
    for n in NUMBERS:
        save_run(tmp_path / "runs" / f"run{n}.vtu", n)
    (tmp_path / "loads.csv").write_text("load\n8\n9\n10\n11\n")
    return tmp_path


def assert_paired(dataset, count=4):
    assert len(dataset) == count
    for (load,), u in dataset:
        assert_equals(u, lambda x, load=load: load * (1 + x[0]))


@pytest.mark.parametrize(
    "outputs", ["runs", "runs/*.vtu:u", "r*/run*", [f"runs/run{n}.vtu" for n in NUMBERS]]
)
def test_natural_order(folder, outputs):
    dataset = rf.read_dataset("loads.csv", outputs, parameters=True)
    assert_paired(dataset)
    assert dataset.metadata["read"][-1] == "  3: 11  ->  runs/run11.vtu"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("label", "outputs"),
    [("runs/run{}.vtu", "t.csv:run:u"), ("run{}.vtu", "runs"), ("run{}", "runs"), ("{}", "runs")],
)
def test_a_column_pairs_files_in_any_order(folder, label, outputs):
    (folder / "runs" / "run9.vtu").unlink()
    rows = [f"{label.format(n)},{n}\n" for n in (11, 8, 10, 9)]
    (folder / "t.csv").write_text("run,load\n" + "".join(rows[:3]))
    assert_paired(rf.read_dataset("t.csv", outputs, parameters=True), 3)
    (folder / "t.csv").write_text("run,load\n" + "".join(rows))
    with pytest.raises(rf.InputError, match=r"no file for \D*9|run9.vtu, which does not exist"):
        rf.read_dataset("t.csv", outputs, parameters=True)


def test_a_table_of_file_names_alone(folder):
    (folder / "pairs.csv").write_text(
        "a,b\nruns/run8.vtu,runs/run11.vtu\nruns/run9.vtu,runs/run8.vtu\n"
    )
    first, second = rf.read_dataset("pairs.csv:a", "pairs.csv:b")[1]
    assert_equals(first, lambda x: 9 * (1 + x[0]))
    assert_equals(second, lambda x: 8 * (1 + x[0]))


def test_each_run_s_file_may_hold_its_parameters_and_the_points(folder):
    points = lattice(4)[0]
    for n in NUMBERS:
        np.savez(f"r{n}.npz", load=n, u=n * (1 + points[:, 0]), where=points)
    assert_paired(
        rf.read_dataset("r*.npz:load", "r*.npz:u", parameters=True, points="r8.npz:where")
    )


def test_a_sweep_gives_its_own_parameters(folder):
    points, names = lattice(4)[0], [f"u (m) @ load={n}" for n in NUMBERS]
    table = np.c_[points, np.outer(1 + points[:, 0], NUMBERS)]
    np.savetxt("sweep.txt", table, header=" ".join(["x y", *names]), comments="% ")
    for outputs in (None, "sweep.txt:u"):
        assert_paired(rf.read_dataset("sweep.txt", outputs))


def test_mistakes_in_a_folder(folder):
    def refused(outputs, message):
        with pytest.raises(rf.InputError, match=message):
            rf.read_dataset("loads.csv", outputs, parameters=True)

    refused("runs/*.vtk", "No file matches")
    refused("runs/run1*", "4 inputs but 2 outputs")
    refused(".", "no file of samples")
    (folder / "u.pt").write_bytes(b"PK")
    refused("u.pt", r"PyTorch.*torch.load\('u.pt'\)")
    (folder / "runs" / "run9.vtu").rename(folder / "runs" / "run12.vtu")
    refused("runs", "gap: runs/run10.vtu follows runs/run8.vtu")
    save_run(folder / "runs" / "other.vtk", 1)
    refused("runs", r"several kinds.*'runs/\*.vtu'")


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".xdmf"])
def test_one_file_a_run_in_other_formats(folder, suffix):
    points = lattice(4)[0]
    (folder / "more").mkdir()
    for n in NUMBERS:
        path, values = folder / "more" / f"{n}{suffix}", n * (1 + points[:, 0])
        if suffix == ".npy":
            np.save(path, values)
        elif suffix == ".csv":
            np.savetxt(path, np.c_[values, points], delimiter=",", header="u,x,y", comments="")
        else:
            save_run(path, n)
    mesh = "runs/run8.vtu" if suffix == ".npy" else None
    assert_paired(rf.read_dataset("loads.csv", "more", parameters=True, mesh=mesh))


@pytest.mark.parallel
def test_a_folder_on_several_ranks(comm, shared_tmp):
    def write():
        for n in NUMBERS:
            save_run(shared_tmp / f"run{n}.vtk", n)
        np.save(shared_tmp / "loads.npy", NUMBERS)

    on_root(comm, write)
    assert_paired(rf.read_dataset(shared_tmp / "loads.npy", shared_tmp, parameters=True))
    on_root(comm, lambda: (shared_tmp / "run10.vtk").write_text("# vtk DataFile Version 2.0\n"))
    with pytest.raises(rf.InputError, match=r"run10\.vtk is "):
        rf.read_dataset(shared_tmp / "loads.npy", shared_tmp, parameters=True)


def test_advice_names_arguments(folder):
    np.save("square.npy", np.random.default_rng(0).random((4, 4)))
    advice = re.escape("Pass samples_axis='first' or samples_axis='last'.")
    with pytest.raises(rf.InputError, match=advice):
        rf.read_dataset("loads.csv", "square.npy", parameters=True)


def test_a_time_axis(folder):
    x, times = np.linspace(0, 1, 6), np.array([0, 0.1, 0.4])
    runs = np.array(NUMBERS)[:, None, None] * (1 + x) * (times / 0.4)[:, None]
    with h5py.File("runs.h5", "w") as file:
        file.update({"u": runs, "x-coordinate": x, "t-coordinate": times})
    np.savez("bare.npz", u=runs.swapaxes(1, 2), long=np.ones((4, 11, 6)), x=x)
    assert_paired(rf.read_dataset("loads.csv", "runs.h5:u[:, -1]", parameters=True))
    plane = read_samples("runs.h5:u", points="runs.h5:t-coordinate,x-coordinate")
    assert plane.describe() == "4 samples on 18 points in 2D, with 1 component"
    with pytest.raises(rf.InputError, match=r"--times FILE:KEY.*KEY\[:,-1\]"):
        read_samples("bare.npz:long")
    for samples in (
        read_samples("runs.h5"),
        read_samples("bare.npz:u", times="runs.h5:t-coordinate"),
    ):
        for n, run in zip(NUMBERS, samples, strict=True):
            for t, (time, u) in zip(times, run, strict=True):
                assert time == t
                assert_equals(u, lambda x, size=n * t / 0.4: size * (1 + x[0]))
