"""Rows with a penalty drown the others in a norm, and old factors hold a penalty that is gone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

from prices import use_prices
from twins.common import FULL_STEPS, MUMPS, dofs_at, linear, nonlinear, reader, rectangle
from twins.counting import counting


def errors(program, tolerance):
    """Of each answer; and the share of the calls that the solver did not make."""
    plain = np.array(program())
    with counting(tolerance) as methods:
        fast = np.array(program())
    each = np.linalg.norm(fast - plain, axis=1) / np.linalg.norm(plain, axis=1)
    return each, 1 - methods["solver"] / len(plain)


@pytest.mark.parallel
def test_an_iteration_that_stalls_beside_a_penalty_is_not_taken_for_rounding(monkeypatch):
    use_prices(monkeypatch, **{"incomplete factors": 0.9})

    def program():
        V = fem.functionspace(rectangle(40, 40), ("Lagrange", 1))
        w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        old, wind, wall = fem.Function(V), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
        a = (w * v + 1e-3 * (inner(grad(w), grad(v)) + wind * w.dx(0) * v)) * dx + 1e14 * w * v * ds
        problem = linear(a, old * v * dx + 1e14 * wall * x[0] * v * ds, None, [], MUMPS)
        read, answers = reader(V), []
        for step in range(40):
            wind.value, wall.value = 60 * np.sin(0.3 * step), np.cos(0.1 * step)
            old.x.array[:] = problem.solve().x.array
            answers.append(read(old)[0])
        return answers

    each, share = errors(program, None)
    assert each.max() < 1e-6 and share > 0.8


@pytest.mark.parametrize(
    ("switch", "seed"),
    [("field", 11), ("field", 15), ("threshold", 4), ("threshold", 13), ("moving edge", 9)],
)
def test_a_clamp_that_comes_and_goes_hides_no_error(monkeypatch, switch, seed):
    use_prices(monkeypatch, renewal=0.6, substitution=0.003, residual=0.003)

    def program():
        rng, V = np.random.default_rng(seed), fem.functionspace(rectangle(16, 16), ("Lagrange", 1))
        u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        field = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        loads, strength = fem.Constant(V.mesh, np.ones(2)), fem.Constant(V.mesh, 0.0)
        strength.value = 10 ** rng.uniform(3, 9)
        clamp = {
            "field": field,
            "threshold": ufl.conditional(ufl.And(loads[0] > 1, x[0] + x[1] > 1.6), strength, 0),
            "moving edge": ufl.conditional(x[0] + x[1] > 1.5 + loads[0] / 4, strength, 0),
        }[switch]
        F = (1 + u**2) * inner(grad(u), grad(v)) + (clamp * u - loads[0] - loads[1] * x[1]) * v
        wall = fem.dirichletbc(0.0, dofs_at(V, 0, 0), V)
        options = FULL_STEPS | {"snes_rtol": 0, "snes_atol": 1e-9}
        problem, answers = nonlinear(F * dx(degree=2), u, [wall], options), []
        for call in range(100):
            loads.value = rng.uniform(0.5, 2, 2)
            if switch == "field":
                size = 0 if call > 50 and rng.random() < 0.2 else 1e9
                field.interpolate(lambda x, s=size: s * (np.hypot(x[0] - 0.8, x[1] - 0.5) < 0.08))
            answers.append(problem.solve().x.array.copy())
        return answers

    each, share = errors(program, 1e-3)
    assert each.max() < 1e-2 and np.mean(each > 1e-3) <= 0.05 and share > 0.6
