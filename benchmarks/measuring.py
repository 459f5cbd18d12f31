"""Clocks, memory gauges, data and MPI launches that the benchmarks share."""

import importlib
import json
import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import psutil

import rrff_fenicsx as rf
from rrff_fenicsx.reproduction.cases import CASES
from rrff_fenicsx.reproduction.data import cached_dataset, split

CACHE = Path("results/cache")
warnings.simplefilter("ignore", rf.ExtrapolationWarning)


def timed(work: Callable[[], Any], repeats: int = 3, budget: float = 10) -> tuple[float, Any]:
    """The median seconds and the last result. Work that takes over ``budget`` runs once."""
    times: list[float] = []
    while len(times) < repeats and not (times and times[0] > budget):
        MPI.COMM_WORLD.barrier()
        began = time.perf_counter()
        result = work()
        times.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    return float(np.median(times)), result


@contextmanager
def peak_memory() -> Iterator[dict[str, float]]:
    """Fills in the largest rank's resident gigabytes, ``before`` the block and at its ``peak``."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            seen.append(process.memory_info().rss)

    watcher, result = threading.Thread(target=watch, daemon=True), {}
    watcher.start()
    yield result
    done.set()
    watcher.join()
    for key, value in (("before", seen[0]), ("peak", max(seen))):
        result[key] = MPI.COMM_WORLD.allreduce(value, MPI.MAX) / 1e9


def paper_data(name: str, noise: float | None = None) -> tuple[rf.Dataset, rf.Dataset]:
    """Training and test data as ``rrff reproduce`` makes and caches them."""
    case = CASES[name]
    dataset = rf.Dataset.load(cached_dataset(name, case, CACHE, MPI.COMM_WORLD))
    return split(dataset, case, 0, case.noise if noise is None else noise)


def launch(ranks: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module's function in a new job of ranks with one thread each."""
    mpirun = Path(sys.executable).with_name("mpirun")
    call = json.dumps([function.__module__, function.__name__, arguments])
    python = [sys.executable, "-m", "mpi4py", "-m", __name__, call]
    job = subprocess.run(
        [mpirun if mpirun.exists() else "mpirun", "-n", str(ranks), *python],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    if job.returncode:
        raise RuntimeError(job.stderr)
    return json.loads(job.stdout.splitlines()[-1])


if __name__ == "__main__":
    module, name, arguments = json.loads(sys.argv[1])
    answer = getattr(importlib.import_module(module), name)(*arguments)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
