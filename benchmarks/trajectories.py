"""Whole trajectories: accuracy beside SciPy's interpolators, and 8 GB of streamed steps."""

import os
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import RBFInterpolator

import rrff_fenicsx as rf
from benchmarks.measuring import CACHE, launch, peak_memory
from rrff_fenicsx.solvers import Heat

KERNELS = ("linear", "thin_plate_spline", "cubic", "quintic")


def interpolated(X, Y, fresh):
    """Each kernel's predictions of whole trajectories, on raw and on standardised inputs."""
    for kernel in KERNELS:
        for scale in (1, X.std(axis=0)):
            yield kernel, RBFInterpolator(X / scale, Y, kernel=kernel)(fresh / scale)


def heat():
    """The baseline is the kernel that does best on the test runs themselves."""
    problem = Heat()
    if not (path := CACHE / "heat.h5").exists():
        rf.generate(problem, 140, path=path)
    data = rf.Dataset.load(path, 4, problem.output_space)
    X, Y, test = data.inputs.block(slice(None)), data.outputs.block(slice(None)), data[100:]
    layout = data.outputs.layout

    def size(row):
        return layout.norm(layout.steps(row), layout.step.inner)

    for count in (40, 100):
        model = rf.Surrogate(4, problem.output_space, times=problem.times).fit(data[:count])
        errors = model.errors(test)
        best, kernel = min(
            (np.mean([size(p - y) / size(y) for p, y in zip(P, Y[100:], strict=True)]), kernel)
            for kernel, P in interpolated(X[:count], Y[:count], X[100:])
        )
        covered = np.mean(errors <= [model.uncertainty(u).bound for u in test.inputs])
        yield {"runs": count, "error": errors.mean(), kernel: best, "covered": covered} | {
            key: model.info[key] for key in ("held_out_error", "space_modes", "time_modes")
        }


def burgers():
    """Relative Euclidean errors of all values of a run."""
    data = np.load(Path(os.environ["RRFF_REFERENCE_DATA"], "burgers16_trajectories.npz"))
    x, train, test = data["points"][:, 0].astype(float), data["train"], data["test"]
    X, Y = data["inputs"][..., 0].astype(float), data["fields"][..., 0].astype(float)
    line = mesh.create_interval(MPI.COMM_SELF, len(x) - 1, [x[0], x[-1]])
    V = fem.functionspace(line, ("Lagrange", 1))
    nodes, reused = abs(V.tabulate_dof_coordinates()[:, :1] - x).argmin(axis=1), fem.Function(V)

    def fields(rows):
        for row in rows:
            reused.x.array[:] = row[nodes]
            yield reused

    inputs = (u.copy() for u in fields(X[train]))
    model = rf.Surrogate(V, V, times=data["times"]).fit(inputs, map(fields, Y[train]))
    P = [[step.x.array.real for step in run] for run in model.predictions(fields(X[test]))]
    true, flat = Y[test][:, :, nodes].reshape(len(test), -1), Y.reshape(len(Y), -1)
    best, kernel = min(
        (rf.relative_error(P, flat[test]), kernel)
        for kernel, P in interpolated(X[train], flat[train], X[test])
    )
    yield {"error": rf.relative_error(np.reshape(P, true.shape), true), kernel: best}


def streamed():
    yield launch(2, stream, 100, 200, 223)


def stream(runs, steps, cells):
    """A spot that crosses the square, spreading as it goes."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    (x, y, _), u, times = V.tabulate_dof_coordinates().T, fem.Function(V), np.linspace(0, 1, steps)

    def run(p):
        for t in times:
            squares = (x - 0.2 - (0.3 + 0.3 * p[0]) * t) ** 2 + (y - 0.4 - 0.2 * p[1]) ** 2
            u.x.array[:] = np.exp(-squares / (0.02 + 0.02 * p[2] * t))
            yield u

    P, began = np.random.default_rng(0).uniform(size=(runs + 5, 3)), time.perf_counter()
    with peak_memory() as memory:
        model = rf.Surrogate(3, V, times=times).fit(P[:runs], map(run, P[:runs]))
        seconds = time.perf_counter() - began
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(MPI.COMM_WORLD.bcast(folder), "model.h5"))
            file_size = MPI.COMM_WORLD.allreduce(path.stat().st_size, MPI.MAX)
    return {
        "data_gb": 8 * runs * steps * V.dofmap.index_map.size_global / 1e9,
        "peak_gb": memory["peak"],
        "file_gb": file_size / 1e9,
        "seconds": seconds,
        "space_modes": model.info["space_modes"],
        "error": model.errors(P[runs:], map(run, P[runs:])).mean(),
    }
