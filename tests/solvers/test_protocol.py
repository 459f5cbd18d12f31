"""What every bundled problem promises."""

import gc
import json

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from rrff_fenicsx import solvers
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.meshes import mesh_path
from rrff_fenicsx.solvers import (
    Advection,
    Burgers,
    Darcy,
    Elasticity,
    Helmholtz,
    Hyperelasticity,
    NavierStokes,
)

PROBLEMS = {
    "advection2": lambda **comm: Advection(2, **comm),
    "advection3": lambda **comm: Advection.paper(3, **comm),
    "burgers": Burgers.paper,
    "navier_stokes": NavierStokes.paper,
    "darcy": lambda **comm: Darcy(size_factor=2, permeability="log-normal", **comm),
    "darcy_paper": Darcy.paper,
    "helmholtz": lambda **comm: Helmholtz(size_factor=2, **comm),
    "elasticity": lambda **comm: Elasticity(size_factor=2, output="displacement", **comm),
    "elasticity_paper": Elasticity.paper,
    "hyperelasticity": lambda **comm: Hyperelasticity(size_factor=5, **comm),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def problem(request):
    return PROBLEMS[request.param]()


def rng(seed=0):
    return np.random.default_rng(seed)


def assert_same_field(distributed, serial):
    here, there = distributed.function_space, serial.function_space
    gaps, same = KDTree(there.tabulate_dof_coordinates()).query(here.tabulate_dof_coordinates())
    values = serial.x.array.reshape(-1, there.dofmap.index_map_bs)
    assert gaps.max() < 1e-12
    np.testing.assert_allclose(
        distributed.x.array, values[same].ravel(), atol=1e-7 * np.abs(values).max(), rtol=0
    )


@pytest.mark.parallel
@pytest.mark.complex
def test_a_copy_on_one_rank_gives_the_same_pairs(problem):
    alone = problem.on(MPI.COMM_SELF)
    assert alone.output_space.mesh.comm.size == 1
    assert alone.settings == problem.settings == json.loads(json.dumps(problem.settings))
    u, u_alone = problem.sample(rng()), alone.sample(rng())
    assert_same_field(u, u_alone)
    v = problem.solve(u)
    assert_same_field(v, alone.solve(u_alone))
    constrained = v.x.array.copy()
    for bc in problem.bcs:
        bc.set(constrained)
    np.testing.assert_allclose(constrained, v.x.array, atol=1e-14)


def test_a_result_does_not_depend_on_earlier_samples(problem):
    first, second = problem.on(MPI.COMM_SELF), problem.on(MPI.COMM_SELF)
    earlier = first.solve(first.sample(rng(1)))
    results = [p.solve(p.sample(rng(2))).x.array for p in (first, second)]
    np.testing.assert_array_equal(*results)
    assert not np.array_equal(earlier.x.array, results[0])


@pytest.mark.parallel
def test_bad_inputs_raise_on_every_rank(problem, comm):
    u = problem.sample(rng())
    if comm.rank == comm.size - 1:
        u.x.array[0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        problem.solve(u)
    with pytest.raises(InputError, match="not in the problem's space"):
        problem.solve(fem.Function(fem.functionspace(problem.input_space.mesh, ("DG", 0))))


@pytest.mark.parallel
def test_groups_of_ranks(comm):
    group = comm.Split(comm.rank // 2)
    problem = Darcy(size_factor=2)
    shared, alone = problem.on(group), problem.on(MPI.COMM_SELF)
    assert shared.comm.size == group.size
    assert_same_field(shared.solve(shared.sample(rng())), alone.solve(alone.sample(rng())))


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["darcy", "hyperelasticity"])
def test_ranks_may_drop_a_problem_at_different_moments(comm, name):
    problem = PROBLEMS[name]()
    problem.solve(problem.sample(rng()))
    if comm.rank == 0:
        del problem
        gc.collect()
    assert comm.allreduce(1) == comm.size


@pytest.mark.parametrize("name", solvers.__all__)
def test_defaults_run(name):
    problem = getattr(solvers, name)()
    result = problem.solve(problem.sample(rng()))
    *_, final = result if hasattr(problem, "times") else [result]
    assert np.abs(final.x.array).max() > 0
    assert problem.settings["problem"] == name


@pytest.mark.parametrize(
    ("build", "inputs", "outputs"),
    [
        (Advection.paper, 40, 40),
        (Burgers.paper, 128, 128),
        (Darcy.paper, 29**2, 29**2),
        (Helmholtz.paper, 101**2, 101**2),
        (NavierStokes.paper, 64**2, 64**2),
        (Elasticity.paper, 41, 41**2),
    ],
)
def test_paper_sizes(build, inputs, outputs):
    problem = build()
    assert problem.input_space.dofmap.index_map.size_global == inputs
    assert problem.output_space.dofmap.index_map.size_global == outputs


@pytest.mark.parametrize("name", ["advection3", "darcy_paper", "elasticity_paper"])
def test_a_record_is_solved_with_its_detail_until_it_is_changed(name, error):
    problem = PROBLEMS[name]()
    u = problem.sample(rng())
    assert 1e-3 < error(problem.solve(u.copy()), problem.solve(u)) < 0.3
    u.x.array[:] *= 2
    assert error(problem.solve(u), problem.solve(u.copy())) == 0


@pytest.mark.parametrize("build", [Helmholtz, Elasticity, Hyperelasticity])
def test_a_disc_without_groups_or_flat_sides(build, tmp_path):
    path = tmp_path / "disc.geo"
    path.write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 0.5};\n')
    problem = build(mesh=path)
    assert np.abs(problem.solve(problem.sample(rng())).x.array).max() > 0


def test_settings_tell_meshes_apart(comm):
    square, moved = (mesh.create_unit_square(comm, 3, 3) for _ in range(2))
    assert Darcy(mesh=square).settings == Darcy(mesh=moved).settings
    moved.geometry.x[:, 0] *= 1.001
    assert Darcy(mesh=square).settings != Darcy(mesh=moved).settings
    assert Darcy(mesh=mesh_path("l_shape")).settings == Darcy(mesh="l_shape").settings


def test_more_samples_than_mpi_has_communicators(comm):
    problem = Darcy(mesh=mesh.create_unit_square(comm, 2, 2))
    results = [problem.solve(problem.sample(rng(i))) for i in range(2100)]
    assert results[-1].x.array.max() > 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Darcy(mesh="squre"), "graded_square"),
        (lambda: Darcy(mesh=3), "mesh must be"),
        (lambda: Darcy(mesh=mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, dtype=np.float32)), "64"),
        (lambda: Darcy(degree=0), "degree"),
        (lambda: Darcy(permeability="lognormal"), "log-normal"),
        (lambda: Darcy(mesh=mesh.create_unit_square(MPI.COMM_WORLD, 3, 3), size_factor=2), ".geo"),
        (lambda: Elasticity(size_factor=3, clamped="wall"), "bottom"),
        (lambda: Elasticity(size_factor=3, loaded="left"), "no extent"),
        (lambda: Elasticity(mesh="bracket", size_factor=3, material=(1, 0.5)), "Poisson"),
        (lambda: Helmholtz(size_factor=3, window=(2, 3)), "misses"),
        (lambda: Hyperelasticity(mesh=mesh.create_unit_interval(MPI.COMM_WORLD, 9)), "2D mesh"),
        (lambda: Advection(4), "variant"),
        (lambda: NavierStokes(initial_vorticity=np.zeros(3)), "shape"),
    ],
)
def test_bad_options(build, message):
    with pytest.raises(InputError, match=message):
        build()
