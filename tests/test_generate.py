import signal
import time
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import rrff_fenicsx as rf
from maps import Wave, distance, wave
from rrff_fenicsx.solvers import Darcy, Hyperelasticity


def tables(path):
    with h5py.File(path) as file:
        return np.hstack([file["inputs"][:], file["outputs"][:]])


@pytest.mark.parallel
def test_a_dataset_does_not_depend_on_the_ranks(comm, shared_tmp):
    problem = Darcy(size_factor=4, degree=2, permeability="log-normal")
    rf.generate(problem, 7, 3).with_noise(0.1).save(shared_tmp / "memory.h5")
    for name, ranks in (("file", 1), ("group", comm.size)):
        data = rf.generate(problem, 7, 3, path=shared_tmp / f"{name}.h5", ranks_per_sample=ranks)
        data.with_noise(0.1).save(shared_tmp / f"{name}.h5")
    u = problem.sample(np.random.default_rng([3, 5]))
    assert distance(data.outputs[5], problem.solve(u)) < 1e-10
    alone = shared_tmp / f"alone{comm.rank}.h5"
    rf.generate(problem.on(MPI.COMM_SELF), 9, 3)[:7].with_noise(0.1).save(alone)
    for name in ("memory", "file", "group"):
        np.testing.assert_allclose(tables(shared_tmp / f"{name}.h5"), tables(alone), atol=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("to_file", [False, True])
def test_ranks_share_the_samples_of_a_problem_that_each_built(comm, shared_tmp, to_file):
    problem = Wave(MPI.COMM_SELF)
    data = rf.generate(problem, 12, comm=comm, path=shared_tmp / "data.h5" if to_file else None)
    assert comm.allreduce(problem.solves) == len(data) == 12
    assert 0 < problem.solves <= 12 / comm.size + 1
    assert all(distance(v, wave(problem.output_space, *u)) < 1e-14 for u, v in data)


@pytest.mark.parallel
@pytest.mark.parametrize("to_file", [False, True])
def test_samples_that_miss_a_round_are_dealt_again(comm, shared_tmp, monkeypatch, to_file):
    monkeypatch.setattr("rrff_fenicsx.generation.run._ROUND_SECONDS", 0.1)

    def stalls(a):
        if comm.rank == 0 and problem.solves in (2, 3, 4):
            time.sleep(0.15)
        return False

    problem = Wave(MPI.COMM_SELF, stalls)
    data = rf.generate(problem, 30, comm=comm, path=shared_tmp / "data.h5" if to_file else None)
    assert comm.allreduce(problem.solves) == 30
    assert data.metadata["failed"] == []
    drawn = [problem.sample(np.random.default_rng([0, i])) for i in range(30)]
    np.testing.assert_array_equal(list(data.inputs), drawn)
    assert all(distance(v, wave(problem.output_space, *u)) < 1e-14 for u, v in data)


@pytest.mark.parallel
@pytest.mark.parametrize("to_file", [False, True])
def test_failed_samples_are_reported_and_left_out(comm, shared_tmp, to_file):
    class Overflowing(Wave):
        def solve(self, numbers):
            result = super().solve(numbers)
            if numbers[0] < 0.7 and comm.rank == 0:
                result.x.array[0] = np.nan
            return result

    drawn = [Wave.sample(None, np.random.default_rng([0, i]))[0] for i in range(12)]
    path = shared_tmp / "data.h5" if to_file else None
    with pytest.warns(UserWarning, match="failed on"):
        data = rf.generate(Overflowing(fails=lambda a: a > 1.1), 12, path=path)
    assert data.metadata["failed"] == [i for i, a in enumerate(drawn) if not 0.7 <= a <= 1.1]
    assert [u[0] for u in data.inputs] == [a for a in drawn if 0.7 <= a <= 1.1]
    assert [u[0] for u in data[:2].failed_inputs] == [a for a in drawn if not 0.7 <= a <= 1.1]
    hopeless = Wave(fails=lambda a: True)
    with pytest.raises(rf.ConvergenceError, match=r"all \d+ samples tried. diverged"):
        rf.generate(hopeless, 1000, path=path)
    assert hopeless.solves < 100


@pytest.mark.parallel
def test_petsc_s_newton_error_leaves_every_such_sample_out():
    class Impatient(Hyperelasticity):
        calls = 0

        def solve(self, u):
            self.calls += 1
            if self.calls not in (2, 3):
                return super().solve(u)
            problem = self.variational_problem(u)
            tolerances = problem.solver.getTolerances()
            problem.solver.setErrorIfNotConverged(True)
            problem.solver.setTolerances(max_it=1)
            try:
                return problem.solve()
            finally:
                problem.solver.setErrorIfNotConverged(False)
                problem.solver.setTolerances(*tolerances)

    problem = Impatient(size_factor=4)
    with pytest.warns(UserWarning, match="left out: 1, 2. PETSc.*not converged"):
        data = rf.generate(problem, 4, ranks_per_sample=problem.comm.size)
    assert len(data) == 2
    assert all(distance(v, problem.solve(u)) < 1e-6 for u, v in data)


@pytest.mark.parallel
def test_petsc_s_krylov_error_stops_the_run():
    """PETSc would let later solves run out of iterations in silence."""

    class Diverging(Darcy):
        def solve(self, u):
            problem = self.variational_problem(u)
            problem.solver.setErrorIfNotConverged(True)
            problem.solver.setTolerances(divtol=1.0001)
            return problem.solve()

    problem = Diverging(size_factor=4, petsc_options={"ksp_type": "richardson", "pc_type": "none"})
    with pytest.raises(rf.InputError, match=r"DIVERGED_DTOL.*ksp_error_if_not_converged"):
        rf.generate(problem, 4, ranks_per_sample=problem.comm.size)


@pytest.mark.parallel
def test_an_error_on_one_rank_stops_all_and_the_run_resumes(comm, shared_tmp):
    def breaks(a):
        if comm.rank == comm.size - 1 and broken.solves > 3:
            raise KeyError("the user's bug")

    broken, path = Wave(MPI.COMM_SELF, breaks), shared_tmp / "data.h5"
    with pytest.raises(KeyError, match="bug"):
        rf.generate(broken, 30, path=path, comm=comm)
    with pytest.raises(rf.InputError, match="another problem or seed"):
        rf.generate(Wave(), 30, seed=1, path=path)
    changed = Wave()
    changed.solve = lambda numbers: wave(changed.output_space, 0, 0)
    with pytest.raises(rf.InputError, match="another problem or seed"):
        rf.generate(changed, 30, path=path)
    assert len(rf.generate(Wave(), 30, path=path)) == 30


@pytest.mark.parametrize(("function", "call"), [("publish", 3), ("assemble", 1), ("remove", 1)])
def test_a_killed_run_resumes_to_the_same_dataset(launch, tmp_path, function, call):
    path = tmp_path / "data.h5"
    rf.generate(Wave(), 20, path=path)
    expected, calls = tables(path), f"calls = iter(range({call}, 0, -1))"
    script = f"""
import os, sys, rrff_fenicsx as rf, maps
problem, generate = maps.Wave(), rf.generate
{calls}
def watch(frame, event, _):
    ours = event == "call" and "rrff_fenicsx" in frame.f_code.co_filename
    if ours and frame.f_code.co_name == "{function}" and next(calls) == 1:
        os.kill(os.getpid(), 9)
sys.setprofile(watch)
generate(problem, 20, path=sys.argv[1])
"""
    killed = launch(1, "-c", script, path, check=False, cwd=Path(__file__).parent)
    assert killed.returncode == -signal.SIGKILL
    np.testing.assert_array_equal(tables(path), expected)
    problem = Wave()
    rf.generate(problem, 20, path=path)
    assert problem.solves <= (20 if function == "publish" else 1)
    np.testing.assert_array_equal(tables(path), expected)
    assert not path.with_name("data.h5.partial").exists()


def test_groups_of_ranks_share_the_samples(launch, tmp_path):
    options = ["generate", "darcy", "--size-factor", "5", "-n", "5", "--ranks-per-sample", "2"]
    launch(4, "-m", "rrff_fenicsx", *options, "-o", tmp_path / "groups.h5")
    rf.generate(Darcy(size_factor=5), 5, path=tmp_path / "alone.h5")
    np.testing.assert_allclose(
        tables(tmp_path / "groups.h5"), tables(tmp_path / "alone.h5"), atol=1e-12
    )


@pytest.mark.parametrize("harm", [Path.unlink, lambda file: file.write_bytes(b"PK")])
def test_a_lost_batch_is_an_error_and_is_solved_again(tmp_path, harm):
    def loses_a_batch(a):
        if losing.solves == 8:
            harm(tmp_path / "data.h5.partial" / "000000000.npz")

    losing, path = Wave(fails=loses_a_batch), tmp_path / "data.h5"
    with pytest.raises(rf.InputError, match="1 finished samples, first sample 0, are missing"):
        rf.generate(losing, 8, path=path)
    assert not path.exists()
    problem = Wave()
    data = rf.generate(problem, 8, path=path)
    assert problem.solves == 2
    assert all(distance(v, wave(problem.output_space, *u)) < 1e-14 for u, v in data)


@pytest.mark.parallel
def test_ranks_in_separate_folders_are_refused_before_any_solve(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr("rrff_fenicsx.io.storage.journal._SECONDS_TO_APPEAR", 0.1)
    (folder := shared_tmp / str(comm.rank)).mkdir()
    monkeypatch.chdir(folder)
    problem = Wave(MPI.COMM_SELF)
    if comm.size == 1:
        assert len(rf.generate(problem, 3, path="data.h5", comm=comm)) == 3
        return
    with pytest.raises(rf.InputError, match="Ranks 0 and 1 do not see the same file"):
        rf.generate(problem, 3, path="data.h5", comm=comm)
    assert problem.solves == 0 and not any(folder.iterdir())


@pytest.mark.parallel
def test_samples_solved_to_a_tolerance(shared_tmp):
    problem = Darcy(size_factor=4, permeability="log-normal", log_std=0.2, smoothness=6)
    data = rf.generate(problem, 40, path=shared_tmp / "data.h5", tolerance=1e-2)
    assert data.metadata["tolerance"] == 1e-2
    assert max(distance(v, problem.solve(u)) for u, v in data) < 3e-2
    with pytest.raises(rf.InputError, match="tolerance needs a problem whose variational_problem"):
        rf.generate(Wave(), 2, tolerance=1e-2)


def test_a_problem_with_its_own_accelerator_resumes_within_its_tolerance(tmp_path):
    def stopped(a):
        if first.solves > 3:
            raise KeyboardInterrupt

    first, second, path = Wave(fails=stopped), Wave(), tmp_path / "data.h5"
    with pytest.raises(KeyboardInterrupt):
        rf.generate(first, 8, path=path)
    second.solve = lambda numbers: wave(second.output_space, *numbers, sizes=1.002)
    with pytest.raises(rf.InputError, match="another problem"):
        rf.generate(second, 8, path=path)
    darcy = Darcy(size_factor=5)
    live = darcy.variational_problem(darcy.sample(np.random.default_rng(0)))
    second.fast = rf.Accelerator(live, 1e-3)
    assert len(rf.generate(second, 8, path=path)) == 8
