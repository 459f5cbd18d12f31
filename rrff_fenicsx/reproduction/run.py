"""Runs the benchmarks. Ranks share the fits out, and each result is kept as soon as it exists."""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from rrff_fenicsx import __version__
from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.atomic import require_writable, write_text
from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.reproduction import methods
from rrff_fenicsx.reproduction.cases import CASES, METHODS, NUS, Case
from rrff_fenicsx.reproduction.data import cached_dataset, split
from rrff_fenicsx.reproduction.figures import draw_case

DEFAULTS = ("Defaults", "Defaults, no noise")
_CURVE = "alpha curve"


class Job(NamedTuple):
    method: str
    nu: float | None
    trial: int


def reproduce(
    names: Sequence[str], folder: Path, *, trials: int, quick: bool, comm: MPI.Comm
) -> dict[str, Any]:
    """Write ``results.json`` and a figure a problem into ``folder``, and return the results."""
    if unknown := [name for name in names if name not in CASES]:
        raise InputError(f"There is no problem {unknown[0]!r}. Choose from {', '.join(CASES)}.")
    require_writable(folder / "results.json", comm)
    results: dict[str, Any] = {}
    for name in names or CASES:
        case = CASES[name].quick() if quick else CASES[name]
        runner = Runner(name, case, folder, comm)
        jobs = runner.jobs(trials)
        results[name] = runner.summary(
            dict(zip(jobs, share_out(comm, runner, jobs, threads=False), strict=True))
        )
        on_root(comm, lambda: write_text(folder / "results.json", json.dumps(results, indent=1)))
    return results


class Runner:
    """One problem. Building it and ``summary`` are collective; a job runs on one rank."""

    def __init__(self, name: str, case: Case, folder: Path, comm: MPI.Comm) -> None:
        self._name, self._case, self._folder, self._comm = name, case, folder, comm
        path = cached_dataset(name, case, folder / "cache", comm)
        self._results = folder / "cache" / f"{path.stem}-fits-{__version__}"
        self._dataset = Dataset.load(path, comm=MPI.COMM_SELF)
        self._split = functools.lru_cache(1)(functools.partial(split, self._dataset, case))

    def jobs(self, trials: int) -> list[Job]:
        names = [*METHODS, "Kernel"][: len(self._case.published)]
        each: list[Any] = [(method, nu) for nu in NUS for method in names] + [
            (d, None) for d in DEFAULTS
        ]
        curves = [Job(_CURVE, nu, 0) for nu in NUS]
        return curves + [Job(method, nu, trial) for trial in range(trials) for method, nu in each]

    def __call__(self, job: Job) -> Any:
        file = self._results / f"{job.method}-{job.nu}-{job.trial}.json".replace(" ", "_")
        if not file.exists():
            write_text(file, json.dumps(self._compute(job)))
        return json.loads(file.read_text())

    def summary(self, outcomes: dict[Job, Any]) -> dict[str, Any]:
        case, cells = self._case, []
        published = dict(zip([*METHODS, "Kernel"], case.published, strict=False))
        for method, nu in dict.fromkeys(job[:2] for job in outcomes if job.method != _CURVE):
            runs = [methods.Outcome(*o) for job, o in outcomes.items() if job[:2] == (method, nu)]
            cells.append(
                {
                    "method": method,
                    "nu": None if nu is None else str(nu),
                    "error_percent": float(np.mean([run.error for run in runs])),
                    "trial_errors_percent": [run.error for run in runs],
                    "published_percent": None if nu is None else published[method][NUS.index(nu)],
                    "fit_cpu_seconds": float(np.mean([run.seconds for run in runs])),
                }
            )
        curves = {str(nu): outcomes[Job(_CURVE, nu, 0)] for nu in NUS}
        shown = [Job("RRFF", NUS[0], 0), Job("RRFF-FEM", NUS[0], 0), Job(DEFAULTS[0], None, 0)]
        examples = {job.method: np.array(outcomes[job][2]) for job in shown}
        on_root(self._comm, lambda: self._draw(examples, curves))
        sizes = {key: getattr(case, key) for key in ("train", "test", "n_features", "noise")}
        return sizes | {"cells": cells, "alphas": methods.ALPHAS.tolist(), "alpha_curves": curves}

    def _draw(self, examples: dict[str, np.ndarray], curves: dict[str, list[float]]) -> None:
        first = self._dataset[-self._case.test :][:1].with_noise(self._case.noise, 1, outputs=False)
        u, v = first[0]
        draw_case(self._folder / f"{self._name}.png", u, v, examples, methods.ALPHAS, curves)

    def _compute(self, job: Job) -> Any:
        data = self._split(job.trial, 0 if job.method == DEFAULTS[1] else self._case.noise)
        if job.nu is None:
            return methods.defaults(*data)
        if job.method == _CURVE:
            return methods.alpha_curve(job.nu, self._case, *data)
        return methods.published_method(job.method, job.nu, self._case, *data, job.trial)
