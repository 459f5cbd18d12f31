import pickle

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from sklearn.linear_model import Ridge

import rrff_fenicsx as rf
from maps import check_derivatives, distance, fitted, norm, pairs, plus, square, wave
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.solvers import Darcy

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("Lagrange", 1))


@pytest.fixture(scope="module")
def model(V):
    return fitted(V, V)


@pytest.fixture(scope="module")
def darcy():
    """A model with local correction, and test data."""
    problem = Darcy(size_factor=4, permeability="log-normal", log_std=0.5)
    data = rf.generate(problem, 90, progress=False)
    regressor = rf.AutoRRFF(metric_rounds=0, log_inputs=False)
    return rf.Surrogate(data.input_space, data.output_space, regressor).fit(data[:70]), data


@pytest.mark.complex
def test_maps_between_dimensions_and_elements(comm):
    U = fem.functionspace(mesh.create_unit_interval(comm, 9), ("Lagrange", 2, (2,)))
    V = fem.functionspace(mesh.create_unit_cube(comm, 2, 1, 1), ("DG", 1, (2, 2)))
    numbers = np.random.default_rng(0).uniform(0.5, 1.5, 20)
    surrogate = rf.Surrogate(U, V).fit(
        [wave(U, a, 0) for a in numbers], [wave(V, 1, a) for a in numbers]
    )
    predicted = surrogate.predict(wave(U, 1.1, 0))
    assert predicted.function_space is V
    assert distance(predicted, wave(V, 1, 1.1)) < 1e-3


@pytest.mark.parametrize(
    "regressor", [rf.RRFF(300, 1, 1e-6), rf.RRFF(20, 0.5, 1e-8, form="text"), Ridge(1e-6)], ids=repr
)
def test_parameters_and_other_regressors(V, regressor):
    surrogate = fitted(2, V, regressor=regressor)
    inputs, outputs = pairs(2, V, 5, seed=1)
    assert surrogate.errors(inputs, outputs).mean() < (
        0.2 if isinstance(regressor, Ridge) else 0.03
    )
    assert (
        distance(surrogate.predict(np.array(inputs))[3], surrogate.predict(list(inputs[3]))) < 1e-9
    )


def test_errors_are_relative_l2_norms(V, model, shared_tmp):
    (u,), (v,) = pairs(V, V, 1, seed=1)
    v.x.array[:] += wave(V, 9, 9).x.array
    expected = norm(model.predict(u) - v, V.mesh) / norm(v, V.mesh)
    assert model.errors([u], [v]) == pytest.approx([expected], rel=1e-10)
    model.save(shared_tmp / "model.h5")
    loaded = rf.Surrogate.load(shared_tmp / "model.h5", V, V)
    assert loaded.errors([u], [v]) == pytest.approx([expected], rel=1e-8)


def test_lists_out_callables_and_other_meshes(V, model, comm):
    u, out = wave(V, 1, 1.2), fem.Function(V)
    expected = model.predict(u)
    assert model.predict(u, out=out) is out
    assert distance(out, expected) == 0
    assert model.predict([]) == []
    assert distance(model.predict(iter([wave(V, 1, 1), u]))[1], expected) < 1e-9
    assert distance(model.predict(lambda x: 2 + np.sin(x[0] + 1.2 * x[1] + 1.2)), expected) < 1e-9
    W = fem.functionspace(mesh.create_unit_square(comm, 7, 6), ("Lagrange", 3))
    elsewhere = model.predict(wave(W, 1, 1.2), space=W)
    corners = [[0, 0], [1, 1]]
    assert evaluate_at(W, corners)(elsewhere) == pytest.approx(
        evaluate_at(V, corners)(expected), 1e-4
    )


def test_trains_on_several_meshes_and_on_a_reused_function(V, model, comm):
    spaces = [fem.functionspace(mesh.create_unit_square(comm, n, n), ("P", 3)) for n in (5, 6)]
    sides = [pairs(W, W, 24) for W in spaces]
    mixed = [[sides[i % 2][side][i] for i in range(24)] for side in (0, 1)]

    def reusing(functions):
        buffer = fem.Function(V)
        for function in functions:
            buffer.x.array[:] = function.x.array
            yield buffer

    for data in (mixed, map(reusing, pairs(V, V, 24))):
        other = rf.Surrogate(V, V, model.regressor, local_correction=False).fit(*data)
        assert distance(other.predict(wave(V, 1, 1)), model.predict(wave(V, 1, 1))) < 1e-3


def test_fields_of_very_different_size_are_each_learned(V):
    cell = V.mesh.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element(parts))

    def flow(a, b):
        w = wave(W, a, b, [1e-5, 1e-5, 0])
        return plus(w, 1, wave(W, a, 0, [0, 0, 1e6]))

    numbers = np.random.default_rng(0).uniform(0.5, 1.5, (40, 2))
    surrogate = rf.Surrogate(2, W, local_correction=False).fit(numbers, [flow(*n) for n in numbers])
    predicted, true = surrogate.predict([1, 1.1]), flow(1, 1.1)
    for i in (0, 1):
        assert distance(predicted.sub(i).collapse(), true.sub(i).collapse()) < 1e-3


def test_local_correction_lowers_the_error_and_keeps_dirichlet_values(darcy):
    surrogate, data = darcy
    spaces = data.input_space, data.output_space
    plain = rf.Surrogate(*spaces, surrogate.regressor, local_correction=False).fit(data[:70])
    assert surrogate.errors(data[70:]).mean() < 0.8 * plain.errors(data[70:]).mean()
    u, v = data[75]
    assert not surrogate.predict(u).x.array[v.x.array == 0].any()


def test_a_corrected_model_predicts_the_same_on_any_ranks(darcy, shared_tmp):
    surrogate, _ = darcy
    surrogate.save(shared_tmp / "model.h5")
    alone = rf.Surrogate.load(shared_tmp / "model.h5", comm=MPI.COMM_SELF)
    points = np.random.default_rng(0).random((20, 2))
    results = [s.uncertainty(lambda x: 1 + x[0] * x[1] / 2) for s in (surrogate, alone)]
    assert surrogate.info == alone.info
    assert results[0].bound == pytest.approx(results[1].bound, rel=1e-8)
    for field in (0, 1):
        values = [evaluate_at(r[field].function_space, points)(r[field]) for r in results]
        np.testing.assert_allclose(*values, rtol=1e-8)


@pytest.mark.complex
def test_noisy_outputs_obey_given_conditions(V):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    bc = fem.dirichletbc(dolfinx.default_scalar_type(0.7), dofs, V)
    data = rf.Dataset(2, V, *pairs(2, V, 24)).with_noise(0.05)
    surrogate = rf.Surrogate(2, V, bcs=[bc]).fit(data[:20]).update(data[20:])
    assert (surrogate.predict([1, 1]).x.array[dofs] == 0.7).all()
    with pytest.raises(rf.InputError, match="not on the output space"):
        rf.Surrogate(2, fem.functionspace(V.mesh, ("P", 2)), bcs=[bc])


def test_a_fast_correction_has_one_round_and_is_saved_so(darcy, shared_tmp):
    full, data = darcy
    spaces = data.input_space, data.output_space
    fast = rf.Surrogate(*spaces, local_correction="fast").fit(data[: full.info["samples"]])
    assert fast.info["local_rounds"] == 1 < full.info["local_rounds"]
    assert fast.info["local_gain"] > 0
    fast.save(shared_tmp / "fast.h5")
    assert rf.Surrogate.load(shared_tmp / "fast.h5", *spaces).local_correction == "fast"


def test_derivatives_cover_the_local_correction(darcy, comm):
    surrogate, data = darcy
    assert surrogate.info["local_rounds"] > 0
    (u, _), (du, w) = data[80], data[81]
    check_derivatives(surrogate, u, du, w)
    n = data.output_space.dofmap.index_map.size_local
    forward = surrogate.jvp(u, du).x.array[:n] @ w.x.array[:n]
    backward = surrogate.vjp(u, w, inner="dofs").x.array[:n] @ du.x.array[:n]
    assert comm.allreduce(forward) == pytest.approx(comm.allreduce(backward), rel=1e-9)


@pytest.mark.complex
@pytest.mark.parametrize(
    ("element", "regressor"),
    [
        (2, rf.RRFF(50, 1)),
        (("RT", 1), rf.KernelRidge(1, 1e-3, 2.5)),
        (("P", 1), rf.KernelRidge(1, 1e-3, 1)),
    ],
)
def test_derivatives_of_other_models(V, element, regressor):
    U = 2 if element == 2 else fem.functionspace(V.mesh, element)
    (u, du), (w, _) = pairs(U, V, 2, seed=1)
    check_derivatives(fitted(U, V, regressor=regressor), u, du, w)


def test_adjoint_of_a_tuned_model_of_fluxes(V):
    W = fem.functionspace(V.mesh, ("RT", 1))
    surrogate = fitted(2, W, 12, regressor=rf.AutoRRFF(metric_rounds=0))
    check_derivatives(surrogate, np.ones(2), np.array([1, -0.5]), wave(W, 9, 7))


def test_added_samples_are_learned(V):
    inputs, outputs = pairs(2, V, 70)
    surrogate = rf.Surrogate(2, V, local_correction=False).fit(inputs[:12], outputs[:12])
    before = surrogate.errors(inputs[60:], outputs[60:]).mean()
    surrogate.update(inputs[12:60], outputs[12:60])
    assert surrogate.info["samples"] == 60
    assert surrogate.errors(inputs[60:], outputs[60:]).mean() < before / 5


def test_proposals_are_far_from_the_data_and_from_each_other(V):
    surrogate = fitted(2, V)
    pool = [[1, 1], [4, 4], [4, 4.001], [1.1, 0.9], [-1, 1]]
    picks = surrogate.propose(pool, 2)
    assert sorted(picks) in ([1, 4], [2, 4])
    surrogate.update([pool[1]], [wave(V, 16, 4)])
    assert surrogate.propose(pool) == [4]


def test_galerkin_correction_with_the_model_s_basis():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    problem = Darcy(size_factor=4, permeability="log-normal", petsc_options=options)
    data = rf.generate(problem, 41, progress=False)
    spaces, (u, v) = (data.input_space, data.output_space), data[40]
    surrogate = rf.Surrogate(*spaces, rf.KernelRidge(), local_correction=False).fit(data[:40])
    guess, system = surrogate.predict(u), problem.variational_problem(u)
    corrected, _ = rf.galerkin_solve(system, guess, surrogate.basis(30))
    assert distance(corrected, v) < distance(guess, v) / 3


def test_thousands_of_results_can_be_kept(V):
    """MPICH has about 2048 communicators, and a plain new Function takes some."""
    assert len(fitted(2, V).predict(np.ones((2500, 2)))) == 2500
    problem, rng = Darcy(size_factor=8), np.random.default_rng(0)
    assert len([problem.sample(rng) for _ in range(2100)]) == 2100


def test_a_rank_may_have_no_cells(comm, shared_tmp):
    # DOLFINx's create_unit_interval hands one cell to ParMETIS, which fails on three ranks.
    line = rf.space_from_points(np.array([0.0, 1.0]), comm=comm).space.mesh
    assert comm.allreduce(line.topology.index_map(1).size_local == 0) == comm.size - 1
    V = fem.functionspace(line, ("Lagrange", 3))
    surrogate = rf.Surrogate(2, V).fit(*pairs(2, V, 30))
    surrogate.save(shared_tmp / "model.h5")
    loaded = rf.Surrogate.load(shared_tmp / "model.h5")
    assert distance(loaded.predict([1, 1.1]), wave(loaded.output_space, 1.21, 1)) < 1e-2


def test_constant_and_zero_data(V, shared_tmp):
    inputs, outputs = pairs(V, V, 5)
    with pytest.warns(UserWarning, match="All outputs are the same"):
        surrogate = rf.Surrogate(V, V).fit(inputs, [fem.Function(V)] * 5)
    assert not surrogate.predict(inputs[0]).x.array.any()
    assert not surrogate.errors(inputs, [fem.Function(V)] * 5).any()
    with pytest.warns(UserWarning, match="All inputs are the same"):
        rf.Surrogate(V, V).fit(inputs[:1] * 5, outputs).save(shared_tmp / "constant.h5")
    mean = rf.Surrogate.load(shared_tmp / "constant.h5", V, V).predict(inputs[0])
    np.testing.assert_allclose(mean.x.array, np.mean([v.x.array for v in outputs], axis=0))
    outputs[2].x.array[:] = 0
    assert np.isfinite(rf.Surrogate(V, V).fit(inputs, outputs).info["held_out_error"])


class TestEveryRankGetsTheError:
    def test_nan_on_one_rank(self, V, model, comm):
        inputs, outputs = pairs(V, V, 5)
        if comm.rank == comm.size - 1:
            outputs[3].x.array[0] = np.nan
        with pytest.raises(rf.InputError, match="output of sample 3 has NaN"):
            rf.Surrogate(V, V).fit(inputs, outputs)
        with pytest.raises(rf.InputError, match="input has NaN"):
            model.predict(outputs[3])

    def test_counts(self, V, comm):
        inputs, outputs = pairs(V, V, 5)
        for given, message in [
            ((inputs, outputs[:4]), "5 inputs but 4 outputs"),
            ((iter(inputs), iter(outputs[:4])), "outputs end after 4"),
            ((inputs[:1], outputs[:1]), "at least 2 samples"),
            (([], []), "at least 2 samples"),
            ((inputs,), "inputs and outputs"),
            ((inputs[0], outputs[0]), "many samples"),
            (([u.x.array for u in inputs], outputs), "must be a dolfinx Function"),
        ]:
            with pytest.raises(rf.InputError, match=message):
                rf.Surrogate(V, V).fit(*given)
        if comm.size > 1:
            with pytest.raises(rf.InputError, match="ranks disagree"):
                rf.Surrogate(V, V).fit(inputs[comm.rank :], outputs[comm.rank :])

    def test_spaces(self, V, model, comm):
        with pytest.raises(rf.InputError, match="shape"):
            model.predict(wave(fem.functionspace(V.mesh, ("P", 1, (2,))), 1, 1))
        half = mesh.create_rectangle(comm, [[0, 0], [0.5, 1]], [3, 3])
        with pytest.raises(rf.InputError, match=r"\d+ .*outside"):
            model.predict(wave(fem.functionspace(half, ("P", 1)), 1, 1))
        with pytest.raises(rf.InputError, match="collapse"):
            rf.Surrogate(2, fem.functionspace(V.mesh, ("P", 1, (2,))).sub(0))

    def test_parameters(self, V, comm):
        surrogate = fitted(2, V)
        with pytest.raises(rf.InputError, match="must be 2 numbers"):
            surrogate.predict([1, 2, 3])
        if comm.size > 1:
            with pytest.raises(rf.InputError, match="ranks disagree"):
                surrogate.predict([1, comm.rank])

    def test_not_fitted(self, V):
        with pytest.raises(rf.NotFittedError, match="Call fit"):
            rf.Surrogate(V, V).predict(wave(V, 1, 1))

    def test_memory_on_one_rank(self, V, model, comm, monkeypatch):
        expected = model.predict(wave(V, 1, 1))
        if comm.rank == comm.size - 1:
            monkeypatch.setenv("RRFF_MEMORY_GB", "1e-7")
        with pytest.raises(MemoryError, match="needs about"):
            model.fit(*pairs(V, V, 9))
        assert distance(model.predict(wave(V, 1, 1)), expected) == 0


@pytest.mark.complex
def test_adjoint_on_a_single_precision_mesh(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4, dtype=np.float32), ("P", 1, (2,)))
    surrogate, ((u, du), (w, _)) = fitted(V, V), pairs(V, V, 2, seed=1)
    products = [
        comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(a, b) * ufl.dx, dtype=a.dtype)))
        for a, b in ((surrogate.vjp(u, w), du), (w, surrogate.jvp(u, du)))
    ]
    assert products[0] == pytest.approx(products[1], rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["prism", "pyramid"])
def test_cells_with_two_kinds_of_facet_are_saved_but_not_written(comm, shared_tmp, cell):
    if cell == "prism":
        domain = mesh.create_unit_cube(comm, 2, 2, 2, mesh.CellType.prism)
    else:
        points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1.0], [0, 0, -1]])
        cells = np.array([[0, 1, 2, 3, 4], [0, 2, 1, 3, 5]])
        domain = build_mesh(MeshArrays(cell, 1, "equispaced", points, cells), comm).mesh
    V, rows = fem.functionspace(domain, ("P", 1)), np.random.default_rng(0).random((12, 2))
    outputs = [fem.Function(V) for _ in rows]
    for u, (a, b) in zip(outputs, rows, strict=True):
        u.interpolate(lambda x: 1 + a + b * x[0])  # noqa: B023
    rf.Surrogate(2, V).fit(rows, outputs).save(shared_tmp / "model.h5")
    assert rf.Surrogate.load(shared_tmp / "model.h5", 2, V).errors(rows, outputs).max() < 1e-4
    prediction = rf.Surrogate.load(shared_tmp / "model.h5").predict([0.5, 0.5])
    x = prediction.function_space.tabulate_dof_coordinates()
    assert np.allclose(prediction.x.array, 1.5 + 0.5 * x[:, 0], rtol=1e-4)
    with pytest.raises(rf.InputError, match=f"{cell} cells"):
        rf.write_xdmf(shared_tmp / "u.xdmf", prediction)


def test_unsupported_spaces_are_refused_at_once():
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    cube.topology.create_connectivity(2, 3)
    surface = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    for family in ("RT", "N1curl"):
        with pytest.raises(rf.InputError, match=r"Raviart-Thomas, Nedelec .* on a surface"):
            rf.Surrogate(fem.functionspace(surface, (family, 1)), 1)


def test_sensors_cover_the_local_correction(darcy, comm):
    surrogate, data = darcy
    (u, _), (du, _), points = data[80], data[81], [[0.3, 0.4], [0.7, 0.6]]
    g, read = (
        pickle.loads(pickle.dumps(surrogate.observe(points))),
        evaluate_at(data.output_space, points),
    )
    n = data.input_space.dofmap.index_map.size_local
    x, dx = (np.concatenate(comm.allgather(f.x.array[:n])) for f in (u, du))
    assert g(x) == pytest.approx(read(surrogate.predict(u))[:, 0], rel=1e-6)
    assert g.jacobian(x) @ dx == pytest.approx(read(surrogate.jvp(u, du))[:, 0], rel=1e-5)
