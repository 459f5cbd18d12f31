from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy.interpolate import RBFInterpolator

import rrff_fenicsx as rf


@pytest.mark.parallel
def test_public_meshes_train_a_surrogate(reference_data):
    files = [
        f for f in sorted((reference_data / "meshes").glob("*.[mx]*")) if "mixed" not in f.name
    ]
    assert len(files) == 12
    for file in files:
        V = fem.functionspace(rf.read_mesh(file).mesh, ("Lagrange", 1))
        size = V.mesh.comm.allreduce(abs(V.mesh.geometry.x).max(initial=0), MPI.MAX)
        x, numbers = V.tabulate_dof_coordinates()[:, 0], np.linspace(1, 2, 19)[:, None]
        outputs = [fem.Function(V) for _ in numbers]
        for v, k in zip(outputs, numbers, strict=True):
            v.x.array[:] = np.exp(k * x / size)
        surrogate = rf.Surrogate(1, V).fit(numbers[::2], outputs[::2])
        assert surrogate.errors(numbers[1::2], outputs[1::2]).max() < 1e-3


@pytest.mark.parametrize("name", ["holed_poisson", "beam_shapes", "airfoil_transonic"])
def test_parametric_sets_are_learned_as_well_as_by_splines(reference_data, name):
    data = np.load(reference_data / f"{name}.npz")
    order = np.random.default_rng(0).permutation(len(data["fields"]))
    X, Y = data["parameters"][order], data["fields"][order].reshape(len(order), -1)
    unit = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    own = rf.relative_error(rf.AutoRRFF().fit(X[:50], Y[:50]).predict(X[50:]), Y[50:])
    for kernel in ("thin_plate_spline", "cubic"):
        peer = RBFInterpolator(unit[:50], Y[:50], kernel=kernel)
        assert own < 1.1 * rf.relative_error(peer(unit[50:]), Y[50:])


@pytest.mark.slow
def test_darcy16_and_its_finer_test_set(reference_data):
    d = np.load(reference_data / "darcy16.npz")
    coarse, fine = rf.space_from_points(d["points"]), rf.space_from_points(d["points32"])
    surrogate = rf.Surrogate(coarse.space, coarse.space)
    surrogate.fit(map(coarse.function, d["x_train"]), map(coarse.function, d["y_train"]))
    predicted = surrogate.predict(map(coarse.function, d["x_test"]))
    error = rf.relative_error([coarse.values(v) for v in predicted], d["y_test"])
    covered = (d["points32"] <= d["points"].max()).all(axis=1)
    target = rf.space_from_points(d["points32"][covered])
    predicted = surrogate.predict(map(fine.function, d["x_test32"]), space=target.space)
    finer = rf.relative_error([target.values(v) for v in predicted], d["y_test32"][:, covered])
    print(f"darcy16: {error:.2%} at 16 x 16, {finer:.2%} at 32 x 32")
    assert error <= 0.093
    assert finer <= 1.3 * error
