"""The whole job on Darcy flow: mesh, solve, add noise, fit, predict, and write the results."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import ExtrapolationWarning
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.fem.transfer.interpolation import Transfer
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.generation.generate import generate
from rrff_fenicsx.io.files.atomic import require_writable
from rrff_fenicsx.io.results.pictures import draw_field, figure
from rrff_fenicsx.io.results.writing import write_xdmf
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.solvers import Darcy
from rrff_fenicsx.surrogate import Surrogate

NOISE = 0.05


class Measured(NamedTuple):
    """Relative L2 errors of the pressure and its gradient; seconds to fit and to predict."""

    error: float
    gradient_error: float
    fit_time: float
    prediction_time: float


class DemoResult(NamedTuple):
    """``coarse`` solves at twice the mesh spacing; ``published`` is RRFF on DOF vectors."""

    dofs: int
    n_test: int
    solve_time: float
    corrected: Measured
    one_round: Measured
    uncorrected: Measured
    published: Measured
    coarse: Measured
    coarse_dofs: int


def run_demo(folder: Path, n_samples: int, size_factor: float) -> DemoResult:
    """Collective."""
    require_writable(folder / "model.h5", MPI.COMM_WORLD)
    problem = Darcy(size_factor=size_factor)
    dataset = generate(problem, n_samples + max(1, n_samples // 10))
    train = dataset[:n_samples].with_noise(NOISE)
    test = dataset[n_samples:].with_noise(NOISE, seed=1, outputs=False)
    spaces, measured = (problem.input_space, problem.output_space), []
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        for local in (False, "fast", True):
            surrogate = Surrogate(*spaces, bcs=problem.bcs, local_correction=local)
            measured.append(_measure(surrogate.predict, test, _median_time(surrogate.fit, [train])))
        permeability, reference = test[0]
        prediction = surrogate.predict(permeability)
    surrogate.save(folder / "model.h5")
    solve_time = _median_time(problem.solve, list(dataset.inputs[-20:]))
    difference = fem.Function(problem.output_space)
    difference.x.array[:] = abs(prediction.x.array - reference.x.array)
    fields = {
        "input": permeability,
        "reference": reference,
        "prediction": prediction,
        "error": difference,
    }
    for name, function in fields.items():
        function.name = name
    write_xdmf(folder / "demo.xdmf", list(fields.values()))
    _draw(folder / "demo.png", fields)
    coarse = Darcy(size_factor=2 * size_factor)
    down = Transfer(problem.input_space, coarse.input_space)
    up = Transfer(coarse.output_space, problem.output_space)
    return DemoResult(
        dofs=problem.output_space.dofmap.index_map.size_global,
        n_test=len(test),
        solve_time=solve_time,
        corrected=measured[2],
        one_round=measured[1],
        uncorrected=measured[0],
        published=_published(train, test),
        coarse=_measure(lambda a: up(coarse.solve(down(a))), test),
        coarse_dofs=coarse.output_space.dofmap.index_map.size_global,
    )


def _measure(predict: Callable[[Any], Any], test: Dataset, fit_time: float = 0) -> Measured:
    inputs, layout = list(test.inputs), test.outputs.layout
    rows = np.empty((len(test), layout.local_size))
    for row, permeability in zip(rows, inputs, strict=True):
        layout.read(predict(permeability), row)
    return Measured(*_errors(rows, test), fit_time, _median_time(predict, inputs[:20]))


def _published(train: Dataset, test: Dataset) -> Measured:
    """With the paper's parameters for Darcy flow, and its length scaled to this many DOFs."""
    X, Y, X_test = (
        side.layout.gather(side.block(slice(None)))
        for side in (train.inputs, train.outputs, test.inputs)
    )

    def work() -> tuple[np.ndarray, float, float]:
        model = RRFF(10_000, (2e-5 * 29**2 / X.shape[1]) ** 0.5, 0.1)
        fit_time = _median_time(lambda X: model.fit(X, Y), [X], MPI.COMM_SELF)
        each = _median_time(model.predict, list(X_test[:3, None]), MPI.COMM_SELF)
        return model.predict(X_test), fit_time, each

    rows, fit_time, each = on_root(MPI.COMM_WORLD, work)
    return Measured(*_errors(rows[:, test.outputs.layout.columns], test), fit_time, each)


def _errors(rows: np.ndarray, test: Dataset) -> tuple[float, float]:
    true, layout = test.outputs.block(slice(None)), test.outputs.layout
    values, gradients = (
        float(np.mean(inner.norms(rows - true) / inner.norms(true)))
        for inner in (layout.inner, layout.gradient)
    )
    return values, gradients


def _median_time(
    work: Callable[[Any], object], inputs: list, comm: MPI.Comm = MPI.COMM_WORLD
) -> float:
    times = []
    for item in inputs:
        comm.barrier()
        began = time.perf_counter()
        work(item)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _draw(path: Path, fields: dict[str, fem.Function]) -> None:
    space = fields["reference"].function_space
    mesh = gather_mesh(space.mesh, everywhere=True)
    assert mesh is not None
    values = {
        name: evaluate_at(function.function_space, mesh.points)(function)[:, 0].real
        for name, function in fields.items()
    }
    pressures = (0, values["reference"].max())

    def draw() -> None:
        with figure(path, 1, 4) as axes:
            if axes is None:
                return
            panels = [
                ("Permeability, 5% noise", "cividis", None),
                ("Pressure: solver", "viridis", pressures),
                ("Pressure: prediction", "viridis", pressures),
                ("Absolute error", "magma", None),
            ]
            for ax, field, (title, colours, limits) in zip(
                axes[0], values.values(), panels, strict=True
            ):
                draw_field(
                    ax, mesh.points, field, title, cells=mesh.cells, colours=colours, limits=limits
                )
            axes[0, 0].triplot(*mesh.points.T, mesh.cells, color="white", linewidth=0.15)

    on_root(space.mesh.comm, draw)
