import numpy as np
import pytest

import rrff_fenicsx as rf

X = np.random.default_rng(0).standard_normal((12, 6))


@pytest.mark.parametrize("nu", [np.inf, 3])
def test_the_theorem_s_bound_holds(nu):
    needed = rf.conditioning(X, n_features=1, sigma=5, nu=nu).features_required
    assert needed == np.ceil(6 * 12 * np.log(24 / 0.05) / 0.25**2)
    for seed in range(10):
        report = rf.conditioning(X, n_features=needed, sigma=5, nu=nu, seed=seed)
        assert report.enough_features
        assert report.well_separated
        assert report.deviation <= report.bound


def test_deviation_falls_like_the_inverse_root():
    counts = [100, 1000, 10_000]
    deviations = [
        np.mean([rf.conditioning(X, n_features=n, sigma=5, seed=s).deviation for s in range(10)])
        for n in counts
    ]
    assert np.polyfit(np.log(counts), np.log(deviations), 1)[0] == pytest.approx(-0.5, abs=0.05)


def test_measures_the_matrix_of_the_text_s_form_and_notices_close_samples():
    report = rf.conditioning(X, n_features=50, sigma=0.3)
    w = rf.RRFF(50, sigma=0.3, form="text").fit(X, X).frequencies_
    values = np.linalg.svd(np.exp(1j * X @ w.T) / np.sqrt(50), compute_uv=False)
    assert report.largest_singular_value == pytest.approx(values[0])
    assert report.smallest_singular_value == pytest.approx(values[-1])
    assert not report.well_separated
    assert not report.enough_features
