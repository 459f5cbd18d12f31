import pickle

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import least_squares

import rrff_fenicsx as rf
from maps import fitted, pairs, square, wave
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.fem.transfer.point_space import evaluate_at

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning"),
]
POINTS = np.random.default_rng(1).random((5, 2))
X = np.array([0.9, 1.2])


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("P", 1))


@pytest.fixture(scope="module")
def model(V):
    return rf.Surrogate(2, V, local_correction=False).fit(*pairs(2, V, 30))


def at_points(u):
    return evaluate_at(u.function_space, POINTS)(u).ravel()


def assembled(u, integrands):
    values = [fem.assemble_scalar(fem.form(integrand(u))) for integrand in integrands]
    return u.function_space.mesh.comm.allreduce(np.array(values))


def check_against_predictions(surrogate, g, read, x=X):
    np.testing.assert_allclose(g(x), read(surrogate.predict(x)), rtol=1e-6)
    slopes = np.transpose([read(surrogate.jvp(x, dx)) for dx in np.eye(len(x))])
    np.testing.assert_allclose(g.jacobian(x), slopes, atol=1e-6 * abs(slopes).max())


@pytest.mark.complex
def test_points(model):
    g = pickle.loads(pickle.dumps(model.observe(POINTS)))
    check_against_predictions(model, g, at_points)
    assert g.std(X) == pytest.approx(abs(at_points(model.uncertainty(X).std)), rel=0.02)
    assert g(np.array([X, X]))[1] == pytest.approx(g(list(X)))
    assert g.std(np.array([X, X]))[1] == pytest.approx(g.std(X))
    assert len(model.observe([0.3, 0.4])(X)) == 1


@pytest.mark.complex
@pytest.mark.parametrize("name", ["P3 quadrilateral", "mixed", "symmetric", "RT"])
def test_points_and_forms_in_other_spaces(name):
    cell = "quadrilateral" if "quad" in name else "triangle"
    element = {
        "P3 quadrilateral": basix.ufl.element("P", cell, 3),
        "mixed": basix.ufl.mixed_element(
            [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
        ),
        "symmetric": basix.ufl.element("DG", cell, 1, shape=(2, 2), symmetry=True),
        "RT": basix.ufl.element("RT", cell, 1),
    }[name]
    W = fem.functionspace(square(cell=mesh.CellType[cell]), element)
    surrogate, weight = fitted(2, W, 12), wave(W, 2, 1)
    check_against_predictions(surrogate, surrogate.observe(POINTS), at_points)
    g = surrogate.observe(ufl.inner(weight, ufl.TestFunction(W.clone())) * ufl.ds)
    integrand = lambda u: ufl.inner(u, weight) * ufl.ds  # noqa: E731
    check_against_predictions(surrogate, g, lambda u: assembled(u, [integrand]))


@pytest.mark.parametrize(
    ("values", "bounds", "scale"),
    [
        (lambda x, a, b: 10 ** (-5 * a) * np.exp(-4 * b * x[0]), None, "logarithm"),
        (lambda x, a, b: 10 ** (-5 * a) * np.sin(3 * b * x[0] + 1), None, "norm times shape"),
        (lambda x, a, b: 1 / (1 + np.exp(9 * (a * x[0] - b / 2))), (0, 1), "logit"),
    ],
)
def test_outputs_on_other_scales(V, values, bounds, scale):
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (30, 2))
    outputs = [interpolate_callable(lambda x, row=row: values(x, *row), V) for row in rows]
    surrogate = rf.Surrogate(2, V, bounds=bounds, local_correction=False).fit(rows, outputs)
    assert scale in str(surrogate.info)
    check_against_predictions(surrogate, surrogate.observe(POINTS), at_points)
    std = surrogate.observe(POINTS).std(X)
    assert std == pytest.approx(at_points(surrogate.uncertainty(X).std), rel=0.1)
    g = surrogate.observe([fem.form(ufl.TestFunction(V) * measure) for measure in (ufl.dx, ufl.ds)])
    integrands = [lambda u: u * ufl.dx, lambda u: u * ufl.ds]
    check_against_predictions(surrogate, g, lambda u: assembled(u, integrands))


def test_its_size_does_not_follow_the_mesh():
    sizes = []
    for n in (40, 80):
        W = fem.functionspace(square(n=n), ("P", 1))
        sizes.append(len(pickle.dumps(fitted(2, W, 8).observe(ufl.TestFunction(W) * ufl.dx))))
    assert sizes[1] < 1.1 * sizes[0]


def test_finite_differences_find_the_optimum(model):
    g = model.observe(POINTS)
    target = g(X) + 1e-3 * np.arange(5)
    exact, plain = (
        least_squares(lambda x: g(x) - target, [1, 1], jac).x for jac in (g.jacobian, "2-point")
    )
    assert plain == pytest.approx(exact, abs=1e-5)


def test_parts_categories_and_fields_as_inputs(V, comm):
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (20, 2))
    inputs = [{"p": [a, "xy"[i % 2]], "f": wave(V, b, 0)} for i, (a, b) in enumerate(rows)]
    outputs = [{"u": wave(V, a, b + i % 2), "n": [a, a * b]} for i, (a, b) in enumerate(rows)]
    surrogate = rf.Surrogate({"p": 2, "f": V}, {"u": V, "n": 2}, rf.KernelRidge(0.3, 1e-6, 7))
    g = surrogate.fit(inputs, outputs).observe({"u": POINTS, "n": [1]})

    def dofs(f):
        return np.concatenate(comm.allgather(f.x.array[: V.dofmap.index_map.size_local]))

    def read(v):
        return np.append(at_points(v["u"]), v["n"][1])

    u, du = {"p": [1, "y"], "f": wave(V, 1.1, 0)}, {"p": [1, 0], "f": wave(V, 2, 1)}
    x = u | {"f": dofs(u["f"])}
    assert g(x) == pytest.approx(read(surrogate.predict(u)))
    slope = g.jacobian([1, "y", *x["f"]]) @ np.r_[1, 5, dofs(du["f"])]
    assert slope == pytest.approx(read(surrogate.jvp(u, du)), rel=1e-5)
    with pytest.raises(rf.InputError, match=r"'z', not one of \['x', 'y'\]"):
        g(x | {"p": [1, "z"]})


def test_mistakes(V, model):
    u, other = ufl.TestFunction(V), fem.functionspace(V.mesh, ("P", 2))
    for sensors, message in [
        ([[0.5, 1.5]], "outside the mesh"),
        ([], "list of points"),
        (fem.Function(V), "list of points"),
        (u * ufl.TrialFunction(V) * ufl.dx, "must be a linear form"),
        (ufl.TestFunction(other) * ufl.dx, "own output space"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            model.observe(sensors)
    for x, message in [(np.ones(3), "must be 2 values"), (np.array([1, np.inf]), "finite")]:
        with pytest.raises(rf.InputError, match=message):
            model.observe(POINTS)(x)


def test_needs_neither_dolfinx_nor_mpi(model, comm, tmp_path, launch):
    g = model.observe(POINTS)
    if comm.size > 1:
        assert all(np.array_equal(other, g(X)) for other in comm.allgather(g(X)))
        return
    (tmp_path / "g.pkl").write_bytes(pickle.dumps(g))
    script = """
import pickle, sys
sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None)
g = pickle.load(open(sys.argv[1], "rb"))
print(g([0.9, 1.2])[0], g.jacobian([0.9, 1.2])[0, 0], g.std([0.9, 1.2])[0])
"""
    found = np.array(launch(1, "-c", script, tmp_path / "g.pkl").stdout.split(), float)
    assert found == pytest.approx([g(X)[0], g.jacobian(X)[0, 0], g.std(X)[0]])
