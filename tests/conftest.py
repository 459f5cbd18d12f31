import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

# The workers and ranks fill the cores. Every BLAS reads this variable.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Containers often set this, and each of the many scripts and ranks would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
LONGEST_COMPILATION = 200  # Seconds.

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


def pytest_configure():
    """Workers, ranks and scripts share one cache of forms, so they must wait for each other."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    settings_folder = cache / "rrff-tests" / "dolfinx"
    os.environ["XDG_CONFIG_HOME"] = str(settings_folder.parent)
    if MPI.COMM_WORLD.rank == 0:
        settings_folder.mkdir(parents=True, exist_ok=True)
        draft = settings_folder / str(os.getpid())  # Another run may be reading the file.
        draft.write_text(json.dumps({"timeout": LONGEST_COMPILATION}))
        draft.replace(settings_folder / "dolfinx_jit_options.json")
        for source in (cache / "fenics").glob("*.c"):
            unfinished = not source.with_suffix(".c.cached").exists()
            if unfinished and source.stat().st_mtime < time.time() - LONGEST_COMPILATION:
                source.unlink(missing_ok=True)  # A killed run left it, and all would wait for it.
    MPI.COMM_WORLD.barrier()


def pytest_exception_interact(node, report):
    """With -x, end the job at once. A rank that failed alone would hang in a fixture's barrier."""
    if MPI.COMM_WORLD.size > 1 and node.config.getvalue("maxfail") == 1:
        where = f"{report.nodeid} failed on rank {MPI.COMM_WORLD.rank}"
        print(f"\n{report.longreprtext}\n{where}", file=sys.__stdout__, flush=True)
        time.sleep(1)  # For the launcher to pass that on.
        MPI.COMM_WORLD.Abort(1)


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
        "OMPI_MCA_btl": "^tcp",  # Without a network it warns on every rank.
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    vendor, version = MPI.get_vendor()
    if vendor == "MPICH" and version < (5,):  # It has no throttle, so waiting ranks would spin.
        oversubscribed["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"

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
