from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import rrff_fenicsx as rf
from maps import check_derivatives, square, wave
from rrff_fenicsx.solvers import Darcy

pytestmark = pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")


def darcy_data(comm):
    problem = Darcy(size_factor=4, permeability="log-normal", comm=comm)
    return rf.generate(problem, 100, progress=False)


def fit(data, regressor=None, **options):
    return rf.Surrogate(data.input_space, data.output_space, regressor, **options).fit(data[:80])


@pytest.fixture(scope="module")
def darcy():
    data = darcy_data(MPI.COMM_WORLD)
    return fit(data), data


@pytest.mark.slow
def test_a_log_normal_field_is_learned_far_better(darcy):
    surrogate, data = darcy
    plain = fit(data, rf.AutoRRFF(log_inputs=False))
    assert (surrogate.info["log_inputs"], plain.info["log_inputs"]) == (1, 0)
    assert surrogate.errors(data[80:]).mean() < 0.5 * plain.errors(data[80:]).mean()


@pytest.mark.slow
def test_a_logarithm_that_hinders_the_local_correction_is_given_up():
    data = rf.generate(Darcy(permeability="log-normal"), 360, progress=False)
    spaces = data.input_space, data.output_space
    plain, local = (rf.Surrogate(*spaces, local_correction=on).fit(data[:300]) for on in (0, 1))
    assert [model.info["output_scale"] for model in (plain, local)] == ["logarithm", "plain"]
    assert local.errors(data[300:]).mean() < 0.45 * plain.errors(data[300:]).mean()


@pytest.mark.parallel
def test_ranks_and_files_change_nothing(darcy, shared_tmp):
    surrogate, data = darcy
    surrogate.save(shared_tmp / "model.h5")
    alone = darcy_data(MPI.COMM_SELF)
    loaded = rf.Surrogate.load(shared_tmp / "model.h5", alone.input_space, alone.output_space)
    errors = surrogate.errors(data[80:])
    np.testing.assert_allclose(loaded.errors(alone[80:]), errors, rtol=1e-7)
    np.testing.assert_allclose(fit(alone).errors(alone[80:]), errors, rtol=1e-4)


def test_derivatives_cover_the_scale(darcy):
    surrogate, data = darcy
    assert surrogate.info["local_rounds"] > 0
    u, w = data[90]
    du = wave(data.input_space, 2, 3)
    du.x.array[:] *= 0.1 * u.x.array
    check_derivatives(surrogate, u, du, w)


def test_added_samples_go_on_the_same_scale(darcy):
    data = darcy[1]
    surrogate = fit(data, local_correction=False)
    before = surrogate.errors(data[80:]).mean()
    assert surrogate.update(data[80:]).errors(data[80:]).mean() < 0.5 * before


@pytest.mark.parallel
def test_only_the_skewed_parameter_is_changed():
    V = fem.functionspace(square(), ("P", 1))
    a, b = np.random.default_rng(0).uniform(0.5, 1.5, (2, 70))
    inputs, outputs = np.c_[a, 1e4**b], [wave(V, *pair) for pair in zip(a, b, strict=True)]
    errors = []
    for log_inputs in (True, False):
        surrogate = rf.Surrogate(2, V, rf.AutoRRFF(log_inputs=log_inputs), local_correction=False)
        assert surrogate.fit(inputs[:60], outputs[:60]).info["log_inputs"] == log_inputs
        errors.append(surrogate.errors(inputs[60:], outputs[60:]).mean())
    assert errors[0] < errors[1] / 5


def skewed_fields(count):
    rng = np.random.default_rng(0)
    return np.exp(rng.standard_normal((count, 4)) @ rng.standard_normal((4, 30)) / 2)


def test_units_and_origin_do_not_matter():
    X = skewed_fields(70)
    # Noise keeps the tuning's scores clear of rounding, which could tip a close choice.
    Y, predictions = rf.add_noise(np.log(X)[:, :5] + np.sin(np.log(X)[:, 5:10]), 0.01), []
    for inputs in (X, 1e-6 * (X - 3), 1e6 * (X + 3)):
        model = rf.AutoRRFF(split_outputs=False).fit(inputs[:60], Y[:60])
        assert model.choices_["log_inputs"] == 1
        predictions.append(model.predict(inputs[60:]))
    np.testing.assert_allclose(predictions[1:], [predictions[0]] * 2, atol=1e-6)


def test_a_linear_map_of_skewed_inputs_stays_exact():
    X = skewed_fields(70)
    model = rf.AutoRRFF().fit(X[:60], X[:60].cumsum(axis=1))
    assert model.choices_["log_inputs"] == 0
    assert rf.relative_error(model.predict(X[60:]), X[60:].cumsum(axis=1)) < 1e-6
