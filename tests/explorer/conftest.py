"""Small models of formulas, fitted once."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import rrff_fenicsx as rf


def interpolated(space, formula):
    u = fem.Function(space)
    u.interpolate(formula)
    return u


def quick(*sides, **options):
    return rf.Surrogate(*sides, rf.AutoRRFF(metric_rounds=0), local_correction=False, **options)


@pytest.fixture(scope="session")
def square():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 5, 4), ("Lagrange", 1))


@pytest.fixture(scope="session")
def solid_rows():
    rng = np.random.default_rng(0)
    return [
        [10 ** rng.uniform(6, 9), rng.uniform(-2, 3), ["oak", "<b>{{ 6 * 7 }}"][i % 2]]
        for i in range(30)
    ]


@pytest.fixture(scope="session")
def solid(solid_rows):
    """Numbers and a category give a displacement, a field that jumps, and a number."""
    box = mesh.create_box(MPI.COMM_SELF, [[100, 0, 0], [102, 1, 1]], [3, 2, 2])
    V, S = fem.functionspace(box, ("Lagrange", 2, (3,))), fem.functionspace(box, ("DG", 0))

    def outputs(modulus, load, material):
        size = load * (1 + (material == "oak")) / np.log(modulus)
        return {
            "displacement": interpolated(
                V, lambda x: size * np.array([x[1], x[2], (x[0] - 100) ** 2])
            ),
            "{{ 6 * 7 }}<i>": interpolated(S, lambda x: 2 + size * x[2]),
            "peak": [2 + size],
        }

    model = quick(3, {"displacement": V, "{{ 6 * 7 }}<i>": S, "peak": 1})
    model.fit(solid_rows, [outputs(*row) for row in solid_rows])
    model.metadata["columns"] = {
        "inputs": {"0": ["modulus", "<img src=x> {{ 6 * 7 }}", "material"]}
    }
    return model


@pytest.fixture(scope="session")
def wave(square):
    """One number gives a trajectory."""
    times, speeds = np.linspace(0, 2, 9), np.linspace(1, 2, 12)[:, None]
    runs = (
        [interpolated(square, lambda x, s=c * t: np.sin(x[0] + s)) for t in times]
        for (c,) in speeds
    )
    return quick(1, square, times=times).fit(speeds, runs)


@pytest.fixture(scope="session")
def field_data(square):
    """A field of two modes that spans decades, and a number, give a field."""
    draws = np.random.default_rng(0).normal(size=(40, 3))
    logarithms = [interpolated(square, lambda x, p=p: 2 * p[0] + p[1] * x[0]) for p in draws]
    inputs = [{"k": u.copy(), "gain": [p[2]]} for u, p in zip(logarithms, draws, strict=True)]
    for sample in inputs:
        sample["k"].x.array[:] = np.exp(sample["k"].x.array)
    for u, p in zip(logarithms, draws, strict=True):
        u.x.array[:] += 10 + p[2]
    return rf.Dataset({"k": square, "gain": 1}, square, inputs, logarithms)


@pytest.fixture(scope="session")
def field_model(field_data):
    return quick(field_data.input_space, field_data.output_space).fit(field_data)


@pytest.fixture(scope="session")
def shape_data():
    """Rectangles of widths 1 to 2, on which the output is x."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 3, 3), ("Lagrange", 1))
    x, rest = V.mesh.geometry.x, V.mesh.geometry.x.copy()

    def outputs():
        for width in np.random.default_rng(0).permutation(np.linspace(1, 2, 15)):
            x[:, 0] = width * rest[:, 0]
            yield interpolated(V, lambda x: x[0])
        x[:] = rest

    return rf.Dataset(0, V, None, outputs(), varying_mesh=True)


@pytest.fixture(scope="session")
def shape_model(shape_data):
    return quick(0, shape_data.output_space, varying_mesh=True).fit(shape_data)
