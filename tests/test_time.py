import pickle

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import rrff_fenicsx as rf
from maps import distance, norm, square

TIMES = np.linspace(0, 1, 13) ** 1.5
QUICK = {"regressor": rf.KernelRidge(0.3, 1e-9, 7), "local_correction": False}


def numbers(count, seed=0):
    return np.random.default_rng(seed).uniform(0.5, 1.5, (count, 2))


def state(out, p, t):
    """Starts from rest, and is held at 300 where x = 0."""
    x, y, _ = out.function_space.tabulate_dof_coordinates().T
    out.x.array[:] = 300 + 100 * (x > 1e-9) * x * t * np.sin(p[0] * x + y - p[1] * t)
    return out


def run(V, p, times=TIMES):
    reused = fem.Function(V)
    return (state(reused, p, t) for t in times)


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("Lagrange", 2))


@pytest.fixture(scope="module")
def model(V):
    P = numbers(30)
    return rf.Surrogate(2, V, times=TIMES).fit(P, (run(V, p) for p in P))


@pytest.mark.complex
@pytest.mark.parallel
def test_whole_trajectories_and_any_time_between(V, model):
    p = [0.9, 1.2]
    steps = model.predict(p)
    assert len(steps) == len(TIMES)
    assert max(distance(a, b) for a, b in zip(steps, run(V, p), strict=True)) < 1e-4
    assert distance(model.predict(p, t=0.37), state(fem.Function(V), p, 0.37)) < 1e-4
    assert distance(model.predict([p, p], t=[TIMES[3], 1])[1][0], steps[3]) < 1e-9
    held = V.tabulate_dof_coordinates()[:, 0] < 1e-9
    assert (model.predict(p, t=0.37).x.array[held] == 300).all()
    out = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    assert model.predict(p, out, t=1) is out
    assert distance(out, state(out.copy(), p, 1)) < 1e-4


@pytest.mark.parametrize("name", ["L2", "H1"])
@pytest.mark.parallel
def test_errors_are_norms_over_space_and_time(V, model, name):
    """Also of what no mode can hold."""
    p, other = [0.9, 1.2], [9.0, 7.0]
    true = [step.copy() for step in run(V, other)]
    squares = [
        [norm(f, V.mesh) ** 2 + (name == "H1") * norm(ufl.grad(f), V.mesh) ** 2 for f in (a - b, b)]
        for a, b in zip(model.predict(p), true, strict=True)
    ]
    miss, size = np.trapezoid(squares, TIMES, axis=0)
    assert model.errors([p], [true], norm=name)[0] == pytest.approx(np.sqrt(miss / size), rel=1e-6)


def test_bounds_hold_for_whole_runs(V, model):
    P = numbers(40, 1)
    errors = model.errors(P, (run(V, p) for p in P))
    estimates = [model.uncertainty(p) for p in P]
    assert np.mean(errors <= [e.bound for e in estimates]) >= 0.75
    assert np.median([e.bound for e in estimates] / errors) < 10
    assert len(estimates[0].std) == len(TIMES) and model.info["samples"] == 30
    assert 0.1 < norm(estimates[0].std[-1], V.mesh) / (300 * errors[0]) < 30


def test_runs_with_their_own_steps(V):
    rng, P = np.random.default_rng(2), numbers(4)
    own = [np.r_[0, np.sort(rng.uniform(0, 1, 30 + 5 * i)), 1 + 1e-9] for i in range(4)]
    runs = (zip(t, run(V, p, t), strict=True) for p, t in zip(P, own, strict=True))
    data = rf.Dataset(2, V, P, runs, times=TIMES)
    for p, steps in data:
        assert max(distance(a, b) for a, b in zip(steps, run(V, p), strict=True)) < 1e-4
    fewer = rf.Dataset(2, V, data.inputs, data.outputs, times=np.linspace(0, 1, 13))
    assert distance(fewer.outputs[0][6], state(fem.Function(V), P[0], 0.5)) < 1e-4


@pytest.mark.complex
@pytest.mark.parallel
def test_files_on_other_ranks(V, model, shared_tmp):
    P = numbers(30)
    rf.Dataset(2, V, P, (run(V, p) for p in P), times=TIMES).save(shared_tmp / "data.h5")
    model.save(shared_tmp / "model.h5")
    alone = rf.Surrogate.load(shared_tmp / "model.h5", comm=MPI.COMM_SELF)
    data = rf.Dataset.load(shared_tmp / "data.h5", comm=MPI.COMM_SELF)
    np.testing.assert_array_equal(data.times, TIMES)
    expected = model.errors(P[:2] * 1.05, [run(V, p) for p in P[:2]])
    for copy in (alone, pickle.loads(pickle.dumps(alone))):
        np.testing.assert_allclose(copy.errors(P[:2] * 1.05, data.outputs[:2]), expected, rtol=1e-6)
    again = rf.Surrogate(2, V, times=TIMES, **QUICK).fit(
        rf.Dataset.load(shared_tmp / "data.h5", 2, V)
    )
    assert distance(again.predict(P[0], t=1), model.predict(P[0], t=1)) < 1e-4
    with pytest.raises(rf.InputError, match="times="):
        rf.Surrogate(2, data.output_space).fit(data)


@pytest.mark.parallel
def test_histories_as_inputs_and_several_parts(V, shared_tmp):
    def load(p):
        return np.sin(p[1] * TIMES)

    def sample(p):
        return {"gain": p[0], "load": load(p), "field": run(V, p)}

    def steps(p):
        return (
            {"T": T, "probe": [1e-6 * p[0] * t, 1e6 * p[1]]}
            for t, T in zip(TIMES, run(V, p), strict=True)
        )

    P, p = numbers(30), [1.1, 0.9]
    sides = {"gain": 1, "load": 1, "field": V}, {"T": V, "probe": 2}
    model = rf.Surrogate(*sides, times=TIMES).fit(map(sample, P), map(steps, P))
    model.save(shared_tmp / "model.h5")
    model = rf.Surrogate.load(shared_tmp / "model.h5", *sides)
    result = model.predict(sample(p))
    assert distance(result["T"][-1], state(fem.Function(V), p, 1)) < 1e-3
    np.testing.assert_allclose(result["probe"][:, 0], 1.1e-6 * TIMES, rtol=1e-2, atol=1e-15)
    assert model.predict(sample(p), t=0.5)["probe"][1] == pytest.approx(0.9e6, rel=1e-2)
    true = {"T": run(V, p), "probe": result["probe"]}
    assert model.errors([sample(p)], [true])["probe"] < 1e-9
    with pytest.warns(rf.ExtrapolationWarning):
        model.predict(sample(p) | {"field": run(V, [30, 20])})


def test_one_history_is_told_from_many(V):
    P = numbers(20)
    to_field = rf.Surrogate(V, 1, times=TIMES, **QUICK).fit((run(V, p) for p in P), P[:, 0])
    assert to_field.predict(run(V, P[0])) == pytest.approx([P[0, 0]], rel=1e-3)
    assert len(to_field.predict(run(V, p) for p in P[:3])) == 3
    loads = np.sin(P[:, :1] * TIMES)
    model = rf.Surrogate(1, V, times=TIMES, **QUICK).fit(loads, (run(V, [p[0], 1]) for p in P))
    for one in (loads[0], loads[0][:, None], list(zip(TIMES, loads[0], strict=True))):
        assert distance(model.predict(one, t=1), state(fem.Function(V), [P[0, 0], 1], 1)) < 1e-4
    assert len(model.predict(loads[:3], t=1)) == len(model.predict(loads[:3, :, None], t=1)) == 3


@pytest.mark.parallel
def test_derivatives(V, model):
    p, dp, h = np.array([0.9, 1.2]), np.array([1.0, -0.5]), 1e-3
    slope = model.jvp(p, dp)
    after, before = (model.predict(p + step * dp, t=1) for step in (h, -h))
    assert norm((after - before) / (2 * h) - slope[-1], V.mesh) < 1e-3 * norm(slope[-1], V.mesh)
    mean_square = np.trapezoid([norm(step, V.mesh) ** 2 for step in slope], TIMES)
    assert model.vjp(p, slope) @ dp == pytest.approx(mean_square, rel=1e-3)


def test_fields_of_a_mixed_element_in_any_units(V):
    M = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))

    def steps(p):
        for t in TIMES:
            u = fem.Function(M)
            u.sub(0).interpolate(lambda x, t=t: 1e9 * np.sin(p[0] * t + x[0]))
            u.sub(1).interpolate(lambda x, t=t: 1e-3 * np.cos(p[1] * t * x[1]))
            yield u

    P, (*_, true) = numbers(20), steps([1, 1.1])
    last = rf.Surrogate(2, M, times=TIMES).fit(P, map(steps, P)).predict([1, 1.1], t=1)
    assert max(distance(last.sub(i).collapse(), true.sub(i).collapse()) for i in (0, 1)) < 1e-4


def test_a_range_and_fresh_calibration(V):
    P = numbers(24)
    model = rf.Surrogate(2, V, times=TIMES, bounds=(None, 330), **QUICK)
    model.fit(P[:12], (run(V, p) for p in P[:12])).calibrate(P[12:], (run(V, p) for p in P[12:]))
    assert V.mesh.comm.allreduce(model.predict(P[0], t=1).x.array.real.max(), MPI.MAX) == 330
    assert 0 < model.uncertainty(P[0]).bound < 0.01


def test_too_few_modes_are_counted_in_the_bound(V):
    P = numbers(20)
    model = rf.Surrogate(2, V, rf.AutoRRFF(max_rank=3), times=TIMES)
    model.fit(P, (run(V, p) for p in P))
    assert model.info["space_modes"] == 3
    assert model.uncertainty(P[0]).bound > model.info["reduction_error"] > 1e-4


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (lambda V, p: run(V, p, TIMES[1:]), "sample 1 must have a step for each of the 13 times"),
        (lambda V, p: run(V, p, np.arange(14)), "more than that"),
        (lambda V, p: fem.Function(V), "sample 1 must be a history"),
        (lambda V, p: zip(TIMES / 2, run(V, p), strict=True), "ends at 0.5"),
        (lambda V, p: zip(TIMES + 0.1, run(V, p), strict=True), "starts at 0.1"),
        (lambda V, p: zip([0, 0.5, 0.5, 1], run(V, p), strict=False), "0.5 after 0.5"),
        (lambda V, p: run(V, [np.nan, 1]), "Step 0 of the output of sample 1 has NaN"),
    ],
)
@pytest.mark.parallel
def test_bad_runs_are_named(V, steps, message):
    P = numbers(2)
    with pytest.raises(rf.InputError, match=message):
        rf.Surrogate(2, V, times=TIMES).fit(P, [run(V, P[0]), steps(V, P[1])])


def test_refusals(V, model):
    for call, message in [
        (lambda: model.predict([1, 1], t=1.01), "within the model's times"),
        (lambda: model.predict([1, 1], fem.Function(V)), "t="),
        (lambda: model.basis(), "basis does not work with times"),
        (lambda: rf.Surrogate(2, V, times=[0, 2, 1]), "later"),
        (lambda: rf.Surrogate(2, V, times=TIMES).fit([[1, 1]], [fem.Function(V)]), "trajectory"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            call()
