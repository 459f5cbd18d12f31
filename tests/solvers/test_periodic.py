"""Advection, Burgers and Navier-Stokes against exact solutions and published data."""

import numpy as np
import pytest

from rrff_fenicsx.errors import ConvergenceError
from rrff_fenicsx.solvers import Advection, Burgers, NavierStokes


def in_order(u):
    return u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])]


def test_advection_moves_half_a_period(field, error):
    problem = Advection(3)
    u = field(problem.input_space, lambda x: np.sin(2 * np.pi * x[0]) + np.cos(4 * np.pi * x[0]))
    v = field(problem.input_space, lambda x: np.cos(4 * np.pi * x[0]) - np.sin(2 * np.pi * x[0]))
    assert error(problem.solve(u), v) < 1e-3


def test_advection_matches_the_published_data(reference_data, field, error):
    data, problem = np.load(reference_data / "advection2.npz"), Advection.paper(2)
    V, rng = problem.input_space, np.random.default_rng(0)
    for x, y in zip(data["x_train"][:5], data["y_train"], strict=False):
        assert error(problem.solve(field(V, x)), field(V, y)) < 1e-6
    ours = np.array([in_order(problem.sample(rng)) for _ in range(1000)])
    np.testing.assert_allclose(ours.mean(axis=0), data["x_train"].mean(axis=0), atol=0.08)
    np.testing.assert_allclose(ours.std(axis=0), data["x_train"].std(axis=0), atol=0.08)


def cole_hopf(values, viscosity, refinement=8):
    """Burgers at time 1, from the heat equation for the exponential of the potential."""
    n = refinement * len(values)
    k = np.arange(n // 2 + 1)
    spectrum = np.fft.rfft(values, norm="forward")[1:]
    potential = np.fft.irfft(
        np.r_[0, spectrum / (1j * k[1 : len(spectrum) + 1])], n, norm="forward"
    )
    heat = np.fft.rfft(np.exp(-potential / (2 * viscosity))) * np.exp(-viscosity * k**2)
    return (-2 * viscosity * np.fft.irfft(1j * k * heat) / np.fft.irfft(heat))[::refinement]


def test_burgers_matches_cole_hopf(field, error):
    problem, rng = Burgers(), np.random.default_rng(0)
    inputs = [problem.sample(rng) for _ in range(20)]
    for u, v in zip(inputs, problem.solve_batch(inputs), strict=True):
        assert error(v, field(problem.output_space, cole_hopf(in_order(u), 0.1))) < 1e-4
    variance = sum(2 * (25 / ((2 * np.pi * k) ** 2 + 25)) ** 2 for k in range(1, 64))
    draws = [problem.sample(rng).x.array for _ in range(1000)]
    assert np.var(draws) == pytest.approx(variance, rel=0.1)


def test_burgers_does_not_depend_on_the_batch():
    problem, rng = Burgers(), np.random.default_rng(0)
    inputs = [problem.sample(rng) for _ in range(11)]
    together = problem.solve_batch(inputs)
    apart = [problem.solve(inputs[0]), *problem.solve_batch(inputs[1:4])]
    apart += problem.solve_batch(inputs[4:])
    np.testing.assert_array_equal([v.x.array for v in together], [v.x.array for v in apart])


def test_taylor_green_vortex_decays_at_second_order(field, error):
    x = 2 * np.pi * np.arange(16) / 16
    vortex = 0.1 * np.outer(np.sin(2 * x), np.sin(2 * x))
    errors = []
    for steps in (50, 100):
        problem = NavierStokes(n=16, steps=steps, initial_vorticity=vortex)
        V = problem.input_space
        exact = field(V, vortex * np.exp(-8 * 0.025 * 10))
        errors.append(error(problem.solve(field(V, 0 * vortex)), exact))
    assert errors[1] < 1e-4 and np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_navier_stokes_keeps_a_manufactured_steady_flow(field, error):
    # The stream function a sin x + b sin 2y has a nonzero advection term.
    x, y = 2 * np.pi * np.mgrid[:16, :16] / 16
    a, b = 0.2, 0.1
    w = a * np.sin(x) + 4 * b * np.sin(2 * y)
    f = -6 * a * b * np.cos(x) * np.cos(2 * y) + 0.025 * (a * np.sin(x) + 16 * b * np.sin(2 * y))
    problem = NavierStokes(n=16, initial_vorticity=w)
    V = problem.input_space
    assert error(problem.solve(field(V, f)), field(V, w)) < 1e-5


def test_navier_stokes_matches_the_published_pairs(reference_data, field, error):
    data = np.load(reference_data / "navier_stokes_pairs.npz")
    problem = NavierStokes(initial_vorticity=data["initial_vorticity"])
    V, rng = problem.input_space, np.random.default_rng(0)
    for x, y in zip(data["x"], data["y"], strict=True):
        assert error(problem.solve(field(V, x)), field(V, y)) < 3e-3
    ours = np.std([problem.sample(rng).x.array for _ in range(100)])
    assert ours == pytest.approx(data["x"].std(), rel=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "scale"),
    [(Burgers, 100), (NavierStokes, 100), (lambda: Burgers(viscosity=1e-3), 3)],
)
def test_flows_beyond_the_resolution_raise(build, scale):
    problem = build()
    u = problem.sample(np.random.default_rng(0))
    u.x.array[:] *= scale
    with pytest.raises(ConvergenceError):
        problem.solve(u)
