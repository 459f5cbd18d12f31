from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import live_problems as live
import rrff_fenicsx as rf
from live_problems import count_time_in_assemblies, sweep

pytestmark = pytest.mark.parallel
FIXTURES = Path(__file__).parents[1] / "io" / "formats"


def learn_and_save(monkeypatch, make, path, comm, count=45):
    case, twin = make(comm), make(comm)
    count_time_in_assemblies(monkeypatch, case.problem)
    fast = rf.Accelerator(case.problem, 1e-3)
    sweep(fast, case, twin, count)
    fast.save(path)


def assert_goes_on(monkeypatch, make, path, comm):
    case, twin = make(comm), make(comm)
    count_time_in_assemblies(monkeypatch, case.problem)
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


@pytest.mark.parametrize("name", ["blocks", "diffusion"])
def test_files_of_format_version_2(monkeypatch, comm, name):
    assert_goes_on(monkeypatch, getattr(live, name), FIXTURES / f"accelerator-{name}-2.h5", comm)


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
