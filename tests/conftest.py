import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

# Workers that compile one form at once would race in the JIT cache.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    _cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    os.environ["XDG_CACHE_HOME"] = str(_cache / f"rrff-tests-{worker}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Derandomised, so that every rank and every run draws the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=MPI.COMM_WORLD.size > 1)
def collect_garbage_together():
    """The destructors of DOLFINx's problems are collective, so no rank may reach one alone."""
    gc.disable()
    yield
    gc.collect(0)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_tmp(comm):
    """One temporary folder for all ranks."""
    folder = comm.bcast(tempfile.mkdtemp(prefix="rrff-test-") if comm.rank == 0 else None)
    yield Path(folder)
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("RRFF_REFERENCE_DATA")
    if not folder:
        pytest.skip("RRFF_REFERENCE_DATA does not name the folder of public reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def launch():
    """Runs Python with these arguments on some ranks. A hang fails the test."""
    mpirun = Path(sys.executable).with_name("mpirun")
    mpirun = str(mpirun) if mpirun.exists() else "mpirun"
    oversubscribed = {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # Waiting ranks give up their core.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }

    def run(ranks, *arguments, timeout=180, check=True, cwd=None, env=None):
        prefix = [mpirun, "-n", str(ranks)] if ranks > 1 else []
        with subprocess.Popen(
            [*prefix, sys.executable, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            cwd=cwd,
            env=os.environ | oversubscribed | (env or {}),
        ) as process:
            try:
                out, err = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.terminate()  # mpirun passes this on to its ranks.
                pytest.fail(f"No end after {timeout} s:\n{process.communicate(timeout=30)}")
        assert not check or process.returncode == 0, out[-6000:] + err[-3000:]
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)

    return run
