"""The recorder, driven as ``rrff run --record`` drives it."""

import copy
import os
import pickle
import shutil
import signal
import tracemalloc
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from typer.testing import CliRunner

import rrff_fenicsx as rf
from live_problems import COMPLEX, constant
from rrff_fenicsx.cli.app import app
from rrff_fenicsx.running.recording import Recorder


def space(element=("Lagrange", 1), n=4, comm=MPI.COMM_WORLD):
    return fem.functionspace(mesh.create_unit_square(comm, n, n), element)


def wave(V, k, u=None):
    """It depends on the position alone, so it can be made again on a space that was loaded."""
    u = u or fem.Function(V)
    u.interpolate(lambda x: np.array([np.sin(k * x[0] + i) + x[1] for i in range(V.value_size)]))
    return u


def is_wave(u, k):
    return np.allclose(u.x.array, wave(u.function_space, k).x.array, rtol=0, atol=1e-12)


def sweep(recorder, values, label="heat.py:41", V=None, steps=1):
    V = V or space()
    k, u = constant(V.mesh, 0), fem.Function(V)
    for i, k.value in enumerate(values):
        recorder.add(label, {"k": k}, {"u": wave(V, k.value.real, u)}, continues=i % steps > 0)


def recorded(path, values, **options):
    sweep(recorder := Recorder(path), values, **options)
    return rf.Dataset.load(*recorder.close())


def swept(path):
    return [float(inputs["k"][0]) for inputs in rf.Dataset.load(path).inputs]


def told(capfd):
    return MPI.COMM_WORLD.bcast(capfd.readouterr().err)


@pytest.mark.parallel
@pytest.mark.complex
def test_only_what_varied_is_kept_by_name(shared_tmp, comm):
    V = space()
    W = fem.functionspace(V.mesh, ("N1curl", 1))
    k, load, dt, late = (constant(V.mesh, value) for value in (0, [0, 0], 0, 7))
    source, fixed, u, flux = fem.Function(V), wave(V, 9), fem.Function(V), fem.Function(W)
    inputs = {"k": k, "dt": dt, "load": load, "fixed": fixed, "source": source, "late": late}
    recorder, steps = Recorder(shared_tmp / "runs.h5"), np.diff(np.linspace(0, 0.7, 7))
    assert len(set(steps)) > 1
    for i, dt.value in enumerate(steps):
        k.value, load.value, late.value = i + 1j * i * i if COMPLEX else i, [1, -i], 7 + (i == 5)
        wave(V, i // 2, source), wave(V, i + 1, u), wave(W, i, flux)
        # The unknown is among what a nonlinear form reads, but now it holds the answer.
        recorder.add("heat.py:41", inputs | {"u": u}, {"u": u, "flux": flux}, continues=False)
    assert recorder.close() == recorder.close() == [shared_tmp.resolve() / "runs.h5"]
    assert os.listdir(shared_tmp) == ["runs.h5"]

    data = rf.Dataset.load(shared_tmp / "runs.h5", comm=MPI.COMM_SELF)
    assert list(data.input_space) == ["k", *["k_imaginary"] * COMPLEX, "load", "source", "late"]
    assert len(data) == 6 and data.groups is None
    assert data.metadata["fixed"]["dt"] == [steps[0]]
    assert data.metadata["columns"]["inputs"]["load"] == ["load_0", "load_1"]
    for i, (given, found) in enumerate(data):
        assert [*given["k"], *given["load"], *given["late"]] == [i, 1, -i, 7 + (i == 5)]
        assert not COMPLEX or given["k_imaginary"] == i * i
        assert is_wave(given["source"], i // 2)
        assert is_wave(found["u"], i + 1) and is_wave(found["flux"], i)
        assert found["flux"].name == "flux"


@pytest.mark.parallel
def test_a_change_on_one_rank_counts(shared_tmp, comm):
    V, recorder = space(), Recorder(shared_tmp / "runs.h5")
    source, u = fem.Function(V), fem.Function(V)
    for i in range(3):
        source.x.array[0] = i * (comm.rank == comm.size - 1)
        recorder.add("a", {"source": source}, {"u": u}, continues=False)
    data = rf.Dataset.load(*recorder.close(), comm=MPI.COMM_SELF)
    assert [given["source"].x.array.sum() for given in data.inputs] == [0, 1, 2]


@pytest.mark.parallel
def test_a_rebuilt_problem_and_parts_of_a_mixed_function(shared_tmp):
    recorder = Recorder(shared_tmp / "runs.h5")
    elements = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    for i in range(3):
        old = fem.Function(space(basix.ufl.mixed_element(elements)))
        old.sub(1).interpolate(lambda x, i=i: np.sin(i * x[0]) + x[1])
        V = fem.functionspace(old.function_space.mesh, ("Lagrange", 1, (2,)))
        recorder.add("a", {"v": old.sub(0), "p": old.sub(1)}, {"u": wave(V, -i)}, continues=False)
    data = rf.Dataset.load(*recorder.close())
    assert list(data.input_space) == ["p"] and len(data) == 3
    assert all(is_wave(x["p"], i) and is_wave(y["u"], -i) for i, (x, y) in enumerate(data))


def test_steps_that_continue_are_one_group(tmp_path):
    data = recorded(tmp_path / "runs.h5", range(8), steps=3)
    assert data.groups.tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    data[2:].save(tmp_path / "part.h5")
    assert rf.Dataset.load(tmp_path / "part.h5").groups.tolist() == [0, 1, 1, 1, 2, 2]
    assert data[[7, 0]].groups.tolist() == [2, 0]
    copies = data.with_noise(0.1), copy.copy(data), copy.deepcopy(data)
    for other in (*copies, pickle.loads(pickle.dumps(data))):
        assert np.array_equal(other.groups, data.groups)


def fitted(data, **options):
    model = rf.Surrogate(data.input_space, data.output_space, local_correction=False)
    return model.fit(data, **options)


def test_a_fit_holds_whole_runs_out(tmp_path):
    values = (np.arange(5)[:, None] + np.linspace(0, 0.1, 6)).ravel()
    data = recorded(tmp_path / "runs.h5", values, steps=6)
    errors = [
        fitted(data, groups=groups).info["held_out_error"]["u"]
        for groups in (None, np.arange(30) // 6, np.arange(30))
    ]
    assert errors[0] == errors[1] > 10 * errors[2]


@pytest.mark.parametrize("steps", [30, 29])
def test_one_run_can_be_fitted(tmp_path, steps):
    data = recorded(tmp_path / "runs.h5", np.linspace(1, 2, 30), steps=steps)
    with pytest.warns(UserWarning, match=f"{steps} of the 30 samples are steps of one run"):
        u = fitted(data).predict({"k": 1.5})["u"]
    assert np.allclose(u.x.array, wave(u.function_space, 1.5).x.array, atol=1e-3)


@pytest.mark.parallel
def test_each_solver_that_varied_has_its_file(shared_tmp, capfd):
    recorder, V = Recorder(shared_tmp / "runs.h5"), space()
    solvers = {"heat.py:41": [1, 2], "once.py:5": [3], "still.py:7": [4, 4], "heat:41": [5, 6, 7]}
    for label, values in solvers.items():
        sweep(recorder, values, label, V)
    paths = recorder.close()
    assert [path.name for path in paths] == ["runs-heat-41.h5", "runs-heat-41-2.h5"]
    assert list(map(swept, paths)) == [[1, 2], [5, 6, 7]]
    said = told(capfd)
    assert "once.py:5 is not recorded: it was solved only once" in said
    assert "still.py:7 is not recorded: none of its inputs varied" in said


@pytest.mark.parallel
def test_ranks_that_solve_apart(shared_tmp, comm):
    recorder = Recorder(shared_tmp / "runs.h5")
    sweep(recorder, range(2 + comm.rank), V=space(comm=MPI.COMM_SELF))
    assert [len(swept(path)) for path in recorder.close()] == list(range(2, 2 + comm.size))


def test_earlier_files_are_kept(tmp_path, capfd, monkeypatch):
    for first in range(3):
        monkeypatch.chdir(tmp_path)
        recorder = Recorder("runs.h5")
        monkeypatch.chdir(tmp_path.parent)
        sweep(recorder, [first, 9])
        recorder.close()
    assert Recorder(tmp_path / "runs.h5").close() == []
    assert [swept(tmp_path / f"runs{n}.h5")[0] for n in (".1", ".2", "")] == [0, 1, 2]
    said = told(capfd)
    assert "The earlier runs.h5 is now runs.2.h5" in said and "from an earlier run" in said


@pytest.mark.parallel
def test_a_path_that_cannot_be_used_is_refused_at_once(shared_tmp):
    with pytest.raises(rf.InputError, match="it is a folder"):
        Recorder(shared_tmp)
    sweep(recorder := Recorder(shared_tmp / "runs.h5"), [1, 2])
    with pytest.raises(rf.InputError, match="Another program is recording"):
        Recorder(shared_tmp / "runs.h5")
    assert swept(*recorder.close()) == [1, 2]


@pytest.mark.parallel
def test_a_space_that_cannot_be_stored_is_refused_by_name(shared_tmp, capfd, comm):
    V, recorder = space(), Recorder(shared_tmp / "runs.h5")
    Q = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    k, strain, u = constant(V.mesh, 0), fem.Function(Q), fem.Function(V)
    with warnings.catch_warnings(action="error"):
        for k.value in range(5):
            strain.x.array[:] = k.value.real >= 3 and comm.rank == comm.size - 1
            recorder.add("input", {"k": k, "strain": strain}, {"u": u}, continues=False)
            recorder.add("output", {"k": k}, {"stress": strain}, continues=False)
            recorder.add("both", {"k": k}, {"u": u, "stress": strain}, continues=False)
    assert list(map(swept, recorder.close())) == [[0, 1, 2], [0, 1, 2, 3, 4]]
    said = told(capfd)
    assert said.count("input is not recorded after solve 3. 'strain' cannot be stored: Quad") == 1
    assert said.count("output is not recorded. 'stress' cannot be stored") == 1
    assert said.count("both is recorded in part. 'stress' cannot be stored") == 1


@pytest.mark.parallel
@pytest.mark.parametrize("change", ["moved", "another space", "others now: wall", "shape"])
def test_a_problem_that_becomes_another_keeps_its_first_solves(shared_tmp, capfd, change):
    V, recorder = space(), Recorder(shared_tmp / "runs.h5")
    sweep(recorder, [1, 2], "a", V)
    inputs = {"k": constant(V.mesh, [3, 3] if change == "shape" else 3)}
    inputs |= {"wall": inputs["k"]} if "wall" in change else {}
    V.mesh.geometry.x[:] *= 1 + (change == "moved")
    recorder.add("a", inputs, {"u": wave(space(n=5) if "space" in change else V, 3)}, False)
    sweep(recorder, [4], "a")
    data = rf.Dataset.load(*recorder.close())
    assert len(data) == 2 and is_wave(data.outputs[1]["u"], 2)
    assert change in told(capfd)


def test_damage_to_a_log_is_told(tmp_path, capfd):
    sweep(recorder := Recorder(tmp_path / "runs.h5"), range(5))
    (log,) = tmp_path.glob("*/*.log")
    content = bytearray(log.read_bytes())
    content[len(content) // 2] ^= 1
    log.write_bytes(content)
    assert swept(*recorder.close()) == [0, 1]
    assert told(capfd).count("is damaged") == 1


def test_solves_that_are_not_finite_are_left_out(tmp_path, capfd):
    V, recorder = space(), Recorder(tmp_path / "runs.h5")
    k, limit = constant(V.mesh, 0), constant(V.mesh, np.inf)
    for k.value in [1, np.nan, 3]:
        recorder.add("a", {"k": k, "limit": limit}, {"u": wave(V, 1)}, continues=False)
    assert swept(*recorder.close()) == [1, 3]
    assert "Left out 1 with values that are not finite" in told(capfd)


def test_a_failed_write_stops_only_the_recording(tmp_path, capfd):
    sweep(recorder := Recorder(tmp_path / "runs.h5"), [1, 2])
    folder = (tmp_path / "runs.h5.recording").rename(tmp_path / "away")
    sweep(recorder, [3])
    folder.rename(tmp_path / "runs.h5.recording")
    sweep(recorder, [4])
    assert swept(*recorder.close()) == [1, 2]
    assert "after solve 2. Cannot write" in told(capfd)


def test_memory_does_not_grow_with_the_solves(tmp_path):
    V, peaks = space(n=40), []
    k, u = constant(V.mesh, 0), fem.Function(V)
    for count in (2, 20, 150):
        tracemalloc.start()
        recorder = Recorder(tmp_path / f"{count}.h5")
        for k.value in range(count):
            u.x.array[:] = k.value
            recorder.add("a", {"k": k}, {"u": u}, continues=True)
        recorder.close()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 5 * u.x.array.nbytes


KILLED = """
import os, signal, sys
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh
from rrff_fenicsx.running.recording import Recorder

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
recorder, k, u = Recorder(sys.argv[1]), fem.Constant(V.mesh, 0.0), fem.Function(V)
for k.value in np.linspace(1, 2, 21):
    u.interpolate(lambda x: np.sin(k.value * x[0]) + x[1])
    recorder.add("heat.py:41", {"k": k}, {"temperature": u}, continues=False)
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_killed_run_keeps_what_it_had(tmp_path, launch):
    first, second = tmp_path / "first", tmp_path / "second"
    killed = launch(1, "-c", KILLED, first / "runs.h5", check=False)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    shutil.copytree(first, second)

    fit = ["fit", str(first / "runs.h5"), "-o", str(first / "model.h5"), "--no-local-correction"]
    assert CliRunner().invoke(app, fit, catch_exceptions=False).exit_code == 0
    assert sorted(os.listdir(first)) == ["model.h5", "runs.h5"]
    assert swept(first / "runs.h5") == np.linspace(1, 2, 21).tolist()
    u = rf.Surrogate.load(first / "model.h5").predict({"k": 1.33})["temperature"]
    assert np.allclose(u.x.array, wave(u.function_space, 1.33).x.array, atol=1e-3)

    (log,) = second.glob("*/*.log")
    os.truncate(log, log.stat().st_size - 20)  # As if the kill had come during a write.
    assert len(recorded(second / "runs.h5", [5, 6])) == 2
    assert swept(second / "runs.1.h5") == np.linspace(1, 2, 21)[:-1].tolist()
