"""Trajectories with ``update``, with ``observe``, and on varying shapes."""

import copy
import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import rrff_fenicsx as rf
from maps import distance, norm, square
from rrff_fenicsx.fem.transfer.point_space import evaluate_at

pytestmark = pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")
TIMES = np.linspace(0, 1, 9)
QUICK = {"regressor": rf.KernelRidge(0.3, 1e-9, 7), "times": TIMES}
P = np.random.default_rng(0).uniform(0.5, 1.5, (50, 2))
POINTS = np.array([[0.0, 0.4], [0.3, 0.6], [0.8, 0.2]])


def run(V, p, times=TIMES):
    """Held at 3 where x = 0. It reuses its Function, as a solver does."""
    u, (x, y, _) = fem.Function(V), V.tabulate_dof_coordinates().T
    for t in times:
        u.x.array[:] = 3 + (x > 1e-9) * x * t * np.sin(3 * p[0] * x + y - 2 * p[1] * t)
        yield u


def runs(V, rows):
    return (run(V, p) for p in rows)


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("Lagrange", 2))


@pytest.fixture(scope="module")
def model(V):
    regressor = rf.AutoRRFF(metric_rounds=0)
    return rf.Surrogate(2, V, regressor, times=TIMES).fit(P[:14], runs(V, P[:14]))


@pytest.mark.parallel
@pytest.mark.parametrize("count", [24, 30])  # The second doubles the runs, which tunes again.
def test_added_runs_lower_the_error(V, model, count, shared_tmp):
    copy.deepcopy(model).update(P[14:count], runs(V, P[14:count])).save(shared_tmp / "model.h5")
    updated = rf.Surrogate.load(shared_tmp / "model.h5", 2, V)
    before, after = (own.errors(P[30:], runs(V, P[30:])) for own in (model, updated))
    assert after.mean() < 0.5 * before.mean()
    assert np.mean(after <= [updated.uncertainty(p).bound for p in P[30:]]) >= 0.75
    assert updated.predict(P[0], t=0).x.array == pytest.approx(3, abs=1e-3)


@pytest.mark.parallel
def test_a_run_unlike_the_others_gets_its_own_modes(V):
    def pairs(rows):
        return rows, ({"u": run(V, p), "probes": np.sin(np.outer(TIMES, p))} for p in rows)

    model = rf.Surrogate(2, {"u": V, "probes": 2}, **QUICK).fit(*pairs(P[:14]))
    modes = model.info["space_modes"]["u"]
    errors = model.update(*pairs([[4, 5]])).errors(*pairs([[4, 5], P[0]]))
    assert model.info["space_modes"]["u"] > modes
    assert max(errors["u"].max(), errors["probes"].max()) < 2e-3


def test_runs_from_an_initial_field_can_be_added(V):
    def pairs(rows):
        return [next(run(V, p, [1])) for p in rows], runs(V, rows)

    model = rf.Surrogate(V, V, times=TIMES).fit(*pairs(P[:15]))
    before = model.errors(*pairs(P[40:])).mean()
    assert model.update(*pairs(P[15:40])).errors(*pairs(P[40:])).mean() < 0.6 * before


@pytest.mark.parallel
def test_sensors_read_each_step(V, model):
    x, at_points = np.array([0.9, 1.2]), evaluate_at(V, POINTS)

    def readings(steps):
        return np.ravel([at_points(step) for step in steps]).real

    g = pickle.loads(pickle.dumps(model.observe(POINTS)))
    assert g(x) == pytest.approx(readings(model.predict(x)), rel=1e-8)
    assert g.jacobian(x)[:, 1] == pytest.approx(readings(model.jvp(x, [0, 1])), abs=1e-6)
    assert g.std(x) == pytest.approx(readings(model.uncertainty(x).std), rel=0.5, abs=1e-4)
    mean = model.observe([ufl.TestFunction(V) * ufl.dx], t=0.37)(x)
    integral = fem.assemble_scalar(fem.form(model.predict(x, t=0.37) * ufl.dx))
    assert mean == pytest.approx([V.mesh.comm.allreduce(integral).real], rel=1e-8)


@pytest.mark.parallel
def test_sensors_take_histories_as_inputs(V):
    def sample(p):
        return {"load": np.sin(p[1] * TIMES), "field": [u.copy() for u in run(V, [p[0], 1])]}

    def flat(value):
        owned = V.dofmap.index_map.size_local
        steps = [np.hstack(V.mesh.comm.allgather(u.x.array[:owned].real)) for u in value["field"]]
        return np.hstack([value["load"], *steps])

    outputs = [np.cos(np.outer(TIMES, p)) for p in P[:15]]
    model = rf.Surrogate({"load": 1, "field": V}, 2, **QUICK).fit(map(sample, P[:15]), outputs)
    g, u, du = model.observe([1]), sample(P[20]), sample(P[21])
    assert g(flat(u)) == pytest.approx(model.predict(u)[:, 1], rel=1e-7)
    assert g.jacobian(flat(u)) @ flat(du) == pytest.approx(model.jvp(u, du)[:, 1], abs=1e-5)


def stretched(width, n=4, comm=MPI.COMM_WORLD):
    domain = square(comm, n)
    domain.geometry.x[:, 0] *= width
    return fem.functionspace(domain, ("Lagrange", 2))


@pytest.mark.parallel
def test_runs_on_their_own_shapes(V, shared_tmp):
    def own_runs(rows, times=TIMES):
        return (zip(times, run(stretched(w), [0.5, b], times), strict=True) for w, b in rows)

    kind = {"times": TIMES, "varying_mesh": True}
    rf.Dataset(1, V, P[:20, 1], own_runs(P[:20]), **kind).save(shared_tmp / "data.h5")
    data = rf.Dataset.load(shared_tmp / "data.h5", 1, V)
    assert norm(ufl.as_ufl(1.0), data.outputs[3][-1].function_space.mesh) == pytest.approx(
        np.sqrt(P[3, 0])
    )
    rf.Surrogate(1, V, **QUICK | kind).fit(data[:16]).update(data[16:]).save(shared_tmp / "m.h5")
    model = rf.Surrogate.load(shared_tmp / "m.h5")
    assert model.errors(P[20:22, 1], own_runs(P[20:22], np.linspace(0, 1, 14))).max() < 2e-3

    remeshed = stretched(1.1, 5)
    true = [u.copy() for u in run(remeshed, [0.5, 0.9])]
    steps, (last, std, _) = (
        model.predict(0.9, space=remeshed),
        model.uncertainty(0.9, space=remeshed, t=1),
    )
    assert distance(last, true[-1]) < 5e-3
    assert std.function_space is remeshed
    squares = [
        [norm(f, remeshed.mesh) ** 2 for f in (a - b, b)] for a, b in zip(steps, true, strict=True)
    ]
    miss, size = np.trapezoid(squares, TIMES, axis=0)
    assert model.errors([0.9], [true])[0] == pytest.approx(np.sqrt(miss / size), rel=1e-6)


class Stretching:
    """Moves its mesh in place, and then runs from an initial field that it overwrites."""

    times, varying_mesh = TIMES, True

    def __init__(self):
        self.input_space = stretched(1)
        self.output_space = {"u": self.input_space, "time": 1}
        self._x = self.input_space.mesh.geometry.x.copy()

    def sample(self, rng):
        self.input_space.mesh.geometry.x[:] = self._x * [rng.uniform(0.5, 1.5), 1, 1]
        u = fem.Function(self.input_space)
        u.x.array[:] = rng.uniform(1, 2)
        return u

    def solve(self, u):
        for t in TIMES:
            u.x.array[:] += self.input_space.tabulate_dof_coordinates()[:, 0]
            yield {"u": u, "time": t}


@pytest.mark.slow
def test_generated_runs_on_varying_shapes(tmp_path):
    problem = Stretching()
    data = rf.generate(problem, 14, progress=False)
    spaces = data.input_space, data.output_space
    assert np.ptp(data.inputs[0].x.array.real) == 0
    with pytest.warns(UserWarning, match="'time' are the same"):
        model = rf.Surrogate(*spaces, times=data.times, varying_mesh=True).fit(data[:12])
    assert model.errors(data[12:])["u"].max() < 1e-4
    start, true = data[12]
    assert distance(model.predict(start)["u"][-1], true["u"][-1]) < 1e-4
    model.report(tmp_path / "report.html", data[12:])
