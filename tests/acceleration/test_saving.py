import json
import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import live_problems as live
import rrff_fenicsx as rf
from live_problems import sweep
from prices import use_prices

pytestmark = pytest.mark.parallel
FIXTURES = Path(__file__).parents[1] / "io" / "formats"


def learn_and_save(monkeypatch, make, path, comm, count=45):
    case, twin = make(comm), make(comm)
    use_prices(monkeypatch)
    fast = rf.Accelerator(case.problem, 1e-3)
    sweep(fast, case, twin, count)
    fast.save(path)


def assert_goes_on(monkeypatch, make, path, comm):
    case, twin = make(comm), make(comm)
    use_prices(monkeypatch)
    for each in (case, twin):
        each.set(np.array([0.1, 0.2, 0.3]))
    fast = rf.Accelerator.load(path, case.problem)
    assert (fast.tolerance, fast.info["solves"]) == (1e-3, 45)
    assert not any(u.x.array.any() for u in live.functions(case.problem))
    assert live.solve_and_compare(fast, twin.problem)[1] < 1e-3  # Its inputs were left alone.
    stages, errors = sweep(fast, case, twin, 10, seed=1)
    assert stages.count("exact") <= 3
    assert errors.max() < 2e-3


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(live.blocks, marks=pytest.mark.complex),
        pytest.param(live.diffusion, marks=pytest.mark.complex),
        live.moving,
        live.edges,
        live.blocked_cavity,
    ],
)
def test_it_goes_on_with_other_ranks(monkeypatch, comm, shared_tmp, make):
    first, second = shared_tmp / "serial.h5", shared_tmp / "parallel.h5"
    if comm.rank == 0:
        learn_and_save(monkeypatch, make, first, MPI.COMM_SELF)
    comm.barrier()
    assert_goes_on(monkeypatch, make, first, comm)
    rf.Accelerator.load(first, make(comm).problem).save(second)
    with h5py.File(first) as one, h5py.File(second) as other:
        assert np.allclose(one["modes/0"], other["modes/0"], rtol=0, atol=1e-13)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["blocks", "diffusion"])
def test_files_of_every_format_version(monkeypatch, comm, name, version):
    path = FIXTURES / f"accelerator-{name}-{version}.h5"
    assert_goes_on(monkeypatch, getattr(live, name), path, comm)


def test_after_another_compiler_the_stored_solutions_tell_the_problem(
    monkeypatch, comm, shared_tmp
):
    path = shared_tmp / "old.h5"
    if comm.rank == 0:
        shutil.copy(FIXTURES / "accelerator-diffusion-2.h5", path)
        with h5py.File(path, "r+") as file:
            identity = json.loads(file.attrs["problem"])
            file.attrs["problem"] = json.dumps(identity | {"forms": ["other", "signatures"]})
    comm.barrier()
    assert_goes_on(monkeypatch, live.diffusion, path, comm)
    with pytest.raises(rf.InputError, match=r"another problem.*forms"):
        rf.Accelerator.load(path, live.diffusion(stiffness=1.1).problem)


def test_a_time_loop_goes_on_with_the_factors_of_its_last_step(monkeypatch, shared_tmp):
    use_prices(monkeypatch)
    first, second = live.warming(), live.warming()
    fast = rf.Accelerator(first.problem)
    for time in np.linspace(0, 0.1, 8):
        first.set(time)
        fast.solve()
    fast.save(shared_tmp / "loop.h5")
    second.problem.u.x.array[:] = first.problem.u.x.array
    loaded = rf.Accelerator.load(shared_tmp / "loop.h5", second.problem)
    first.set(0.11), second.set(0.11)
    assert live.solve_and_compare(loaded, first.problem)[1] < 1e-6
    assert loaded.info["methods"] == {"iteration": 1}


def test_other_problems_and_other_files_are_refused(monkeypatch, comm, shared_tmp):
    path = shared_tmp / "fast.h5"
    learn_and_save(monkeypatch, live.blocks, path, comm, count=4)
    stretched = live.blocks()
    stretched.problem.u.function_space.mesh.geometry.x[:] *= 2
    others = {
        "numbers of unknowns": live.blocks(n=9),
        "forms": live.diffusion(n=10),
        "Dirichlet conditions": live.blocks(side=1),
        "another shape": stretched,
    }
    for reason, other in others.items():
        with pytest.raises(rf.InputError, match=f"belongs to another problem.*{reason}"):
            rf.Accelerator.load(path, other.problem)
    with pytest.raises(rf.InputError, match="holds a model"):
        rf.Accelerator.load(FIXTURES / "model-kernel-1.h5", stretched.problem)
    with pytest.raises(rf.InputError, match="holds an accelerator"):
        rf.Surrogate.load(path)
    assert rf.Accelerator.load(path, live.blocks().problem, None).tolerance is None
    comm.barrier()
    if comm.rank == 0:
        with h5py.File(path, "r+") as file:
            del file["inputs/1"]
    comm.barrier()
    with pytest.raises(rf.InputError, match="incomplete or damaged"):
        rf.Accelerator.load(path, live.blocks().problem)


def test_one_that_has_learned_nothing_is_saved_too(shared_tmp):
    case = live.diffusion()
    rf.Accelerator(case.problem).save(shared_tmp / "new.h5")
    case.set(np.zeros(3))
    assert rf.Accelerator.load(shared_tmp / "new.h5", case.problem).solve().converged
