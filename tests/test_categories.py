"""Inputs that their labels alone tell apart."""

import itertools

import numpy as np
import pytest
from dolfinx import fem

import rrff_fenicsx as rf
from maps import distance, square, wave


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("P", 1))


def samples(V, levels):
    return [[f"material {k}"] for k in levels], [wave(V, k, 1 / k, k) for k in levels]


@pytest.mark.parametrize(
    ("labels", "repeats"), [(2, 1), pytest.param(3, 8, marks=pytest.mark.parallel), (12, 1)]
)
def test_each_label_gives_its_own_output(V, labels, repeats, shared_tmp):
    inputs, outputs = samples(V, [*range(1, labels + 1)] * repeats)
    rf.Surrogate(1, V).fit(inputs, outputs).save(shared_tmp / "model.h5")
    model = rf.Surrogate.load(shared_tmp / "model.h5", 1, V)
    assert model.errors(inputs, outputs).max() < 1e-6
    assert model.update(inputs[:1], outputs[:1]).errors(inputs, outputs).max() < 1e-6
    if labels * repeats >= 9:
        assert model.uncertainty(inputs[0]).bound < 0.01


def test_noisy_repeats_are_averaged_and_set_the_bound(V):
    clean = rf.Dataset(1, V, *samples(V, [1, 2, 3] * 16))
    noisy, fresh = clean.with_noise(0.05), clean.with_noise(0.05, seed=1)
    model = rf.Surrogate(1, V).fit(noisy)
    assert model.errors(clean).max() < 0.025
    bounds = np.array([model.uncertainty(row).bound for row in fresh.inputs])
    assert np.mean(model.errors(fresh) <= bounds) >= 0.8
    assert bounds.max() < 0.1


@pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")
def test_a_new_combination_of_labels_has_a_wide_bound(V):
    levels = [*itertools.product(range(1, 5), range(1, 5))]
    inputs, outputs = [[f"a{i}", f"b{j}"] for i, j in levels], [wave(V, *ij) for ij in levels]
    model = rf.Surrogate(2, V).fit(inputs[1:], outputs[1:])
    errors = model.errors(inputs, outputs)
    assert errors[1:].max() < 1e-6
    new, known = (model.uncertainty(row).bound for row in inputs[:2])
    assert 10 * known < errors[0] < new


@pytest.mark.parallel
def test_labels_beside_inputs_that_add_nothing(V):
    labels, outputs = samples(V, range(1, 7))
    inputs = [[[name, k % 3], outputs[0]] for k, (name,) in enumerate(labels)]
    model = rf.Surrogate([2, V], V).fit(inputs, outputs)
    assert distance(model.predict(inputs[3]), outputs[3]) < 1e-6


def test_the_bound_covers_samples_that_the_model_could_not_fit(V):
    inputs = np.arange(14.0)[:, None]
    outputs = [wave(V, *ab) for ab in 9 * np.random.default_rng(0).random((14, 2))]
    model = rf.Surrogate(1, V, local_correction=False).fit(inputs, outputs)
    bounds = [model.uncertainty(row).bound for row in inputs]
    assert np.mean(model.errors(inputs, outputs) <= bounds) >= 0.8
