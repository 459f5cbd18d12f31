"""Recover a permeability field from 25 pressure sensors, through the surrogate's gradients."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import minimize

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Darcy

comm, rng = MPI.COMM_WORLD, np.random.default_rng(123)
problem = Darcy(permeability="log-normal", log_std=0.5, smoothness=3, size_factor=3)
U, V = problem.input_space, problem.output_space
data = rf.generate(problem, 200)
surrogate = rf.Surrogate(U, V, local_correction=False).fit(data)

f, g = fem.Function(V), fem.Function(V)
product_form = fem.form(f * g * ufl.dx)


def product(first: np.ndarray, second: np.ndarray) -> float:
    f.x.array[:], g.x.array[:] = first, second
    return comm.allreduce(fem.assemble_scalar(product_form))


def function(space: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    result = fem.Function(space)
    result.x.array[:] = values
    return result


# Each sensor averages the pressure over a small spot.
x = V.tabulate_dof_coordinates()[:, :2]
centres = np.mgrid[0.15:0.85:5j, 0.15:0.85:5j].reshape(2, -1).T
sensors = np.exp(-200 * ((x - centres[:, None]) ** 2).sum(axis=2))


def measure(pressure: fem.Function) -> np.ndarray:
    return np.array([product(sensor, pressure.x.array) for sensor in sensors])


truth = problem.sample(rng)
clean = measure(problem.solve(truth))
noise = 0.01 * clean.mean()
readings = clean + noise * rng.standard_normal(len(clean))

# The unknown log-permeability is a mix of training fields, with a standard normal prior.
prior = np.log([a.x.array for a in data.inputs[:40]]) / np.sqrt(40)


def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
    a = function(U, np.exp(weights @ prior))
    misfit = (measure(surrogate.predict(a)) - readings) / noise
    gradient = surrogate.vjp(a, function(V, misfit @ sensors / noise)).x.array
    by_weight = np.array([product(gradient, a.x.array * field) for field in prior])
    return (misfit @ misfit + weights @ weights) / 2, by_weight + weights


best = minimize(objective, np.zeros(40), jac=True, method="L-BFGS-B", options={"maxiter": 40}).x
recovered = function(U, np.exp(best @ prior))
truth.name, recovered.name = "truth", "recovered"
rf.write_xdmf("out/inverse_problem.xdmf", [truth, recovered])

for name, guess in (("prior", 1), ("recovered", recovered.x.array)):
    miss = guess - truth.x.array
    error = np.sqrt(product(miss, miss) / product(truth.x.array, truth.x.array))
    if comm.rank == 0:
        print(f"error of the {name} field: {error:.3f}")
