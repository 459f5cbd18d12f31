"""The temperature around a cooled hole, from the shape alone. gmsh meshes each sample anew."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem

import rrff_fenicsx as rf

GEOMETRY = """
SetFactory("OpenCASCADE");
DefineConstant[length = 1.5, radius = 0.2];
Rectangle(1) = {0, 0, 0, length, 1};
Disk(2) = {length / 2, 0.5, 0, radius};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("hole") = Curve In BoundingBox{0.01, 0.01, -1, length - 0.01, 0.99, 1};
Mesh.MeshSizeMax = 0.06;
"""


def solve(script: Path, length: float, radius: float) -> fem.Function:
    data = rf.read_mesh(script, constants={"length": length, "radius": radius})
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    hole = fem.locate_dofs_topological(V, 1, data.facet_tags.find(data.physical_groups["hole"].tag))
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(
        ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx,
        ufl.conj(v) * ufl.dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), hole, V)],
        petsc_options_prefix="hole_",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10},
    ).solve()


with tempfile.TemporaryDirectory() as folder:
    (script := Path(folder, "plate.geo")).write_text(GEOMETRY)
    shapes = np.random.default_rng(0).uniform([1.2, 0.15], [1.8, 0.3], (12, 2))
    train = [solve(script, *shape) for shape in shapes]
    test = [solve(script, 1.35, 0.26), solve(script, 1.6, 0.2)]

# No parameters: the input is the shape of each output's mesh. The first mesh is the reference.
surrogate = rf.Surrogate(0, train[0].function_space, varying_mesh=True).fit(None, train)
predictions = surrogate.predict(space=[T.function_space for T in test])
rf.write_xdmf("out/shapes.xdmf", predictions, times=[0, 1])
error = surrogate.errors(None, test).mean()
if MPI.COMM_WORLD.rank == 0:
    print(f"relative L2 error on new shapes: {error:.2e}")
assert error < 0.03
