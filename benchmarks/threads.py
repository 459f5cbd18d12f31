"""Whether more cores are ever slower than one, on the BLAS that is installed. Needs no DOLFINx."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

import rrff_fenicsx as rf
from rrff_fenicsx.parallel.threads import THREAD_VARIABLES

# Samples, parameters and ranks. The matrices of 600 samples are large enough for threads.
JOBS = ((200, 5, 1), (600, 1, 1), (200, 5, 2))


def run() -> Iterator[dict[str, Any]]:
    """A fit with no thread variable, against the same fit with ``OMP_NUM_THREADS=1``."""
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    for n_samples, n_parameters, ranks in JOBS:
        one, free = (
            _slowest_rank(ranks, n_samples, n_parameters, setting)
            for setting in ({"OMP_NUM_THREADS": "1"}, {})
        )
        yield {
            "blas": f"{blas['internal_api']}/{blas['threading_layer']}",
            "samples": n_samples,
            "ranks": ranks,
            "one_thread_s": one,
            "default_s": free,
            "speed_up": one / free,
        }


def _slowest_rank(ranks: int, n_samples: int, n_parameters: int, setting: dict[str, str]) -> float:
    mpirun = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or "mpirun"
    prefix = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    unset = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    fit = [sys.executable, "-m", __name__, str(n_samples), str(n_parameters)]
    printed = subprocess.check_output([*prefix, *fit], env=unset | setting, text=True)
    return max(map(float, printed.split()))


def _seconds_to_fit(n_samples: int, n_parameters: int) -> float:
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 250)
    parameters = rng.uniform(-1, 1, (n_samples, n_parameters))
    source = parameters @ np.cos(np.outer(np.arange(1, n_parameters + 1), np.pi * x))
    model, began = rf.AutoRRFF(), time.perf_counter()
    model.fit(parameters, np.tanh(source + x))
    return time.perf_counter() - began


if __name__ == "__main__":
    sys.stdout.write(f"{_seconds_to_fit(*map(int, sys.argv[1:]))}\n")
