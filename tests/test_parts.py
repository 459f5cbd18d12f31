"""Sides of several fields and numbers."""

import copy
import pickle

from mpi4py import MPI

import dolfinx
import joblib
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from sklearn.linear_model import Ridge

import rrff_fenicsx as rf
from maps import distance, fitted, pairs, plus, square, wave
from rrff_fenicsx.io.storage.summary import summarise

pytestmark = pytest.mark.parallel
STIFFNESS = {"oak": 1.0, "steel": 1.6, "glass": 1.2}


class Simulation:
    """Numbers, a category and a field give two fields and two numbers, in very different units."""

    def __init__(self, comm):
        self.L = fem.functionspace(mesh.create_unit_interval(comm, 8), ("P", 1))
        self.V = fem.functionspace(square(comm), ("P", 1, (2,)))
        self.S = fem.functionspace(self.V.mesh, ("DG", 0))
        self.sides = {"design": 2, "load": self.L}, {"u": self.V, "stress": self.S, "peak": 2}

    def pair(self, a, b, material):
        k = STIFFNESS[material]
        return {"design": [1e9 * a, material], "load": wave(self.L, b, 0, 1e-3)}, {
            "u": wave(self.V, a / k, 1, 1e-6),
            "stress": wave(self.S, b, k, 1e8),
            "peak": [1e8 * k * b * b, 1e-4 * np.sin(a + b)],
        }

    def samples(self, count, seed=0):
        numbers = np.random.default_rng(seed).uniform(0.5, 1.5, (count, 2))
        made = [self.pair(a, b, list(STIFFNESS)[i % 3]) for i, (a, b) in enumerate(numbers)]
        return [pair[0] for pair in made], [pair[1] for pair in made]


@pytest.fixture(scope="module")
def simulation():
    return Simulation(MPI.COMM_WORLD)


@pytest.fixture(scope="module")
def model(simulation):
    return rf.Surrogate(*simulation.sides, local_correction=False).fit(*simulation.samples(60))


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("P", 1))


def product(first, second):
    if isinstance(first, dict):
        return sum(product(first[name], second[name]) for name in first)
    if not isinstance(first, fem.Function):
        return np.dot(first, second)
    local = fem.assemble_scalar(fem.form(ufl.inner(first, second) * ufl.dx))
    return first.function_space.mesh.comm.allreduce(local).real


@pytest.mark.complex
def test_each_part_is_learned_and_judged(simulation, model):
    errors = model.errors(*simulation.samples(12, seed=1))
    assert list(errors) == ["u", "stress", "peak"]
    assert all(e.shape == (12,) and e.mean() < 5e-3 for e in errors.values())
    u, true = simulation.pair(1, 1.1, "steel")
    result = model.uncertainty(u)
    assert distance(result.prediction["stress"], true["stress"]) < 5e-3
    assert result.prediction["peak"] == pytest.approx(true["peak"], rel=1e-2)
    assert [result.prediction["u"].name, result.std["u"].name] == ["u", "std_u"]
    assert (result.std["peak"] < 0.05 * result.prediction["peak"]).all()
    assert all(0 < bound < 0.05 for bound in result.bound.values())
    assert model.info["samples"] == 60
    assert model.info["held_out_error"].keys() == errors.keys()


def test_a_part_is_as_good_as_alone(simulation, model):
    (inputs, outputs), (tests, truths) = simulation.samples(60), simulation.samples(5, seed=1)
    alone = rf.Surrogate(simulation.sides[0], simulation.V, local_correction=False)
    alone.fit(inputs, [v["u"] for v in outputs])
    expected = alone.errors(tests, [v["u"] for v in truths])
    assert model.errors(tests, truths)["u"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.complex
def test_derivatives(simulation, model):
    u, w = simulation.pair(1, 1.1, "oak")
    w["peak"], w["u"] = [1e8, 1e20], wave(simulation.V, 1, 2, 1e22)
    du = {"design": [3e8, 0], "load": wave(simulation.L, 2, 0, 1e-4)}
    slope, h = model.jvp(u, du), 1e-3
    ahead, behind = (
        model.predict({"design": [1e9 + 3e8 * s, "oak"], "load": plus(u["load"], s, du["load"])})
        for s in (h, -h)
    )
    assert (ahead["peak"] - behind["peak"]) / (2 * h) == pytest.approx(slope["peak"], rel=1e-3)
    assert distance(plus(behind["u"], 2 * h, slope["u"]), ahead["u"]) < 1e-6
    for weight in (w, {"peak": w["peak"]}):
        gradient = model.vjp(u, weight)
        assert gradient["design"][1] == 0
        assert product(gradient, du) == pytest.approx(product(weight, slope), rel=1e-5)


def test_targets_bases_proposals_and_updates(simulation, model):
    inputs, outputs = simulation.samples(6, seed=2)
    out, W = fem.Function(simulation.V), fem.functionspace(simulation.V.mesh, ("DG", 1))
    result = model.predict(inputs[0], {"u": out}, space={"stress": W})
    assert result["u"] is out
    assert result["stress"].function_space is W
    assert distance(out, model.predict(inputs)[0]["u"]) < 1e-7
    bases = model.basis(2)
    assert (len(bases["u"]), bases["peak"]) == (2, None)
    assert model.propose([*inputs, simulation.pair(4, 1, "oak")[0]], 2)[0] == 6
    assert copy.deepcopy(model).update(inputs, outputs).info["samples"] == 66
    assert model.info["samples"] == 60


@pytest.mark.complex
def test_files_on_other_ranks(simulation, model, shared_tmp):
    model.metadata["columns"] = {"design": ["modulus", "material"]}
    model.save(shared_tmp / "model.h5")
    inputs, outputs = simulation.samples(4, seed=1)
    rf.Dataset(*simulation.sides, inputs, outputs).save(shared_tmp / "data.h5")
    expected = model.errors(inputs, outputs)
    for spaces, comm in [((), MPI.COMM_SELF), (({"load": simulation.L},), None)]:
        loaded = rf.Surrogate.load(shared_tmp / "model.h5", *spaces, comm=comm)
        data = rf.Dataset.load(shared_tmp / "data.h5", comm=comm)
        assert loaded.metadata == model.metadata
        assert list(data[1][0]["design"]) == inputs[1]["design"]
        for name, errors in loaded.errors(data).items():
            assert errors == pytest.approx(expected[name], abs=1e-6)
    facts = summarise(shared_tmp / "model.h5")
    assert facts["output_space"]["stress"].endswith("DG0 on 32 triangle cells")
    with pytest.raises(rf.InputError, match=r"output space 'u' .* it is DG0"):
        rf.Surrogate.load(shared_tmp / "model.h5", None, {"u": simulation.S})


def test_noise_follows_each_part_and_spares_categories(simulation):
    inputs, outputs = simulation.samples(2)
    u, v = rf.Dataset(*simulation.sides, inputs, outputs).with_noise(0.01)[1]
    assert u["design"][1] == "steel"
    assert abs(u["design"][0] / inputs[1]["design"][0] - 1) == pytest.approx(0.01)
    assert all(1e-3 < distance(v[name], outputs[1][name]) < 0.05 for name in ("u", "stress"))


def test_lists_and_lone_numbers(V, shared_tmp):
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (30, 2))
    fields, kernel = [wave(V, a, 0) for a, _ in rows], rf.KernelRidge(0.3, 1e-7, 7)
    peak = rf.Surrogate(V, 1, kernel).fit(fields, rows[:, 0] ** 2)
    assert peak.predict(wave(V, 1.1, 0)) == pytest.approx([1.21], rel=1e-3)
    both = rf.Surrogate([V, 1], [V, 1], kernel, local_correction=False)
    both.fit(zip(fields, rows[:, 1], strict=True), [(wave(V, a, b), a * b) for a, b in rows])
    field, number = both.predict([wave(V, 1.1, 0), 0.9])
    assert distance(field, wave(V, 1.1, 0.9)) < 1e-2
    assert number == pytest.approx([0.99], rel=1e-2)
    assert len(both.predict([(fields[0], 1), (fields[1], 1)])[1]) == 2

    plain = rf.Surrogate({"a": 1, "b": 1}, 1, kernel)
    plain.fit({"a": rows[:, 0], "b": rows[:, 1]}, rows.prod(axis=1)).save(shared_tmp / "m.h5")
    loaded = rf.Surrogate.load(shared_tmp / "m.h5")
    many = loaded.predict({"a": [1, 1.2], "b": [0.9, 1]})
    assert np.ravel(many) == pytest.approx([0.9, 1.2], rel=1e-2)
    assert loaded.vjp({"a": 1, "b": 0.9}, 2)["a"] == pytest.approx([1.8], rel=0.05)


def test_a_constant_part_does_not_hold_up_updates(V):
    inputs, fields = pairs(2, V, 10)
    outputs = [(3, v) for v in fields]
    with pytest.warns(UserWarning, match="All outputs 0 are the same"):
        surrogate = rf.Surrogate(2, [1, V], rf.KernelRidge()).fit(inputs[:8], outputs[:8])
    assert surrogate.update(inputs[8:], outputs[8:]).info["samples"] == 10
    assert surrogate.update([[1, 1]], [(4, fields[0])]).predict([1, 1])[0] > 3


def test_categories_among_parameters(V):
    rows = [[a, name] for a in np.linspace(0.5, 1.5, 8) for name in STIFFNESS]
    outputs = [wave(V, a, STIFFNESS[name]) for a, name in rows]
    surrogate = rf.Surrogate(2, V, local_correction=False).fit(np.array(rows), outputs)
    assert distance(surrogate.predict([1, "glass"]), wave(V, 1, 1.2)) < 1e-2
    for row, message in [
        ([1, "tin"], r"'tin', .* one of \['glass', 'oak', 'steel'\]"),
        ([1, 2], "is 2.0, .* one of"),
        (["oak", "oak"], "Entry 0 .* a number"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            surrogate.predict(row)
    rows[4][0] = "0,7"
    with pytest.raises(rf.InputError, match="'0,7' in sample 4"):
        surrogate.fit(rows, outputs)


def test_conditions_go_to_their_part(V):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    bc = fem.dirichletbc(dolfinx.default_scalar_type(0.7), dofs, V)
    inputs, outputs = pairs(2, V, 8)
    with pytest.raises(rf.InputError, match="fits several outputs"):
        rf.Surrogate(2, [V, V], bcs=[bc])
    surrogate = rf.Surrogate(2, [V, V], rf.KernelRidge(), bcs=[[], [bc]])
    free, held = surrogate.fit(inputs, zip(outputs, outputs, strict=True)).predict([1, 1])
    assert (held.x.array[dofs] == 0.7).all()
    assert (free.x.array[dofs].real > 1).all()


def test_mistakes_name_the_part(simulation, model, V):
    u, _ = simulation.pair(1, 1, "oak")
    for given, message in [
        ({"design": u["design"]}, r"has the parts \['design'\], not"),
        (u | {"design": [1, 2, 3]}, "input 'design' must be 2 numbers"),
        (u | {"load": 3}, "input 'load' must be a dolfinx Function"),
        (u["load"], "must be a dict"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            model.predict(given)
    for side, message in [({}, "no parts"), ([[V]], "flat dict"), ({1: V}, "strings")]:
        with pytest.raises(rf.InputError, match=message):
            rf.Surrogate(2, side)


def test_serial_models_and_datasets_are_pickled(comm, model):
    simulation = Simulation(MPI.COMM_SELF)
    data = rf.Dataset(*simulation.sides, *simulation.samples(9))
    blank = rf.Surrogate(*simulation.sides, Ridge(1e-6), local_correction=False)
    data_again, blank_again = pickle.loads(pickle.dumps((data, blank)))
    expected = blank.fit(data).errors(data)["u"]
    assert blank_again.fit(data_again).errors(data_again)["u"] == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(blank)).errors(data)["u"] == pytest.approx(expected)
    assert len(copy.deepcopy(data)) == 9
    if comm.size > 1:
        with pytest.raises(rf.InputError, match="save and load"):
            pickle.dumps(model)


def test_joblib_keeps_the_dof_order(tmp_path):
    V = fem.functionspace(square(MPI.COMM_SELF), ("P", 2))
    joblib.dump(surrogate := fitted(2, V), tmp_path / "model.joblib")
    again = joblib.load(tmp_path / "model.joblib").predict([1, 1])
    np.testing.assert_allclose(again.x.array, surrogate.predict([1, 1]).x.array, rtol=1e-9)
