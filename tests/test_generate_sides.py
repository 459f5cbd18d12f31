"""Problems with several parts, with steps, and with meshes that move."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from maps import Wave, distance, wave

pytestmark = pytest.mark.parallel


@pytest.fixture(params=[False, True], ids=["memory", "file"])
def path(request, shared_tmp):
    return shared_tmp / "data.h5" if request.param else None


class Sheared:
    """Moves its mesh in place, unless the shear is small."""

    input_space = 1

    def __init__(self, comm=MPI.COMM_WORLD):
        self.mesh = mesh.create_unit_square(comm, 4, 4)
        self.rest = self.mesh.geometry.x.copy()
        self.output_space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u = fem.Function(self.output_space)
        self.u.interpolate(lambda x: x[0] + 2 * x[1])

    def on(self, comm):
        return type(self)(comm)

    def sample(self, rng):
        shear = rng.uniform(-0.6, 0.6)
        return [shear * (abs(shear) > 0.2)]

    def solve(self, p):
        self.mesh.geometry.x[:, 0] = self.rest[:, 0] + p[0] * self.rest[:, 1]
        return self.u


@pytest.mark.parametrize("moved_before", [False, True])
def test_a_mesh_that_moves_keeps_its_values_and_each_geometry(path, moved_before):
    problem = Sheared()
    problem.solve([-0.5 * moved_before])
    data = rf.generate(problem, 7, path=path)
    assert data.varying_mesh and [0] in list(data.inputs)
    for (shear,), v in data:
        assert distance(v, problem.u) < 1e-15
        x, y = problem.rest[:, :2].T
        np.testing.assert_allclose(
            v.function_space.mesh.geometry.x[:, 0], x + shear * y, atol=1e-14
        )
    if path:
        (shear,), v = rf.Dataset.load(path, comm=MPI.COMM_SELF)[-1]
        x, y, _ = v.function_space.tabulate_dof_coordinates().T
        np.testing.assert_allclose(v.x.array, x - shear * y + 2 * y, atol=1e-14)
        assert len(rf.Dataset.load(path, 1, problem.output_space)) == 7
    fixed = rf.Surrogate(1, problem.output_space, rf.KernelRidge(), local_correction=False)
    with pytest.warns(UserWarning, match="All outputs are the same"):
        assert distance(fixed.fit(data).predict([0.1]), problem.u) < 1e-14


def test_a_problem_that_builds_new_meshes(path):
    class Remeshed(Sheared):
        input_space, varying_mesh = 0, True

        def solve(self, p):
            domain = mesh.create_rectangle(self.mesh.comm, [[0, 0], [1 + p[0], 1]], [5, 3])
            u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
            u.interpolate(lambda x: x[0] + 2 * x[1])
            return u

    problem = Remeshed()
    for i, v in enumerate(rf.generate(problem, 3, path=path).outputs):
        x, y, _ = v.function_space.tabulate_dof_coordinates().T
        np.testing.assert_allclose(v.x.array, x + 2 * y, atol=1e-12)
        (shear,) = problem.sample(np.random.default_rng([0, i]))
        assert MPI.COMM_WORLD.allreduce(x.max(initial=0), MPI.MAX) == pytest.approx(1 + shear)


class Transient(Wave):
    times = np.linspace(0, 1, 4)

    def on(self, comm):
        return Transient(comm)

    def solve(self, numbers):
        for t in np.linspace(0, 1, 7):
            if numbers[0] * t > 1.2:
                raise rf.ConvergenceError("diverged late")
            yield t, wave(self.output_space, numbers[0] * t, numbers[1])


def test_a_problem_that_yields_steps(path):
    problem = Transient()
    with pytest.warns(UserWarning, match="diverged late"):
        data = rf.generate(problem, 8, path=path)
    np.testing.assert_array_equal(data.times, problem.times)
    for (a, b), steps in data:
        assert distance(steps[2], wave(problem.output_space, a * 2 / 3, b)) < 1e-13
    assert len(data.failed_inputs) == 8 - len(data) and data.failed_inputs[0][0] > 1.2
    model = rf.Surrogate(2, problem.output_space, rf.KernelRidge(), times=data.times).fit(data)
    with pytest.warns(rf.ExtrapolationWarning) as warned:
        model.predict(data.failed_inputs[0])
    assert any("failed" in str(warning.message) for warning in warned)
    problem.times = None
    with pytest.raises(rf.InputError, match="needs the attribute times"):
        rf.generate(problem, 2, ranks_per_sample=MPI.COMM_WORLD.size)


class Beam:
    def __init__(self, comm=MPI.COMM_WORLD):
        self.space = Wave(comm).output_space
        self.input_space = {"material": 2, "load": self.space}
        self.output_space = [self.space, 1]

    def on(self, comm):
        return Beam(comm)

    def sample(self, rng):
        material = [rng.uniform(1, 2), str(rng.choice(["oak", "steel", "glass"]))]
        return {"material": material, "load": wave(self.space, material[0], 1)}

    def solve(self, u):
        return [wave(self.space, 1, u["material"][0]), len(u["material"][1])]


def test_parts_and_categories(path):
    problem = Beam()
    data = rf.generate(problem, 6, path=path)
    for i, (u, (field, letters)) in enumerate(data):
        drawn = problem.sample(np.random.default_rng([0, i]))
        assert list(u["material"]) == drawn["material"] and letters == len(u["material"][1])
        assert distance(u["load"], drawn["load"]) + distance(field, problem.solve(u)[0]) < 1e-14


def test_ranks_share_a_problem_of_numbers_alone(comm, path):
    class Square:
        input_space, output_space, solves = 1, 1, 0

        def sample(self, rng):
            return rng.uniform()

        def solve(self, x):
            self.solves += 1
            return x**2

    data = rf.generate(problem := Square(), 6, path=path)
    assert comm.allreduce(problem.solves) == 6
    np.testing.assert_allclose(np.square(list(data.inputs)), list(data.outputs))
