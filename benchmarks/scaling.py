"""Time and memory against ranks, samples and DOFs. Every rank has one thread."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import rrff_fenicsx as rf
from benchmarks.measuring import CACHE, launch, paper_data, peak_memory, timed
from rrff_fenicsx.fem.spaces.random_fields import GaussianField
from rrff_fenicsx.solvers import Helmholtz


class Synthetic:
    """A nonlinear map of a field with 16 degrees of freedom, which costs nothing to evaluate."""

    def __init__(self, side: int, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self._side = side
        square = mesh.create_unit_square(comm, side - 1, side - 1, mesh.CellType.quadrilateral)
        self.input_space = self.output_space = fem.functionspace(square, ("Lagrange", 1))
        x, k = self.input_space.tabulate_dof_coordinates(), np.arange(1, 5)[:, None]
        self._waves = [np.cos(np.pi * k * x[:, axis]) / k**2 for axis in (0, 1)]
        self._blank = fem.Function(self.input_space)

    def on(self, comm: MPI.Comm) -> "Synthetic":
        return Synthetic(self._side, comm)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        u = self._blank.copy()
        u.x.array[:] = np.sum(rng.standard_normal((4, 4)) @ self._waves[0] * self._waves[1], axis=0)
        return u

    def solve(self, u: fem.Function) -> fem.Function:
        v = u.copy()
        v.x.array[:] = np.sqrt(1 + u.x.array**2) + u.x.array
        return v


class HeatedCube:
    """``-lap v + 10 v = exp(g)`` in an insulated cube of 1.4 million tetrahedra."""

    def __init__(self) -> None:
        cube = mesh.create_unit_cube(MPI.COMM_WORLD, 62, 62, 62)
        self.input_space = self.output_space = V = fem.functionspace(cube, ("Lagrange", 1))
        self._field = GaussianField(V, power=3, modes=6, std=0.5)
        v, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = v * w, ufl.inner(ufl.grad(v), ufl.grad(w)) + 10 * v * w
        self._mass, matrix = (assemble_matrix(fem.form(form * ufl.dx)) for form in forms)
        self._mass.assemble()
        matrix.assemble()
        self._solver = PETSc.KSP().create(cube.comm)
        self._solver.setOperators(matrix)
        self._solver.setType("cg")
        self._solver.getPC().setType("gamg")
        self._x, self._b = matrix.createVecs()

    def sample(self, rng: np.random.Generator) -> fem.Function:
        return self._field.sample(rng)

    def solve(self, g: fem.Function) -> fem.Function:
        v, owned = g.copy(), self._x.local_size
        self._x.array[:] = np.exp(g.x.array[:owned])
        self._mass.mult(self._x, self._b)
        self._solver.solve(self._b, self._x)
        if self._solver.getConvergedReason() < 0:
            raise rf.ConvergenceError("CG diverged")
        v.x.array[:owned] = self._x.array_r
        v.x.scatter_forward()
        return v


def measure_fit(data: rf.Dataset, local: bool, round_trip: bool = False) -> dict:
    """The last 10 samples are the test. Memory is all that a rank holds, its data included."""
    surrogate = rf.Surrogate(data.input_space, data.output_space, local_correction=local)
    with peak_memory() as memory:
        seconds, _ = timed(lambda: surrogate.fit(data[:-10]), repeats=1)
    result = {
        "dofs": data.output_space.dofmap.index_map.size_global,
        "samples": len(data) - 10,
        "seconds": seconds,
        "gigabytes_a_rank": memory["peak"],
        "error_%": 100 * surrogate.errors(data[-10:]).mean(),
    }
    if round_trip:
        file, spaces = CACHE / "scaling-model.h5", (data.input_space, data.output_space)
        with peak_memory() as saving:
            surrogate.save(file)
        with peak_memory() as loading:
            loaded = rf.Surrogate.load(file, *spaces)
        result |= {
            "file_gigabytes": file.stat().st_size / 1e9,
            "save_adds_gigabytes": saving["peak"] - saving["before"],
            "load_adds_gigabytes": loading["peak"] - loading["before"],
            "loaded_error_%": 100 * loaded.errors(data[-10:]).mean(),
        }
    return result


def fit_in_memory(side: int, local: bool, round_trip: bool = False) -> dict:
    data = rf.generate(Synthetic(side), 210, ranks_per_sample=MPI.COMM_WORLD.size, progress=False)
    return measure_fit(data, local, round_trip)


def fit_darcy() -> dict:
    return measure_fit(paper_data("darcy")[0], True)


def write_samples(path: str, count: int) -> None:
    rf.generate(Synthetic(20), count + 10, path=path, progress=False)


def fit_file(path: str) -> dict:
    return measure_fit(rf.Dataset.load(path), False)


def generate_helmholtz() -> dict:
    problem = Helmholtz.paper()
    rf.generate(problem, 2, progress=False)
    return {"seconds": timed(lambda: rf.generate(problem, 600, progress=False), repeats=1)[0]}


def fit_cube() -> dict:
    return measure_fit(rf.generate(HeatedCube(), 310, progress=False), False, round_trip=True)


def ranks() -> Iterator[dict]:
    jobs = {
        "generate Helmholtz": (generate_helmholtz,),
        "fit 250,000 DOFs": (fit_in_memory, 500, False),
        "fit Darcy with local correction": (fit_darcy,),
    }
    for name, job in jobs.items():
        # In turns, so that a machine whose speed drifts favours neither.
        pairs = [(launch(1, *job), launch(2, *job)) for _ in range(3)]
        one, two = sorted(pairs, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[1]
        row = {
            "work": name,
            "seconds_1": one["seconds"],
            "speed_up": one["seconds"] / two["seconds"],
        }
        if "gigabytes_a_rank" in one:
            row["memory_ratio"] = two["gigabytes_a_rank"] / one["gigabytes_a_rank"]
            row |= {"error_1_%": one["error_%"], "error_2_%": two["error_%"]}
        yield row


def samples() -> Iterator[dict]:
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.h5"
            launch(2, write_samples, str(path), count)
            yield launch(2, fit_file, str(path)) | {"file_gigabytes": path.stat().st_size / 1e9}


def dofs() -> Iterator[dict]:
    for side in (317, 1000):
        yield launch(2, fit_in_memory, side, False, True)


def three_dimensions() -> Iterator[dict]:
    yield launch(2, fit_cube)
