from pathlib import Path

import numpy as np
import pytest

import rrff_fenicsx as rf
from rrff_fenicsx.parallel.collective import on_root
from sample_files import assert_equals, lattice, save_run

K = [2.5, 0.5, 1.5]
TIMES = [0, 0.25, 1, 1.5]


def write(folder, name):
    (folder / "k.csv").write_text("k\n" + "\n".join(map(str, K)))
    for i, k in enumerate(K):
        for step, t in enumerate(TIMES):
            path = folder / "runs" / name.format(i=i, k=k, step=5 * step, t=t)
            if path.suffix == ".npy":
                path.parent.mkdir(exist_ok=True, parents=True)
                np.save(path, (k + t) * (1 + lattice(3)[0][:, 0]))
            else:
                save_run(path, k + t, 3)


def assert_runs(dataset, times=TIMES):
    assert (len(dataset), dataset.times.tolist()) == (3, times)
    for (k,), run in dataset:
        for t, u in zip(TIMES, run, strict=True):
            assert_equals(u, lambda x, size=k + t: size * (1 + x[0]))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "source", "options"),
    [
        ("run{i}/t_{t}.vtu", "runs/*/*.vtu:u", {}),
        ("k_{k}/u_{t}.vtu", "runs/*", {"times": "own"}),
        ("run{i}/{t}/internal.vtu", "runs/*/*/internal.vtu", {"times": "own"}),
        ("run{i}_step{step}.vtu", "runs", {"times": TIMES}),
        ("run{i}/step{step}_t{t}.vtu", "runs", {}),
        ("run{i}_t{t}_step{step}.vtu", "runs", {}),
        ("run{i}/u_{step}_k{k}.vtu", "runs", {"times": TIMES}),
        ("run{i}/run{i}_{step}.npy", "runs", {"times": TIMES, "points": lattice(3)[0]}),
    ],
)
def test_a_file_a_step(folder, name, source, options):
    write(folder, name)
    assert_runs(rf.read_dataset("k.csv", source, **options))


@pytest.mark.parallel
def test_a_folder_of_folders(comm, shared_tmp):
    on_root(comm, lambda: write(shared_tmp, "k_{k}/step{step}.vtu"))
    sources = shared_tmp / "k.csv", shared_tmp / "runs"
    with pytest.warns(UserWarning, match="numbers in their names are taken as the times"):
        assert_runs(rf.read_dataset(*sources), [0, 5, 10, 15])
    with pytest.raises(rf.InputError, match="4 steps, and there are 3 times"):
        rf.read_dataset(*sources, times=[0, 1, 2])
    on_root(comm, (shared_tmp / "runs/k_1.5/step5.vtu").unlink)
    with pytest.raises(rf.InputError, match=r"Only one of .*k_1.5 has step 5"):
        rf.read_dataset(*sources, times=TIMES)


def test_files_that_hold_their_times(folder):
    write(folder, "unused{i}.vtu")
    sensors = rf.space_from_points(lattice(3)[0])
    for i, k in enumerate(K):
        for step, t in enumerate(TIMES):
            u = sensors.function((k + t) * (1 + sensors.points[:, 0]))
            rf.write_xdmf(f"timed/run{i}/step{step}.xdmf", [u], times=[t])
    assert_runs(rf.read_dataset("k.csv", "timed"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_times_in_the_field_data_of_vtk_files(folder, suffix):
    write(folder, "unused{i}.vtu")
    for i, k in enumerate(K):
        for step, t in enumerate(TIMES):
            save_run(path := folder / f"timed/run{i}/out_{step * (i + 1)}.{suffix}", k + t, 3)
            if suffix == "vtu":
                array = f'<DataArray type="Float32" Name="TimeValue">{t}</DataArray>'
                before, stamp = b"<Piece", f"<FieldData>{array}</FieldData>"
            else:
                number = np.array(t, ">f8").tobytes().decode("latin1")
                before, stamp = b"POINTS", f"FIELD FieldData 1\nTIME 1 1 double\n{number}\n"
            path.write_bytes(path.read_bytes().replace(before, stamp.encode("latin1") + before, 1))
    assert_runs(rf.read_dataset("k.csv", "timed"))


def test_a_series_that_lists_its_steps_out_of_order(folder):
    write(folder, "{i}_{t}.vtu")
    for i in range(len(K)):
        steps = [f'<DataSet timestep="{t}" file="runs/{i}_{t}.vtu"/>' for t in TIMES[::-1]]
        Path(f"run{i}.pvd").write_text(f"<VTKFile>{''.join(steps)}</VTKFile>")
    assert_runs(rf.read_dataset("k.csv", "run*.pvd"))


def test_both_sides_in_steps(folder):
    write(folder, "run{i}/t_{t}.vtu")
    assert len(rf.read_dataset("runs/*/*.vtu", "runs/*/*.vtu:u")) == 12
    for dataset in (
        rf.read_dataset("runs", "runs:u"),
        rf.read_dataset("runs/*/*.vtu", "runs/*/*.vtu:u", times="own"),
    ):
        assert (len(dataset), len(dataset[0][0]), dataset.times.tolist()) == (3, 4, TIMES)


def test_steps_as_samples(folder):
    write(folder, "run{i}/step{step}.vtu")
    for (k,), u in rf.read_dataset("k.csv", "runs:u[-1]"):
        assert_equals(u, lambda x, k=k: (k + 1.5) * (1 + x[0]))
    Path("all.csv").write_text("size\n" + "\n".join(str(k + t) for k in K for t in TIMES))
    dataset = rf.read_dataset("all.csv", "runs/*/*.vtu")
    assert len(dataset) == 12
    for (size,), u in dataset:
        assert_equals(u, lambda x, size=size: size * (1 + x[0]))
