"""Notices the ``mpirun`` of another MPI, which starts separate jobs that overwrite each other."""

import os
import sys
from pathlib import Path

_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def launcher_mismatch(world_size: int) -> str | None:
    for name in _SIZE_VARIABLES:
        started = os.environ.get(name, "")
        if world_size == 1 and started.isdigit() and int(started) > 1:
            own = Path(sys.executable).with_name("mpirun")
            return (
                f"The launcher started {started} processes ({name}), but each is alone: it belongs "
                f"to another MPI than mpi4py. Use {own if own.exists() else 'the matching mpirun'}."
            )
    return None
