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

from rrff_fenicsx.errors import ExtrapolationWarning
from rrff_fenicsx.fem.meshes.mesh_arrays import gather_mesh
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.generation.generate import generate
from rrff_fenicsx.io.files.atomic import require_writable
from rrff_fenicsx.io.results.pictures import draw_field, figure
from rrff_fenicsx.io.results.writing import write_xdmf
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.solvers import Darcy
from rrff_fenicsx.surrogate import Surrogate

NOISE = 0.05


class Measured(NamedTuple):
    """The held-out L2 error, and the seconds for the fit and for one prediction."""

    error: float
    fit_time: float
    prediction_time: float


class DemoResult(NamedTuple):
    dofs: int
    n_test: int
    solve_time: float
    corrected: Measured
    uncorrected: Measured


def run_demo(folder: Path, n_samples: int, size_factor: float) -> DemoResult:
    """Collective."""
    require_writable(folder / "model.h5", MPI.COMM_WORLD)
    problem = Darcy(size_factor=size_factor)
    dataset = generate(problem, n_samples + max(1, n_samples // 10))
    train = dataset[:n_samples].with_noise(NOISE)
    test = dataset[n_samples:].with_noise(NOISE, seed=1, outputs=False)
    spaces, measured = (problem.input_space, problem.output_space), []
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        for local in (False, True):
            surrogate = Surrogate(*spaces, bcs=problem.bcs, local_correction=local)
            fit_time = _median_time(surrogate.fit, [train])
            prediction_time = _median_time(surrogate.predict, list(test.inputs[:20]))
            measured.append(Measured(surrogate.errors(test).mean(), fit_time, prediction_time))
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
    dofs = problem.output_space.dofmap.index_map.size_global
    return DemoResult(dofs, len(test), solve_time, measured[1], measured[0])


def _median_time(work: Callable[[Any], object], inputs: list) -> float:
    times = []
    for item in inputs:
        MPI.COMM_WORLD.barrier()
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
