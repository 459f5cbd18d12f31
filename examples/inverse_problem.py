"""Recover a permeability field from 25 pressure sensors, through a model of just those sensors."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import least_squares

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Darcy

comm, rng = MPI.COMM_WORLD, np.random.default_rng(123)
problem = Darcy(permeability="log-normal", log_std=0.5, smoothness=3, size_factor=3)
U, V = problem.input_space, problem.output_space
data = rf.generate(problem, 200)
surrogate = rf.Surrogate(U, V, local_correction=False).fit(data)

# Each sensor averages the pressure over a small spot. Plain points would do as well.
centres = np.mgrid[0.15:0.85:5j, 0.15:0.85:5j].reshape(2, -1).T
weights = [fem.Function(V) for _ in centres]
for weight, (a, b) in zip(weights, centres, strict=True):
    weight.interpolate(lambda x, a=a, b=b: np.exp(-200 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)))
sensors = surrogate.observe([weight * ufl.TestFunction(V) * ufl.dx for weight in weights])


def integral(integrand: ufl.core.expr.Expr) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


def dofs(a: fem.Function) -> np.ndarray:
    """The values of all ranks, which is how an observer takes a field."""
    return np.concatenate(comm.allgather(a.x.array[: U.dofmap.index_map.size_local]))


truth = problem.sample(rng)
pressure = problem.solve(truth)
clean = np.array([integral(weight * pressure) for weight in weights])
noise = 0.01 * clean.mean()
readings = clean + noise * rng.standard_normal(len(clean))

# The unknown log-permeability is a mix of training fields, with a standard normal prior.
fields = list(data.inputs[:40])
prior = np.log([dofs(a) for a in fields]) / np.sqrt(40)


def residuals(mix: np.ndarray) -> np.ndarray:
    return np.r_[(sensors(np.exp(mix @ prior)) - readings) / noise, mix]


def jacobian(mix: np.ndarray) -> np.ndarray:
    a = np.exp(mix @ prior)
    return np.vstack([sensors.jacobian(a) @ (a * prior).T / noise, np.eye(40)])


best = least_squares(residuals, np.zeros(40), jacobian).x
recovered = fem.Function(U, name="recovered")
recovered.x.array[:] = np.exp(best @ np.log([a.x.array for a in fields]) / np.sqrt(40))
truth.name = "truth"
rf.write_xdmf("out/inverse_problem.xdmf", [truth, recovered])

before, after = (np.sqrt(integral((a - truth) ** 2) / integral(truth**2)) for a in (1, recovered))
if comm.rank == 0:
    print(f"error of the prior field: {before:.3f}\nerror of the recovered field: {after:.3f}")
assert after < before / 3
