"""Run one program of benchmarks/programs/ in a new job, and read what it printed."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

FOLDER = Path(__file__).parents[1] / "programs"
PROGRAMS = sorted(file.stem for file in FOLDER.glob("*.py") if file.stem != "support")
RRFF_RUN = ("-m", "rrff_fenicsx", "run")


@dataclass
class Run:
    loop: dict[str, float]  # Seconds by each clock, "wall" and "processor".
    process: dict[str, float]  # The same with imports and set-up; processor time is per rank.
    results: dict[str, list]
    estimated_saving: float | None
    stderr: str

    @classmethod
    def mean(cls, runs: Sequence["Run"]) -> "Run":
        """The mean times and estimate, with the results and the report of the last run."""
        last, estimates = runs[-1], [run.estimated_saving for run in runs]
        loop = {clock: fmean(run.loop[clock] for run in runs) for clock in last.loop}
        process = {clock: fmean(run.process[clock] for run in runs) for clock in last.process}
        estimate = None if None in estimates else fmean(estimates)
        return cls(loop, process, last.results, estimate, last.stderr)

    def difference(self, plain: "Run") -> float:
        """The largest error in any result, relative to that result's largest plain value."""
        pairs = [(np.array(self.results[name]), np.array(v)) for name, v in plain.results.items()]
        return float(np.max([abs(own - true).max() / abs(true).max() for own, true in pairs]))


def launch(
    name: str, ranks: int, runner: Sequence[str] = (), options: str = "", small: bool = False
) -> Run:
    """``runner`` stands between ``python`` and the program; ``options`` are PETSc's."""
    command = [sys.executable, *runner, str(FOLDER / f"{name}.py"), *["small"] * small]
    if ranks > 1:
        mpirun = Path(sys.executable).with_name("mpirun")
        command = [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(ranks), *command]
    variables = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PETSC_OPTIONS": options}
    wall, processor = time.perf_counter(), _processor_time_of_children()
    job = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    wall, processor = time.perf_counter() - wall, _processor_time_of_children() - processor
    if job.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{job.stderr}")
    # PETSc may print a list of unused options after the program's last line.
    printed = json.loads(re.findall(r"^\{.*\}$", job.stdout, re.MULTILINE)[-1])
    results, process = printed.pop("results"), {"wall": wall, "processor": processor / ranks}
    return Run(printed, process, results, _estimated_saving(job.stderr), job.stderr)


def _estimated_saving(stderr: str) -> float | None:
    found = re.search(r"^rrff: (saved|lost) about (\S+) s in all", stderr, re.MULTILINE)
    return found and float(found[2]) * (1 if found[1] == "saved" else -1)


def _processor_time_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
