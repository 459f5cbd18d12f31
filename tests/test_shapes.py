import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from maps import norm
from rrff_fenicsx.fem.meshes.mesh_arrays import build_mesh, gather_mesh
from rrff_fenicsx.fem.shapes.reference import Mapped

WORLD = MPI.COMM_WORLD
QUICK = {"regressor": rf.KernelRidge(0.3, 1e-9, 7), "local_correction": False, "varying_mesh": True}
ELEMENT = ("Lagrange", 2)


def numbers(count, seed=0):
    return np.random.default_rng(seed).uniform(0.7, 1.4, (count, 2))


def bent(x, p):
    """A trapezium, whose nodes crowd to one side as no morphing would have them."""
    s = x[0] + 0.5 * (p[0] - 1) * x[0] * (1 - x[0])
    return np.array([p[0] * s, x[1] * (1 + (p[1] - 1) * s), *x[2:]])


def shape(p, n=4, dim=2, comm=WORLD, cell=mesh.CellType.triangle):
    domain = (
        mesh.create_unit_square(comm, n, n, cell)
        if dim == 2
        else mesh.create_unit_cube(comm, n, 2, 2)
    )
    domain.geometry.x[:] = bent(domain.geometry.x.T, p).T
    return domain


def solution(domain, p, gain=1):
    """Quadratic, so that no interpolation changes it."""
    u = fem.Function(
        domain if isinstance(domain, fem.FunctionSpace) else fem.functionspace(domain, ELEMENT)
    )
    u.interpolate(lambda x: gain * (1 + p[1] * x[0] * (p[0] - x[0]) + x[1] + x[2]))
    return u


def error(u, true):
    domain = true.function_space.mesh
    return norm(u - true, domain) / norm(true, domain)


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(shape([1, 1]), ELEMENT)


@pytest.fixture(scope="module")
def model(V):
    return rf.Surrogate(0, V, varying_mesh=True).fit(
        None, (solution(shape(p), p) for p in numbers(30))
    )


@pytest.mark.complex
@pytest.mark.parallel
def test_the_shape_alone_as_the_input(model):
    true = solution(shape([1.2, 0.8]), [1.2, 0.8])
    W = true.function_space
    for u in (
        model.predict(space=W),
        model.predict([], space=W),
        model.predict(None, space=[W])[0],
    ):
        assert u.function_space is W and error(u, true) < 1e-3
    estimate = model.uncertainty(space=W)
    assert estimate.std.function_space is W and 0 < estimate.bound < 1e-2
    with pytest.warns(rf.ExtrapolationWarning, match="shape"):
        model.predict(space=fem.functionspace(shape([2.5, 3]), ELEMENT))


@pytest.mark.parallel
def test_errors_are_taken_on_the_sample_s_own_domain(model):
    domain = shape([1.3, 1.4])
    wrong = solution(domain, [0, 5])
    expected = error(model.predict(space=wrong.function_space), wrong)
    assert model.errors(None, [wrong])[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_one_mesh_moved_in_place_with_a_field_and_numbers(dim):
    domain = shape([1, 1], 3, dim)
    rest, V = domain.geometry.x.copy(), fem.functionspace(domain, ELEMENT)
    U = fem.functionspace(domain, ("DG", 0))
    P = np.column_stack([numbers(60), numbers(60, 1)[:, 0]])

    def inputs(P):
        for p in P:
            domain.geometry.x[:] = bent(rest.T, p).T
            yield {"gain": lambda x, p=p: p[2] + 0 * x[0], "unused": [1.0]}

    model = rf.Surrogate({"gain": U, "unused": 1}, {"u": V, "length": 1}, **QUICK)
    model.fit(inputs(P), ({"u": solution(V, p, p[2]), "length": p[0]} for p in P))
    (sample,) = inputs([p := [1.1, 0.9, 1.2]])
    result = model.predict(sample)
    assert result["u"].function_space is V and error(result["u"], solution(V, p, 1.2)) < 3e-3
    assert result["length"] == pytest.approx([1.1], rel=3e-3)
    true = solution(shape(p, 3, dim), p, 1.2)
    assert error(model.predict(sample, space={"u": true.function_space})["u"], true) < 3e-3
    np.testing.assert_array_equal(domain.geometry.x, bent(rest.T, p).T)


@pytest.mark.parallel
def test_the_same_cells_in_another_order(model):
    arrays = gather_mesh(shape([1.2, 0.8]), everywhere=True)
    arrays.cells = arrays.cells[::-1, ::-1].copy()
    true = solution(build_mesh(arrays, WORLD).mesh, [1.2, 0.8])
    usual = solution(shape([1.2, 0.8]), [1.2, 0.8])
    np.testing.assert_allclose(*model.errors(None, [true, usual]), rtol=1e-6)


@pytest.mark.parallel
def test_a_model_of_moved_nodes_predicts_on_a_new_mesh(model, shared_tmp):
    model.save(shared_tmp / "model.h5")
    alone = rf.Surrogate.load(shared_tmp / "model.h5", comm=MPI.COMM_SELF)
    loaded = rf.Surrogate.load(shared_tmp / "model.h5", 0, model.output_space)
    errors = [
        m.errors(None, [solution(shape([1.2, 0.8], n, comm=comm), [1.2, 0.8]) for n in (4, 7)])
        for m, comm in [
            (model, WORLD),
            (loaded, WORLD),
            (alone, MPI.COMM_SELF),
            (pickle.loads(pickle.dumps(alone)), MPI.COMM_SELF),
        ]
    ]
    assert errors[0].max() < 3e-3
    np.testing.assert_allclose(errors, [errors[0]] * 4, rtol=1e-3)


def test_remeshed_samples_and_their_dataset_file(V, shared_tmp):
    P = numbers(30)
    samples = [solution(shape(p, 3 + i % 4), p) for i, p in enumerate(P)]
    rf.Dataset(0, V, None, samples, varying_mesh=True).save(shared_tmp / "data.h5")
    data = rf.Dataset.load(shared_tmp / "data.h5", 0, V)
    for i in (2, -1):
        stored = data[i][1]
        assert error(stored, solution(stored.function_space, P[i])) < 1e-9
        area = norm(ufl.as_ufl(1.0), stored.function_space.mesh) ** 2
        assert area == pytest.approx(P[i, 0] * (1 + P[i, 1]) / 2)
    model = rf.Surrogate(0, V, **QUICK).fit(data[np.arange(30) % 4 != 1])
    quadrilaterals = shape([1.2, 0.8], 5, cell=mesh.CellType.quadrilateral)
    assert model.errors(None, [solution(quadrilaterals, [1.2, 0.8])]) < 2e-3
    before = model.errors(data[1:2])
    assert model.update(data[1:2]).errors(data[1:2]) < before / 3
    spaces = [fem.functionspace(shape(p), ELEMENT) for p in (P[0], [1.9, 0.4])]
    assert model.propose(None, space=spaces) == [1]


@pytest.mark.parallel
def test_the_user_s_map_in_three_dimensions():
    V, P = fem.functionspace(shape([1, 1], 2, 3), ELEMENT), numbers(16) * [1, 0] + [0, 1]

    def mapped(value, p):
        return Mapped(value, lambda x: bent(x, p))

    samples = [mapped(solution(shape(p, 3 + i % 2, 3), p), p) for i, p in enumerate(P)]
    model = rf.Surrogate(0, V, **QUICK).fit(None, samples)
    true = solution(shape([1.1, 1], 5, 3), [1.1, 1])
    assert error(model.predict(space=mapped(true.function_space, [1.1, 1])), true) < 1e-3
    for sample, message in [
        (true, "sample 1: its cells differ.*Mapped"),
        (mapped(true, [0.7, 1]), "sample 1: its map gives a domain of 0.636 times"),
        (Mapped(true, lambda x: bent(x, [1.1, 1]) * [[1], [1], [-1]]), "inverts 48 cells"),
        (Mapped(true, lambda x: x[0]), "must return"),
        (Mapped(true, lambda x: bent(x, [1.1, 1]) + 3), "sample 1 does not fit"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            rf.Dataset(0, V, None, [samples[0], sample], varying_mesh=True)


@pytest.mark.parallel
def test_refusals(V, model):
    arrays = gather_mesh(shape([1, 1], 5), everywhere=True)
    centres = arrays.points[arrays.cells].mean(axis=1)
    arrays.cells = arrays.cells[(abs(centres - 0.5) > 0.1).any(axis=1)]
    holed, folded, good = build_mesh(arrays, WORLD).mesh, shape([1, 1]), solution(V, [1, 1])
    folded.geometry.x[np.isclose(folded.geometry.x[:, :2], 0.5).all(axis=1), 0] = 0.9
    for domain, message in [
        (holed, "sample 1: it has another topology: 1 piece with 1 hole"),
        (folded, r"sample 1: that inverts \d cells"),
        (shape([1, 1], 2, 3), "3D cells"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            rf.Surrogate(0, V, varying_mesh=True).fit(None, [good, solution(domain, [1, 1])])
    with pytest.raises(rf.InputError, match="varying_mesh=True"):
        rf.Surrogate(1, V).fit([[1], [2]], [good, solution(shape([0.5, 1]), [1, 1])])
    with pytest.raises(rf.InputError, match="jvp does not work with varying_mesh"):
        model.jvp([], [])


def test_a_list_of_samples_on_one_mesh_has_one_shape_and_warns(V):
    with pytest.warns(UserWarning, match="same shape"):
        rf.Surrogate(2, V, **QUICK).fit(numbers(5), [solution(V, p) for p in numbers(5)])
