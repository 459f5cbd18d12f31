"""What the launcher tells about the other processes. Nothing here communicates."""

import os
import re
import sys
from pathlib import Path

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_LOCAL_SIZE_VARIABLES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
)
# A lone process in an interactive job has these too.
_SLURM_LOCAL_SIZE_VARIABLES = ("SLURM_STEP_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE")


def launcher_mismatch(world_size: int) -> str | None:
    """Notices the ``mpirun`` of another MPI, whose separate jobs would overwrite each other."""
    for name in _SIZE_VARIABLES:
        if world_size == 1 and (started := _count(name)) > 1:
            own = Path(sys.executable).with_name("mpirun")
            return (
                f"The launcher started {started} processes ({name}), but each is alone: it belongs "
                f"to another MPI than mpi4py. Use {own if own.exists() else 'the matching mpirun'}."
            )
    return None


def slurm_doubt(world_size: int) -> str | None:
    """Notices tasks of ``srun`` that are not one MPI job, which a task farm may well intend."""
    if world_size == 1 and _count("SLURM_PROCID") == 1:
        return (
            "srun started several tasks, and each is alone. If they are meant to work together, "
            "pass the --mpi option that suits your MPI (see `srun --mpi=list`)."
        )
    return None


def ranks_on_this_node() -> int:
    """How many ranks the launcher started here, whichever communicators they use."""
    if count := next(filter(None, map(_count, _LOCAL_SIZE_VARIABLES)), 0):
        return count
    count = next(filter(None, map(_count, _SLURM_LOCAL_SIZE_VARIABLES)), 1)
    return min(count, _world_size())


def _world_size() -> int:
    mpi = sys.modules.get("mpi4py.MPI")  # The array models never start MPI.
    running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi.COMM_WORLD.size if mpi and running else 1


def _count(name: str) -> int:
    """The variable's leading number, as in Slurm's ``4(x2),3``, or 0."""
    match = re.match(r"\d+", os.environ.get(name, ""))
    return int(match[0]) if match else 0
