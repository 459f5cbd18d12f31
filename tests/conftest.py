import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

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
