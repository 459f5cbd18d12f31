"""Makes a dataset by sharing a problem's samples among ranks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import ConvergenceError, InputError, counted
from rrff_fenicsx.fem.compat import patient_compilation
from rrff_fenicsx.fem.model.sides import check_sides
from rrff_fenicsx.fem.spaces.parts import side_comm
from rrff_fenicsx.generation.problem import Problem, Worker
from rrff_fenicsx.generation.progress import progress_bar
from rrff_fenicsx.generation.run import Run
from rrff_fenicsx.generation.sides import Sides, at, placements_like
from rrff_fenicsx.generation.stores import InMemory, OnDisk
from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.io.storage.journal import require_shared_folder
from rrff_fenicsx.parallel.collective import require_same, shared_errors
from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank
from rrff_fenicsx.regression.arrays.checks import require_number


def generate(
    problem: Problem,
    n_samples: int,
    seed: int = 0,
    *,
    path: PathLike | None = None,
    ranks_per_sample: int | None = None,
    comm: MPI.Comm | None = None,
    progress: bool = True,
    tolerance: float | None = None,
) -> Dataset:
    """Draw and solve samples. Sample ``i`` depends on ``(seed, i)`` alone. Collective.

    A sample whose solve is not finite, or raises ``ConvergenceError`` or PETSc's error for
    divergence, is left out, with a warning, and listed in ``dataset.metadata["failed"]``. Its
    input is kept in ``dataset.failed_inputs``. If the first 20 all fail, the run stops.

    Args:
        problem: Any object with ``input_space``, ``output_space``, ``sample(rng)`` and
            ``solve(input)``. If it has ``on(comm)``, ranks solve different samples at once.
        n_samples: How many to draw.
        seed: A non-negative integer.
        path: Write the dataset to this file, not to memory. An interrupted run resumes when it is
            started again, on any number of ranks.
        ranks_per_sample: Solve each sample on a group of this many ranks; by default one.
        comm: For a problem that each rank has built on ``COMM_SELF`` or on its group: all the
            ranks that share the samples. Each group gets the whole dataset.
        progress: Whether to show a progress bar.
        tolerance: Solve with an ``Accelerator`` of this tolerance, which needs the problem's
            ``variational_problem``. Outputs then depend on the other samples, within it.

    Returns:
        The dataset, on the problem's spaces.
    """
    for name in ("input_space", "output_space", "sample", "solve"):
        if isinstance(problem, type) or not hasattr(problem, name):
            raise InputError(f"A problem is an object with {name}, which {problem!r} is not.")
    spaces, varying = (
        (problem.input_space, problem.output_space),
        getattr(problem, "varying_mesh", False),
    )
    check_sides(*spaces, getattr(problem, "times", None) if varying else None, varying)
    # A problem without a mesh is on its own comm, or else each rank has one to itself.
    own = side_comm(*spaces, default=getattr(problem, "comm", MPI.COMM_SELF))
    if comm is None:
        comm = side_comm(*spaces, default=getattr(problem, "comm", None))
    require_same(
        comm,
        (n_samples, seed, ranks_per_sample, tolerance),
        "n_samples, seed, ranks_per_sample or tolerance",
    )
    require_number("n_samples", n_samples, whole=True)
    require_number("seed", seed, whole=True, zero=True)
    metadata = {
        "problem": getattr(problem, "settings", type(problem).__qualname__),
        "seed": int(seed),
    }
    if tolerance is not None:
        require_number("tolerance", tolerance)
        metadata["tolerance"] = float(tolerance)
    if path is not None:
        require_shared_folder(Path(path), comm)
    sides = Sides(problem, own)
    with (
        patient_compilation(),
        _worker(problem, sides, ranks_per_sample, seed, tolerance) as worker,
        blas_threads(cores_per_rank(comm)),
    ):
        run = Run(sides, worker, n_samples, comm)
        store = InMemory(run) if path is None else OnDisk(run, Path(path), metadata)
        with progress_bar("Solving", n_samples, progress and comm.rank == 0) as show:
            run.solve(store.add, show)
        if not run.solved:
            store.discard()
            raise ConvergenceError(
                f"The solver failed on all {len(run.failed)} samples tried. {run.first_failure()}"
            )
        dataset = store.finish(metadata | {"failed": sorted(run.failed)})
    if run.failed:
        listed = ", ".join(map(str, sorted(run.failed)[:10])) + ", ..." * (len(run.failed) > 10)
        warnings.warn(
            f"The solver failed on {len(run.failed)} of {n_samples} samples, which are left out: "
            f"{listed}. {run.first_failure()}",
            stacklevel=2,
        )
    return dataset


@contextmanager
def _worker(
    problem: Any, sides: Sides, ranks_per_sample: int | None, seed: int, tolerance: float | None
) -> Iterator[Worker]:
    """For this rank's group."""
    comm = sides.comm
    if ranks_per_sample is None:
        ranks_per_sample = 1 if hasattr(problem, "on") else comm.size
    require_number("ranks_per_sample", ranks_per_sample, whole=True)
    if ranks_per_sample > comm.size:
        raise InputError(
            f"ranks_per_sample is {ranks_per_sample}, but the run has {counted(comm.size, 'rank')}."
        )
    n_groups = comm.size // ranks_per_sample
    if n_groups == 1:
        yield Worker(problem, Sides(problem, comm), seed, tolerance)
        return
    if not hasattr(problem, "on"):
        raise InputError("ranks_per_sample needs a problem with an on(comm) method.")
    group = comm.Split(comm.rank * n_groups // comm.size)
    try:
        with shared_errors(comm):
            local = problem.on(group)
        with shared_errors(comm), at(placements_like(problem, local)):
            worker = Worker(local, Sides(local, group), seed, tolerance)
        yield worker
    finally:
        group.Free()
