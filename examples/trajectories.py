"""Whole temperature histories from four numbers, written as a series that plays in ParaView."""

from mpi4py import MPI

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Heat

problem = Heat(size_factor=2, steps=16)
data = rf.generate(problem, 56)  # Its solve yields one Function for each of problem.times.
surrogate = rf.Surrogate(4, problem.output_space, times=problem.times).fit(data[:50])
error = surrogate.errors(data[50:]).mean()

numbers = [0.3, 0.6, 0.45, 1.0]
rf.write_xdmf("out/temperature.xdmf", surrogate.predict(numbers), times=problem.times)
between_steps = surrogate.predict(numbers, t=0.37)
peak = MPI.COMM_WORLD.allreduce(between_steps.x.array.real.max(), MPI.MAX)
if MPI.COMM_WORLD.rank == 0:
    print(f"relative L2 error over space and time: {error:.2e}")
    print(f"peak temperature at t = 0.37: {peak:.3f}")
assert error < 0.05
