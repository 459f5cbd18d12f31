"""The mean and variance of the pressure in a random medium, written to XDMF."""

import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Darcy

problem = Darcy(permeability="log-normal", log_std=0.5, size_factor=3)
V = problem.output_space
surrogate = rf.Surrogate(problem.input_space, V, local_correction=False)
surrogate.fit(rf.generate(problem, 200))

# Among thousands of draws a few are bound to be unusual.
warnings.simplefilter("ignore", rf.ExtrapolationWarning)
rng = np.random.default_rng(123)
pressures = surrogate.predict(problem.sample(rng) for _ in range(2000))
values = np.array([pressure.x.array for pressure in pressures])

mean, variance = fem.Function(V, name="mean"), fem.Function(V, name="variance")
mean.x.array[:], variance.x.array[:] = values.mean(axis=0), values.var(axis=0, ddof=1)
rf.write_xdmf("out/monte_carlo.xdmf", [mean, variance])

for field in (mean, variance):
    peak = MPI.COMM_WORLD.allreduce(field.x.array.real.max(initial=0), MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(f"largest {field.name}: {peak:.3e}")
