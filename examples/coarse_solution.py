"""A cheap solution on a coarse mesh, as a second input beside the permeability."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

import rrff_fenicsx as rf
from rrff_fenicsx.solvers import Darcy

fine = Darcy(permeability="log-normal", log_std=1.5, size_factor=1.5)
coarse = Darcy(permeability="log-normal", size_factor=3)
data = rf.generate(fine, 200, seed=1, progress=False)

# The coarse solver gets the geometric mean of the permeability around each of its nodes.
U = coarse.input_space
mean, detailed = fem.Function(U), fem.Function(fem.functionspace(U.mesh, ("Lagrange", 4)))
q, dx = ufl.TestFunction(U), ufl.dx(degree=6)
forms = fem.form([detailed * q * dx, q * dx])


def coarse_solution(permeability: fem.Function) -> fem.Function:
    detailed.x.array[:] = np.log(permeability.x.array)
    logarithm, volume = vectors = [fem.assemble_vector(form) for form in forms]
    for vector in vectors:
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    mean.x.array[:] = np.exp(logarithm.array / volume.array)
    return coarse.solve(mean)


# A dataset interpolates its samples into its own spaces.
resampled = rf.Dataset(detailed.function_space, fine.output_space, data.inputs, data.outputs).inputs
inputs = {"permeability": list(data.inputs), "coarse": [coarse_solution(a) for a in resampled]}
spaces = {"permeability": fine.input_space, "coarse": coarse.output_space}

errors = []
for names in (["permeability"], ["coarse"], ["permeability", "coarse"]):
    side = {name: spaces[name] for name in names}
    pairs = rf.Dataset(
        side, fine.output_space, {name: inputs[name] for name in names}, data.outputs
    )
    surrogate = rf.Surrogate(side, fine.output_space).fit(pairs[:150])
    errors.append(surrogate.errors(pairs[150:]).mean())
    if MPI.COMM_WORLD.rank == 0:
        print(f"error from {' and '.join(names)}: {errors[-1]:.1%}")
assert errors[2] < min(errors[:2]) / 2
