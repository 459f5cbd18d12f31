"""Programs in which what matters is far smaller than the tolerance."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import dx, grad, inner

from twins.common import NEWTON, Plot, linear, noise, nonlinear, reader, rectangle
from twins.promises import each_answer, same_result, twin, whole_run

STEP = 0.02


def schnakenberg(implicit):
    """Two species near a uniform state that is unstable to spots. The feed keeps it moving."""
    domain = rectangle(9, 9)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, old, v, feed = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(domain, 0.0),
    )
    u.interpolate(lambda x: np.array([1.5 + 1e-7 * noise(x), np.full_like(x[0], 0.58)]))
    w, reacting = (u, u) if implicit else (ufl.TrialFunction(V), old)
    conversion = reacting[0] ** 2 * reacting[1]
    reaction = 12 * ufl.as_vector([0.2 - reacting[0] + conversion, feed - conversion])
    flux = ufl.diag(ufl.as_vector([0.012, 2.5])) * grad(w)
    return (inner((w - old) / STEP - reaction, v) + inner(flux, grad(v))) * dx, u, old, feed


def grow_spots(solve, u, old, feed):
    read, plot = reader(u.function_space), Plot()
    for step in range(150):
        old.x.array[:], feed.value = u.x.array, 1.3 + 0.1 * np.sin(step / 8)
        solve()
        species = read(u)
        plot.add(spread=species.std(axis=1), mean=species.mean(axis=1))
    return plot.curves()


def grows_from_noise(spread, mean):
    assert spread[:10].max() < 1e-6 and spread[-1, 0] > 0.1
    assert (spread[:, 0] < 1e-3).sum() > 80 and np.ptp(mean[:80, 0]) > 0.1


GROWTH = {"spread": same_result, "mean": whole_run}


@twin(grows_from_noise, parallel=True, **GROWTH)
def pattern_by_linear_steps(solver_for):
    F, u, old, feed = schnakenberg(implicit=False)
    return grow_spots(solver_for(linear(*ufl.system(F), u)), u, old, feed)


@twin(grows_from_noise, **GROWTH)
def pattern_by_own_assembly(solver_for):
    F, u, old, feed = schnakenberg(implicit=False)
    a, L = map(fem.form, ufl.system(F))
    A, b = petsc.assemble_matrix(a), petsc.assemble_vector(L)
    A.assemble()
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("gmres")
    ksp.setTolerances(rtol=1e-13)
    solve = solver_for(ksp)

    def step():
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solve(b, u.x.petsc_vec)
        u.x.scatter_forward()

    return grow_spots(step, u, old, feed)


@twin(grows_from_noise, **GROWTH)
def pattern_by_nonlinear_steps(solver_for):
    F, u, old, feed = schnakenberg(implicit=True)
    return grow_spots(solver_for(nonlinear(F, u, options=NEWTON)), u, old, feed)


def has_a_trace(bulk, trace):
    assert abs(trace).max() < 1e-7 * abs(bulk).max()
    shapes = [np.linalg.svd(species, compute_uv=False) for species in (bulk, trace)]
    ranks = [(values > 1e-3 * values[0]).sum() for values in shapes]
    assert ranks[1] > 3 * ranks[0], "the trace must be the harder one to learn"


@twin(has_a_trace, bulk=each_answer, trace=each_answer)
def trace_species(solver_for):
    """The second component of a vector space is fed by the first, and by a leak that moves."""
    domain = rectangle(12, 12)
    V, x = fem.functionspace(domain, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(domain)
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    decay, leak = fem.Constant(domain, 1.0), fem.Constant(domain, np.zeros(2))
    a = (0.02 * inner(grad(w), grad(v)) + decay * inner(w, v) - 1e-10 * w[0] * v[1]) * dx
    L = ((1 + x[1]) * v[0] + 1e-8 * ufl.exp(-25 * inner(x - leak, x - leak)) * v[1]) * dx
    solve, read, plot = solver_for(linear(a, L, u)), reader(V), Plot()
    for decay.value, *leak.value in np.random.default_rng(2).uniform(
        [1, 0, 0], [3, 1, 1], (150, 3)
    ):
        solve()
        bulk, trace = read(u)
        plot.add(bulk=bulk, trace=trace)
    return plot.curves()
