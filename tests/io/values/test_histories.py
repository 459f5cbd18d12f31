from pathlib import Path

import numpy as np
import pytest

import rrff_fenicsx as rf
from rrff_fenicsx.parallel.collective import on_root
from sample_files import assert_equals, lattice

K = np.array([1.5, 1.25, 2.0, 1.75])
TIMES = np.linspace(0, 2, 6)


def force(k, t):
    """A cubic, which the interpolation in time keeps exactly."""
    return k * (1 + t**3)


def save(path, header, *columns):
    Path(path).parent.mkdir(exist_ok=True)
    np.savetxt(path, np.column_stack(columns), "%.17g", ",", header=header, comments="")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("k.csv", "k", K)


def own_times(i):
    return 2 * np.linspace(0, 1, 6 + i) ** (1 + i / 4)


def assert_histories(dataset, times=TIMES):
    np.testing.assert_allclose(dataset.times, times)
    assert (len(dataset), dataset.input_space, dataset.output_space) == (4, 1, 1)
    for (k,), run in dataset:
        np.testing.assert_allclose(run[:, 0], force(k, times))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("heading", "inputs", "outputs", "times"),
    [
        ("time", "k.csv", "runs:force", None),
        ("Time [s]", "k.csv", "runs:force", "own"),
        ("t", "k.csv", "runs:force", "runs/run0.csv:t"),
        ("flow-time", "runs:k", "runs:force", None),
        ("sim_time", "k.csv", "runs:force", None),
        ("t (days)", "k.csv", "runs:force", None),
        ("Zeit", "k.csv", "runs:force", "runs/run0.csv:Zeit"),
        ("time_s", "k.csv", "runs:force", [0, 0.5, 1.5]),
    ],
)
def test_a_table_a_run_at_its_own_steps(folder, heading, inputs, outputs, times):
    for i, k in enumerate(K):
        t = own_times(i)
        save(
            f"runs/run{i}.csv", f"step,{heading},k,force", range(len(t)), t, k + 0 * t, force(k, t)
        )
    dataset = rf.read_dataset(inputs, outputs, parameters=True, times=times)
    assert_histories(dataset, np.array(times) if isinstance(times, list) else TIMES)


def test_a_path_is_no_table_of_points(folder):
    for i, k in enumerate(K):
        save(f"runs/{i}.csv", "time,x,y", TIMES, k * TIMES, -TIMES)
    dataset = rf.read_dataset("k.csv", "runs")
    assert dataset.metadata["columns"]["outputs"] == {"0": ["x", "y"]}
    np.testing.assert_allclose(dataset[2][1], np.c_[2 * TIMES, -TIMES])


@pytest.mark.parametrize("inputs", ["log.csv:k", "k.csv", "shuffled.csv"])
def test_all_runs_in_the_rows_of_one_table(folder, inputs):
    runs = [(i + 0 * t, t, k + 0 * t, force(k, t)) for i, k in enumerate(K) for t in [own_times(i)]]
    save("log.csv", "run,time,k,force", *np.hstack(runs))
    save("shuffled.csv", "run,k", [0, 3, 1, 2], K[[0, 3, 1, 2]])
    assert_histories(rf.read_dataset(inputs, "log.csv:force", parameters=True))
    as_parameter = rf.read_dataset("log.csv:time,k", "log.csv:force")
    assert (len(as_parameter), as_parameter.times) == (30, None)


@pytest.mark.parametrize("heading", ["run{i}", "F k={k}"])
def test_a_run_in_each_column(folder, heading):
    order = [2, 0, 3, 1] if heading == "run{i}" else np.argsort(K)
    names = [heading.format(i=i, k=K[i]) for i in order]
    save("all.csv", ",".join(["time", *names]), TIMES, *(force(K[i], TIMES) for i in order))
    assert_histories(rf.read_dataset("k.csv", "all.csv"))


def test_arrays_of_one_number_over_time(folder):
    values = force(K[:, None], TIMES)
    np.savez("all.npz", force=values, t=TIMES, u=np.ones((4, 9)), x=np.arange(9))
    np.save("bare.npy", values)
    for i, k in enumerate(K):
        np.savez(f"run{i}.npz", force=force(k, own_times(i)), time=own_times(i))
    assert_histories(rf.read_dataset("k.csv", "all.npz:force"))
    assert_histories(rf.read_dataset("k.csv", "bare.npy", times=TIMES))
    assert_histories(rf.read_dataset("k.csv", "run*.npz:force"))


def test_a_time_that_is_a_result_or_a_thickness(folder):
    save("doe.csv", "k,t,drag,time", K, [1, 2, 1, 3], K**2, [50, 61, 72, 90])
    dataset = rf.read_dataset("doe.csv:k", "doe.csv:drag")
    assert (dataset.times, dataset[2][1].tolist()) == (None, [4])


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 0.5, 2], [1, 2, 3, 4], "run2.csv has the time 0.5 after 1"),
        ([0, 1, 1.5, 2], [1, np.nan, 3, 4], "run2.csv has a missing or infinite value at time 1"),
        ([0, np.nan, 1.5, 2], [1, 2, 3, 4], "run2.csv has no time in row 2"),
        ([0, 0.5, 1, 1.5], [1, 2, 3, 4], "sample 2 ends at 1.5"),
    ],
)
def test_a_broken_run(folder, times, values, message):
    for i, k in enumerate(K):
        save(f"runs/run{i}.csv", "time,force", TIMES, force(k, TIMES))
    save("runs/run2.csv", "time,force", times, values)
    with pytest.raises(rf.InputError, match=message):
        rf.read_dataset("k.csv", "runs")


@pytest.mark.parametrize("form", ["long", pytest.param("wide", marks=pytest.mark.parallel)])
def test_fields_over_time_in_tables(comm, shared_tmp, form):
    points = lattice(3)[0]

    def write():
        save(shared_tmp / "k.csv", "k", K)
        for i, k in enumerate(K):
            path, t = shared_tmp / "runs" / f"{i}.csv", own_times(i)
            values = np.outer(force(k, t), 1 + points[:, 0])
            if form == "wide":
                save(path, ",".join(["time", *(f"u{j}" for j in range(9))]), t, values)
            else:
                rows = np.c_[np.repeat(t, 9), np.tile(points, (len(t), 1)), values.ravel()]
                save(path, "time,x,y,u", np.random.default_rng(i).permutation(rows))

    on_root(comm, write)
    given = {"points": points} if form == "wide" else {}
    dataset = rf.read_dataset(shared_tmp / "k.csv", shared_tmp / "runs", **given)
    assert len(dataset) == 4
    for (k,), run in dataset:
        for t, u in zip(TIMES, run, strict=True):
            assert_equals(u, lambda x, k=k, t=t: force(k, t) * (1 + x[0]))


@pytest.mark.parametrize(
    "header", ["time,force\ns,N", '"report"\n("flow-time" "force")', "elapsed,force"]
)
def test_headers_of_solvers(folder, header):
    Path("runs").mkdir()
    for i, k in enumerate(K):
        rows, mark = np.c_[TIMES, force(k, TIMES)], "," if "," in header else " "
        np.savetxt(f"runs/run{i}.txt", rows, delimiter=mark, header=header, comments="")
    assert_histories(rf.read_dataset("k.csv", "runs:force", parameters=True))


def test_a_time_under_an_unknown_heading_is_not_dropped_in_silence(folder):
    for i, k in enumerate(K):
        save(f"even/run{i}.csv", "Zeit,force", TIMES, force(k, TIMES))
        save(f"own/run{i}.csv", "Zeit,force", own_times(i + 1), force(k, own_times(i + 1)))
    with pytest.warns(UserWarning, match="Column Zeit of the runs goes up"):
        rf.read_dataset("k.csv", "even:force", parameters=True)
    with pytest.raises(rf.InputError, match=r"Column Zeit .* uneven steps"):
        rf.read_dataset("k.csv", "own:force", parameters=True)
