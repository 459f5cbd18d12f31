"""How often the 90% bound holds on fresh samples, and how near the held-out error is to theirs."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import rrff_fenicsx as rf
from benchmarks import parametric
from rrff_fenicsx.solvers import Darcy, Elasticity, Helmholtz

N_TEST = 300


class Transport:
    """``-div(k grad u) + wind . grad u = f`` with streamline diffusion, as parameters set it."""

    def __init__(self, count: int, setting: Callable[["Transport", np.ndarray], None]) -> None:
        square = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
        self.input_space, self._setting = count, setting
        self.output_space = V = fem.functionspace(square, ("Lagrange", 1))
        self.k, self.f, self.inflow = (fem.Function(V) for _ in range(3))
        self.wind = fem.Constant(square, np.zeros(2, self.k.dtype))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        along = v + ufl.CellDiameter(square) / 2 * ufl.dot(self.wind, ufl.grad(v))
        a = self.k * ufl.inner(ufl.grad(u), ufl.grad(v))
        a += ufl.inner(ufl.dot(self.wind, ufl.grad(u)), along)
        edges = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1], 0))
        self._problem = LinearProblem(
            a * ufl.dx,
            ufl.inner(self.f, along) * ufl.dx,
            bcs=[fem.dirichletbc(self.inflow, edges)],
            petsc_options_prefix="transport_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.random(self.input_space)

    def solve(self, p: np.ndarray) -> fem.Function:
        self._setting(self, p)
        return self._problem.solve().copy()


def front(problem: Transport, p: np.ndarray) -> None:
    problem.k.x.array[:] = 1e-3
    problem.inflow.interpolate(lambda x: 0.5 + 0.5 * np.tanh((x[1] - 0.1 - p[0] / 2) / 0.03))
    problem.wind.value = np.cos(0.7 * p[1]), np.sin(0.7 * p[1])


def moving_source(problem: Transport, p: np.ndarray) -> None:
    problem.k.x.array[:] = 0.01 + 0.03 * p[2]
    centre = 0.15 + 0.6 * p[:2, None]
    problem.f.interpolate(lambda x: np.exp(-np.sum((x[:2] - centre) ** 2, axis=0) / 0.005))
    problem.wind.value = 0.8, 0.6


def four_materials(problem: Transport, p: np.ndarray) -> None:
    problem.k.interpolate(lambda x: (0.1 + 9.9 * p)[2 * (x[0] > 0.5) + (x[1] > 0.5)])
    problem.f.x.array[:] = 1


class Curve:
    """One of the parametric benchmark's maps, on an interval."""

    def __init__(self, name: str) -> None:
        self.input_space, self._values = parametric.PROBLEMS[name]
        cells = len(self._values(np.full(self.input_space, 0.5))) - 1
        interval = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        self.output_space = fem.functionspace(interval, ("Lagrange", 1))
        self._order = np.argsort(self.output_space.tabulate_dof_coordinates()[:, 0])
        self._result = fem.Function(self.output_space)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.random(self.input_space)

    def solve(self, p: np.ndarray) -> fem.Function:
        self._result.x.array[self._order] = self._values(p)
        return self._result.copy()


PROBLEMS: dict[str, tuple[Callable[[], rf.Problem], tuple[int, ...]]] = {
    "Convected front": (partial(Transport, 2, front), (30, 100)),
    "Moving source": (partial(Transport, 3, moving_source), (50, 200)),
    "Four materials": (partial(Transport, 4, four_materials), (40,)),
    "Travelling step": (partial(Curve, "moving front"), (50,)),
    "Kink": (partial(Curve, "kink"), (150,)),
    "Oscillator": (partial(Curve, "oscillator"), (80,)),
    "Random medium": (partial(Curve, "random medium"), (100,)),
    "Darcy": (partial(Darcy, size_factor=4, comm=MPI.COMM_SELF), (60, 500)),
    "Helmholtz": (partial(Helmholtz, size_factor=5, comm=MPI.COMM_SELF), (100,)),
    "Elasticity": (partial(Elasticity, size_factor=5, comm=MPI.COMM_SELF), (150,)),
}


def measure(data: rf.Dataset, count: int, local: bool, seed: int) -> tuple[float, float, float]:
    """The share that the bound covers, the true error and the held-out one, for one draw."""
    rows = np.random.default_rng(seed).permutation(len(data))[: count + N_TEST]
    inputs, outputs = ([side[int(i)] for i in rows] for side in (data.inputs, data.outputs))
    model = rf.Surrogate(data.input_space, data.output_space, local_correction=local)
    model.fit(inputs[:count], outputs[:count])
    with warnings.catch_warnings(action="ignore", category=rf.ExtrapolationWarning):
        errors = model.errors(inputs[count:], outputs[count:])
        bounds = [model.uncertainty(u).bound for u in inputs[count:]]
    return np.mean(errors <= bounds), errors.mean(), model.info["held_out_error"]


def run(
    seed: int = 2, draws: int = 5, corrections: tuple[bool, ...] = (False, True), only: str = ""
) -> Iterator[dict]:
    for name, (problem, counts) in PROBLEMS.items():
        if only and name not in only:
            continue
        data = rf.generate(problem(), 2 * max(counts) + 2 * N_TEST, seed, progress=False)
        for count in counts:
            row: dict = {"problem": name, "samples": count}
            for local in corrections:
                results = [measure(data, count, local, draw) for draw in range(draws)]
                covered, true, held_out = np.mean(results, axis=0)
                suffix = " corrected" * local
                row[f"error_%{suffix}"] = 100 * true
                row[f"true / held-out{suffix}"] = true / held_out
                row[f"covered_%{suffix}"] = 100 * covered
            yield row
