"""Outputs in any units, over decades, and with noise."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.interpolate import RBFInterpolator

import rrff_fenicsx as rf
from benchmarks import parametric, stress
from maps import check_derivatives, distance, square, wave
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable

pytestmark = pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")
P = np.random.default_rng(0).random((110, 3))
x = np.linspace(0, 1, 40)


def quantities(a, b, c):
    return [2e8 * (1 + a + b**2), 1e-7 * (2 + np.sin(5 * c) * b), 10 ** (-5 * a) * (1 + c)]


def errors(Y, **options):
    model = rf.AutoRRFF(**options).fit(P[:50], Y[:50])
    return np.abs(model.predict(P[50:]) / Y[50:] - 1).mean(axis=0), model.choices_


@pytest.fixture(scope="module")
def alone():
    return np.array([errors(column)[0] for column in quantities(*P.T)])


@pytest.mark.parametrize("nodes", [1, 20])
def test_columns_are_learned_as_if_alone(alone, nodes):
    Y = np.transpose(quantities(*P.T))[:, None] * (1 + x[:nodes, None])
    together = errors(Y.reshape(len(P), -1))[0].reshape(nodes, 3).max(axis=0)
    assert (together < np.maximum(1.5 * alone, 2e-6)).all()


@pytest.fixture(scope="module")
def components():
    V = fem.functionspace(square(), ("P", 1, (3,)))
    outputs = [
        interpolate_callable(lambda x, p=p: np.outer(quantities(*p), 1 + x[0]), V) for p in P
    ]
    return rf.Surrogate(3, V).fit(P[:50], outputs[:50]), outputs


def component_errors(model, outputs):
    pairs = zip(model.predict(P[80:]), outputs[80:], strict=True)
    misses = np.abs([p.x.array / v.x.array - 1 for p, v in pairs])
    return misses.reshape(-1, model.output_space.value_size).mean(axis=0)


@pytest.mark.parallel
@pytest.mark.slow
def test_components_are_learned_as_if_alone_and_stay_so(components, shared_tmp):
    model, outputs = components
    assert model.info["output_blocks"] == 3
    S = fem.functionspace(model.output_space.mesh, ("P", 1))
    for i, together in enumerate(component_errors(model, outputs)):
        own = [interpolate_callable(lambda x, v=v: v * (1 + x[0]), S) for v in quantities(*P.T)[i]]
        assert together < 1.5 * component_errors(rf.Surrogate(3, S).fit(P[:50], own[:50]), own)
    model.save(shared_tmp / "model.h5")
    loaded = rf.Surrogate.load(shared_tmp / "model.h5", 3, model.output_space)
    assert distance(loaded.predict(P[60]), model.predict(P[60])) < 1e-8
    assert (component_errors(loaded.update(P[50:80], outputs[50:80]), outputs) < 1e-4).all()


@pytest.mark.slow
def test_derived_stress_beats_a_quintic_interpolator():
    (row,) = stress.run(n=2, counts=(60,), tests=20)
    assert row["Surrogate"] < min(row["quintic"], 0.05)


@pytest.mark.slow
def test_many_samples_overrule_a_scale_that_helps_few():
    X = np.random.default_rng(1).random((500, 4))
    Y = np.array([parametric.oscillator(p) for p in X])
    few, many = (rf.AutoRRFF().fit(X[:count], Y[:count]) for count in (150, 400))
    assert [model.choices_["output_scale"] for model in (few, many)] == [
        "norm times shape",
        "plain",
    ]
    assert rf.relative_error(many.predict(X[400:]), Y[400:]) < 3e-4


@pytest.mark.parametrize("count", [6, 12])
def test_few_samples_over_decades_do_as_well_as_logarithms_by_hand(count):
    X = np.random.default_rng(2).uniform(0.1, 10, (count + 100, 2))
    Y = np.array([parametric.heated_wall(p) for p in X])
    assert parametric.beside_logarithms(X, Y, count)["over by hand"] < 1.2


def test_a_logarithm_gives_a_moderate_answer_at_zero_and_below():
    X = 0.1 + 9.9 * P[:12, :1]
    model = rf.AutoRRFF(log_outputs=False).fit(X, np.log(X) * (1 + x))
    assert model.choices_["log_inputs"] == 1
    assert model.predict([[0], [-1]])[:, 0] == pytest.approx(np.log(X.min() / 50), rel=0.05)


def test_few_samples_do_not_take_the_logarithm_of_negligible_values():
    X = [0.01, 0.3] * np.array([100, 10]) ** np.random.default_rng([2, 2, 7]).random((107, 2))
    Y = np.array([parametric.convection(p) for p in X])
    assert rf.relative_error(rf.AutoRRFF().fit(X[:7], Y[:7]).predict(X[7:]), Y[7:]) < 1


def test_six_decades_take_a_logarithm():
    Y = np.array([10 ** (-6 * a) * np.exp(-(1 + 4 * b) * x) * (1 + c * x * x) for a, b, c in P])
    (found, choices), plain = errors(Y), errors(Y, log_outputs=False)[0]
    assert choices["output_scale"] == "logarithm"
    assert found.max() < 2e-4
    assert plain.min() > 1


@pytest.mark.parallel
def test_norms_over_decades_are_learned_apart_from_shapes():
    V = fem.functionspace(square(), ("P", 1))

    def output(a, b, c):
        return interpolate_callable(lambda x: 1e4**a * x[1] * np.cos((2 + b) * x[0] + c), V)

    outputs = [output(*p) for p in P]
    model = rf.Surrogate(3, V).fit(P[:50], outputs[:50])
    assert model.info["output_scale"] == "norm times shape"
    before = model.errors(P[80:], outputs[80:]).mean()
    assert before < 1e-3
    check_derivatives(model, P[60], P[61], wave(V, 1, 2))
    assert model.update(P[50:80], outputs[50:80]).errors(P[80:], outputs[80:]).mean() < before
    assert model.update(P[80:81], [fem.Function(V)]).info["output_scale"] == "plain"


def test_only_the_parameters_that_gain_take_a_logarithm():
    X = np.c_[0.1 + 9.9 * P[:, :2], P[:, 2]]
    Y = np.outer(1 / X[:, 0], 1 - x) + np.outer(1 / X[:, 1], x) + np.sin(np.outer(X[:, 2], 4 * x))
    logged, plain = (rf.AutoRRFF(log_inputs=log).fit(X[:60], Y[:60]) for log in (True, False))
    assert logged.choices_["log_inputs"] == 2
    found = [rf.relative_error(model.predict(X[60:]), Y[60:]) for model in (logged, plain)]
    assert found[0] < found[1] / 5


def test_a_moving_shock_is_learned_as_well_as_by_splines():
    Y = 2 + np.tanh((np.linspace(0, 1, 300) - P[:, :1] ** 2) / 0.002)
    X, train = P[:, :1], (P[:40, :1], Y[:40])
    peers = [RBFInterpolator(*train, kernel=kernel) for kernel in ("cubic", "thin_plate_spline")]
    own, *others = (
        rf.relative_error(f(X[40:]), Y[40:]) for f in (rf.AutoRRFF().fit(*train).predict, *peers)
    )
    assert own < 1.1 * min(others)


@pytest.mark.parallel
def test_noise_is_smoothed_out_of_the_gradient(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 24, 24), ("P", 1))
    data = rf.Dataset(2, V, P[:, :2], [wave(V, 1 + a, 3 * b) for a, b, _ in P])
    noisy, test = data[:40].with_noise(0.05), data[40:60]
    model = rf.Surrogate(2, V, local_correction=False).fit(noisy)
    fixed = rf.Surrogate(2, V, rf.KernelRidge(0.3, 1e-3, 7), local_correction=False).fit(noisy)
    assert model.errors(test, norm="H1").mean() < 0.25 * fixed.errors(test, norm="H1").mean()
    assert model.errors(test).mean() < fixed.errors(test).mean()
    assert rf.Surrogate(2, V, local_correction=False).fit(data[:40]).info["smoothing"] == 0
