import numpy as np
import pytest
from dolfinx import mesh

from rrff_fenicsx.solvers import Helmholtz


def test_convergence_to_a_manufactured_wave(comm, field, error):
    # exp(-y^2 / 4) solves v'' + (2 - y^2) / 4 v = 0, and is scaled to a slope of 1 at the top.
    errors = []
    for n in (8, 16):
        square = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
        problem = Helmholtz(mesh=square, degree=1, frequency=1.0, window=(-1, 2))
        c = field(problem.input_space, lambda x: 2 / np.sqrt(2 - x[1] ** 2))
        v = field(problem.output_space, lambda x: -2 * np.exp((1 - x[1] ** 2) / 4))
        errors.append(error(problem.solve(c), v))
    assert errors[1] < 1e-3 and np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_the_published_pairs(reference_data, field, error):
    data, problem = np.load(reference_data / "helmholtz_pairs.npz"), Helmholtz.paper()
    V, rng = problem.input_space, np.random.default_rng(0)
    for c, v in zip(data["x"], data["y"], strict=True):
        assert error(problem.solve(field(V, c)), field(problem.output_space, v)) < 1e-3
    # The published speeds use the same 100 modes.
    ours = np.arctanh([problem.sample(rng).x.array - 20 for _ in range(110)]).T
    theirs = np.arctanh(field(V, data["x"][0]).x.array - 20)
    weights, _, rank, _ = np.linalg.lstsq(ours, theirs, rcond=1e-9)
    assert rank == 100 and np.abs(ours @ weights - theirs).max() < 1e-6
