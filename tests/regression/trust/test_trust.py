import warnings

import numpy as np
import psutil
import pytest
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from maps import Wave, distance, fitted, plus, square, wave
from rrff_fenicsx.solvers import Darcy


@pytest.fixture(scope="module")
def darcy():
    data = rf.generate(Darcy(size_factor=4), 700, progress=False)
    return rf.Surrogate(data.input_space, data.output_space).fit(data[:300]), data[300:]


@pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")
@pytest.mark.slow
def test_bounds_and_deviations_are_calibrated(darcy):
    surrogate, test = darcy
    results = [surrogate.uncertainty(u) for u in test.inputs]
    assert 0.86 <= np.mean(surrogate.errors(test) <= [r.bound for r in results]) <= 0.95
    misses = np.array(
        [r.prediction.x.array - v.x.array for r, v in zip(results, test.outputs, strict=True)]
    )
    deviations = np.array([r.std.x.array for r in results])
    assert 0.8 < np.linalg.norm(misses) / np.linalg.norm(deviations) < 1.25
    assert np.mean(abs(misses) <= 2 * deviations) > 0.92
    assert not misses[deviations == 0].any()


def test_only_far_inputs_warn(darcy):
    surrogate, test = darcy
    with warnings.catch_warnings(record=True, action="always") as alarms:
        for u in test.inputs:
            surrogate.predict(u)
    assert len(alarms) <= 0.02 * len(test)
    u = test.inputs[0]
    for far in (plus(u, 2, u), lambda x: 7.5 + 12 * np.sin(40 * x[0])):
        with pytest.warns(rf.ExtrapolationWarning):
            surrogate.predict(far)


def test_parameters_beyond_their_range_warn_and_few_samples_give_no_bound():
    surrogate = fitted(2, fem.functionspace(square(), ("P", 1)))
    with pytest.warns(rf.ExtrapolationWarning, match="1 of 2 inputs, first sample 1"):
        surrogate.predict([[1, 1], [1, 4]])
    assert surrogate.uncertainty([1, 1], 0.99).bound == np.inf
    with pytest.raises(rf.InputError, match="confidence"):
        surrogate.uncertainty([1, 1], 90)


def test_units_and_origin_do_not_matter():
    data = rf.generate(Darcy(size_factor=4), 61, progress=False)
    spaces, predictions = (data.input_space, data.output_space), []

    def changed(function, scale, shift):
        function.x.array[:] = scale * (function.x.array + shift)
        return function

    for a, b, shift in [(1, 1, 0), (1e-6, 1e6, 3)]:
        inputs = [changed(u, a, shift) for u in data.inputs]
        outputs = [changed(v, b, -shift) for v in data.outputs]
        surrogate = rf.Surrogate(*spaces).fit(inputs[:60], outputs[:60])
        predictions.append(changed(surrogate.predict(inputs[60]), 1 / b, shift * b))
        assert surrogate.info["local_rounds"] > 0
    assert distance(*predictions) < 1e-7


@pytest.mark.slow
def test_thousands_of_samples_and_predictions_leak_nothing(comm):
    """MPICH has about 2048 communicators, so leaking one a call would end the run."""
    problem = Wave()
    data = rf.generate(problem, 5000, progress=False)
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("P", 2))
    surrogate = fitted(V, V)
    u, out, used = wave(problem.output_space, 1, 1), fem.Function(problem.output_space), []
    for _ in range(5):
        for _ in range(1000):
            surrogate.predict(u, out=out)
        used.append(psutil.Process().memory_info().rss)
    assert len(data) == 5000
    assert used[-1] - used[0] < 2e6
