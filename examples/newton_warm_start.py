"""Start Newton's method from a prediction, on a beam under large deformation."""

from mpi4py import MPI

import numpy as np

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Hyperelasticity

problem = Hyperelasticity(size_factor=3)
surrogate = rf.Surrogate(problem.input_space, problem.output_space, local_correction=False)
surrogate.fit(rf.generate(problem, 60))

rng, cold, warm = np.random.default_rng(123), [], []
for _ in range(8):
    load = problem.sample(rng)
    problem.solve(load)
    cold.append(problem.iterations)
    report = rf.warm_solve(problem.variational_problem(load), surrogate.predict(load))
    warm.append(report.iterations if report.converged else np.inf)

if MPI.COMM_WORLD.rank == 0:
    print(f"cold iterations: {np.mean(cold):.1f}\nwarm iterations: {np.mean(warm):.1f}")
