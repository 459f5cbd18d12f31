import numpy as np
import pytest
from dolfinx import mesh

from rrff_fenicsx.errors import ConvergenceError, InputError
from rrff_fenicsx.meshes import mesh_names
from rrff_fenicsx.solvers import Darcy


@pytest.mark.parametrize(
    ("shape", "dim", "degree", "sizes"),
    [("Disk", 2, 1, (0.2, 0.1)), ("Disk", 2, 2, (0.2, 0.1)), ("Sphere", 3, 1, (0.2, 0.1))],
)
def test_convergence_on_a_curved_mesh_without_groups(
    tmp_path, field, error, shape, dim, degree, sizes
):
    # The degree-1 permeability limits every degree to second order.
    path = tmp_path / "ball.geo"
    path.write_text(
        f'SetFactory("OpenCASCADE");\n{shape}(1) = {{0, 0, 0, 1}};\n'
        f"MeshSize{{:}} = 1;\nMesh.MeshSizeMax = 1;\nMesh.ElementOrder = {degree};\n"
    )
    errors, cells = [], []
    for size in sizes:
        problem = Darcy(mesh=path, size_factor=size, degree=degree)
        a = field(problem.input_space, lambda x: 1 + (x**2).sum(axis=0))
        p = field(problem.output_space, lambda x: np.log(2 / (1 + (x**2).sum(axis=0))) / (2 * dim))
        errors.append(error(problem.solve(a), p))
        cells.append(a.function_space.mesh.topology.index_map(dim).size_global)
    rate = dim * np.log(errors[0] / errors[1]) / np.log(cells[1] / cells[0])
    assert rate > 1.7 and errors[1] < 0.005


@pytest.mark.parametrize("name", mesh_names())
def test_every_bundled_mesh(name):
    problem = Darcy(mesh=name, size_factor=2)
    a = problem.sample(np.random.default_rng(0))
    p = problem.solve(a).x.array
    assert set(a.x.array) == {3, 12}
    assert p.max() > 0 and p.min() > -0.05 * p.max()


@pytest.mark.parallel
def test_large_3d_meshes_use_multigrid(comm, error):
    cube = mesh.create_unit_cube(comm, 17, 17, 17)
    problem = Darcy(mesh=cube, permeability="log-normal")
    other = Darcy(
        mesh=cube, petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    )
    a = problem.sample(np.random.default_rng(0))
    assert error(problem.solve(a), other.solve(a)) < 1e-8
    solver = problem.variational_problem(a).solver
    assert solver.getPC().getType() == "gamg" and solver.getIterationNumber() < 40


@pytest.mark.parallel
def test_failures_raise():
    problem = Darcy(size_factor=2, petsc_options={"ksp_type": "cg", "ksp_max_it": 2})
    a = problem.sample(np.random.default_rng(0))
    with pytest.raises(ConvergenceError):
        problem.solve(a)
    a.x.array[:] -= 4
    with pytest.raises(InputError, match="positive"):
        problem.solve(a)
