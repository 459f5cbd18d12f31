"""Small live problems of every kind that an accelerator takes. ``set`` takes three numbers."""

import itertools
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import avg, dS, ds, dx, grad, inner, jump

from rrff_fenicsx.fem.forms.equations import Equations, Forms
from rrff_fenicsx.fem.solving.fields import Fields

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = LU | {"snes_rtol": 1e-10, "snes_atol": 1e-13}
_PREFIXES = (f"live{i}_" for i in itertools.count())  # Options stay in PETSc's database.
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def square(n, comm):
    return mesh.create_unit_square(comm or MPI.COMM_WORLD, n, n)


def constant(domain, value):
    return fem.Constant(domain, np.asarray(value, default_scalar_type))


def edge(V, marker=lambda x: np.full(x.shape[1], True)):
    domain = (V[0] if isinstance(V, tuple) else V).mesh
    return fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(domain, 1, marker))


def linear(a, L, options=LU, kind_of_problem=LinearProblem, **more):
    return kind_of_problem(
        a, L, petsc_options_prefix=next(_PREFIXES), petsc_options=options, **more
    )


def nonlinear(F, u, options=NEWTON, **more):
    return NonlinearProblem(
        F, u, petsc_options_prefix=next(_PREFIXES), petsc_options=options, **more
    )


def blocks(comm=None, n=10, options=LU, side=0, **more):
    """Conductivities in a Function, a Robin Constant, and Dirichlet values that vary."""
    domain = square(n, comm)
    V = fem.functionspace(domain, ("P", 2))
    k, h, g = (
        fem.Function(fem.functionspace(domain, ("DG", 0))),
        constant(domain, 1),
        fem.Function(V),
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * inner(grad(u), grad(v)) * dx + ufl.exp(h) * inner(u, v) * ds
    bcs = [fem.dirichletbc(g, edge(V, lambda x: x[side] < 1e-9))]

    def set(p):
        k.interpolate(lambda x: np.where(x[0] + x[1] > 1, 5 ** p[0], 1.0))
        h.value = p[1] + 0.3j * COMPLEX if COMPLEX else p[1]
        g.interpolate(lambda x: p[2] * x[1])

    return SimpleNamespace(problem=linear(a, inner(1, v) * dx, options, bcs=bcs, **more), set=set)


def blocks_by_multigrid(comm=None):
    return blocks(comm, options={"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-10})


def diffusion(comm=None, n=8, options=NEWTON, stiffness=1):
    """Nonlinear in the cells and on the boundary, with a coefficient at quadrature points."""
    domain = square(n, comm)
    V = fem.functionspace(domain, ("P", 2))
    points = fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=4))
    u, v, f, c = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(points),
        constant(domain, [1, 1]),
    )
    F = ((stiffness + c[0] * u**2) * inner(grad(u), grad(v)) - inner(f, v)) * dx(degree=4)
    bcs = [fem.dirichletbc(default_scalar_type(0.2), edge(V, lambda x: x[0] < 1e-9), V)]

    def set(p):
        c.value = 2 ** p[:2] * (1 + 0.2j if COMPLEX else 1)
        f.interpolate(lambda x: 4 + 2 * p[2] * x[1])

    problem = nonlinear(F + c[1] * inner(u**3, v) * ds, u, options, bcs=bcs)
    return SimpleNamespace(problem=problem, set=set)


def discontinuous(comm=None):
    """Interior penalties, and no Dirichlet condition."""
    domain = square(8, comm)
    V = fem.functionspace(domain, ("DG", 1))
    u, v, n, c = (
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.FacetNormal(domain),
        constant(domain, [1] * 3),
    )
    x = ufl.SpatialCoordinate(domain)
    F = (inner(grad(u), grad(v)) + inner(c[0] * u**3 - 9 - 4 * c[1] * x[0], v)) * dx
    F += (80 * inner(jump(u), jump(v)) - inner(avg(grad(u)), jump(v, n))) * dS
    F += (3 + c[2]) * inner(u, v) * ds - inner(jump(u, n), avg(grad(v))) * dS

    def set(p):
        c.value = p + np.array([2, 0, 0])

    return SimpleNamespace(problem=nonlinear(F, u), set=set)


def moving(comm=None):
    """The shape is the only input."""
    case = blocks(comm, n=8)
    case.set(np.array([0.5, 0.2, 0.5]))
    x = case.problem.u.function_space.mesh.geometry.x
    rest = x.copy()

    def set(p):
        x[:, 1] = rest[:, 1] * (1 + 0.2 * p[0] * rest[:, 0] + 0.1 * p[1] * rest[:, 0] ** 2)

    return SimpleNamespace(problem=case.problem, set=set)


def inclusion(comm=None):
    """Linear, but its matrix is no combination of a few others."""
    domain = square(40, comm)
    V, c = fem.functionspace(domain, ("P", 1)), constant(domain, [0, 0, 0])
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = 1 + 3 * ufl.exp(-20 * ((x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2)) * (
        1 + 0.2j if COMPLEX else 1
    )
    a = k * inner(grad(u), grad(v)) * dx(degree=2) + inner(u, v) * ds
    wall = constant(domain, 0)
    bcs = [fem.dirichletbc(wall, edge(V, lambda x: x[0] < 1e-9), V)]

    def set(p):
        c.value, wall.value = 0.5 + 0.15 * p, 0.1 * p[2]

    return SimpleNamespace(problem=linear(a, inner(x[1], v) * ds, bcs=bcs), set=set)


def edges(comm=None):
    """Nedelec elements, whose DOFs depend on orientation, for the unknown and for the load."""
    domain = square(7, comm)
    V = fem.functionspace(domain, ("N1curl", 2))
    E, v, f, c = fem.Function(V), ufl.TestFunction(V), fem.Function(V), constant(domain, 1)
    F = inner(ufl.curl(E), ufl.curl(v)) + inner((1 + c * ufl.dot(E, E)) * E - f, v)

    def set(p):
        c.value = 0.5 * 2 ** p[0]
        f.interpolate(lambda x: np.array([1 + p[1] * x[1], x[0] * x[1] + 0.3 * p[2]]))

    return SimpleNamespace(problem=nonlinear(F * dx(degree=4), E), set=set)


def discontinuous_edges(comm=None):
    """Linear and not symmetric, on Nedelec elements with a penalty on their normal jumps."""
    domain = square(5, comm)
    V, c = fem.functionspace(domain, ("N1curl", 2)), constant(domain, [1, 1, 1])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(ufl.curl(u), ufl.curl(v)) + inner(u, v) + c[0] * inner(u[0], v[1])) * dx

    def set(p):
        c.value = p * (1 + 1j if COMPLEX else 1)

    problem = linear(a + inner(jump(u), jump(v)) * dS, inner(c[1], v[0]) * dx)
    return SimpleNamespace(problem=problem, set=set)


def _flow(domain, u, p, v, q, nu):
    """A pressure in other units than the velocity, with an open right side."""
    p = 1e-5 * p
    return (nu * inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * dx


def _lid(values, nu):
    def set(p):
        nu.value = 0.1 * 2 ** p[0]
        values.interpolate(
            lambda x: np.array([(x[1] > 0.999) * x[0] * (2 + p[1] + p[2] * x[0]) / 2, 0 * x[0]])
        )

    return set


def _closed(x):
    return (x[0] < 1e-9) | (x[1] < 1e-9) | (x[1] > 1 - 1e-9)


def cavity(comm=None):
    """Navier-Stokes on a mixed element."""
    domain = square(7, comm)
    parts = [basix.ufl.element("P", "triangle", d, shape=s) for d, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    V, w, nu = W.sub(0).collapse()[0], fem.Function(W), constant(domain, 1)
    (u, p), (v, q), lid = ufl.split(w), ufl.TestFunctions(W), fem.Function(V)
    F = _flow(domain, u, p, v, q, nu) + inner(grad(u) * u, v) * dx
    bcs = [fem.dirichletbc(lid, edge((W.sub(0), V), _closed), W.sub(0))]
    return SimpleNamespace(problem=nonlinear(F, w, bcs=bcs), set=_lid(lid, nu))


def _in_blocks(comm, kind, convects):
    domain = square(7, comm)
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    W, nu, lid = ufl.MixedFunctionSpace(V, Q), constant(domain, 1), fem.Function(V)
    (v, q), unknowns = ufl.TestFunctions(W), [fem.Function(V), fem.Function(Q)]
    more = {"bcs": [fem.dirichletbc(lid, edge(V, _closed))], "kind": kind}
    if convects:
        u = unknowns[0]
        F = _flow(domain, *unknowns, v, q, nu) + inner(grad(u) * u, v) * dx
        problem = nonlinear(ufl.extract_blocks(F), unknowns, **more)
    else:
        u, p = ufl.TrialFunctions(W)
        a = _flow(domain, u, p, v, q, nu) + inner(u, v) * dx
        L = [inner(constant(domain, [0, 1]), v) * dx, ufl.ZeroBaseForm((q,))]
        problem = linear(ufl.extract_blocks(a), L, u=unknowns, **more)
    return SimpleNamespace(problem=problem, set=_lid(lid, nu))


def blocked_cavity(comm=None):
    return _in_blocks(comm, "mpi", convects=True)


def nested_cavity(comm=None):
    return _in_blocks(comm, "nest", convects=True)


def blocked_stokes(comm=None):
    return _in_blocks(comm, "mpi", convects=False)


def nested_stokes(comm=None):
    return _in_blocks(comm, "nest", convects=False)


def warming(comm=None, is_linear=False):
    """A time step that changes 300 K by about a millikelvin. ``set`` takes the last state."""
    domain = square(12, comm)
    V = fem.functionspace(domain, ("P", 1))
    T, before, v, c = fem.Function(V), fem.Function(V), ufl.TestFunction(V), constant(domain, 0)
    x, u = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V) if is_linear else T
    k = 0.1 if is_linear else 0.1 + 3 * (T - 300)
    source = 0.2 * ufl.exp(-20 * ((x[0] - c) ** 2 + (x[1] - 0.5) ** 2))
    F = (inner(100 * (u - before) - source, v) + k * inner(grad(u), grad(v))) * dx(degree=2)
    T.x.array[:] = 300
    options = LU | {"snes_rtol": 1e-7, "snes_stol": 0}
    problem = linear(*ufl.system(F), u=T) if is_linear else nonlinear(F, T, options)

    def set(time):
        before.x.array[:], c.value = T.x.array, 0.3 + 0.4 * time

    return SimpleNamespace(problem=problem, set=set)


def equations_of(problem):
    forms = Forms.of_problem(problem)
    layout = Fields(problem.x, forms.spaces)
    layout.fixed = forms.fixed
    return Equations(forms, layout)


def functions(problem):
    return problem.u if isinstance(problem.u, list) else [problem.u]


def fields(problem):
    """The owned values of each component of each field."""

    def components(V):
        parts = [c for i in range(V.num_sub_spaces) for c in components(V.sub(i))]
        return parts or [np.unique(V.dofmap.list)]

    found = []
    for u in functions(problem):
        V = u.function_space
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        found += [u.x.array[entries[entries < owned]] for entries in components(V)]
    return found


def solve_and_compare(fast, twin):
    """Its report, and its error as the tolerance defines that, against an equal problem's solve."""
    comm = functions(twin)[0].function_space.mesh.comm

    def norm(values):
        return np.sqrt(comm.allreduce(np.sum(abs(values) ** 2)))

    before = fields(fast.problem)
    for own, other in zip(functions(fast.problem), functions(twin), strict=True):
        other.x.array[:] = own.x.array
    report = fast.solve()
    twin.solve()
    assert report.converged and twin.solver.is_converged
    return report, max(
        norm(got - true) / min(norm(true), max(norm(true - old), 1e-6 * norm(true)))
        for got, true, old in zip(fields(fast.problem), fields(twin), before, strict=True)
    )


def sweep(fast, case, twin, count, seed=0, width=1.0):
    """The stages and the true errors of random solves, which no report may understate tenfold."""
    results = []
    for p in np.random.default_rng(seed).uniform(-width, width, (count, 3)):
        case.set(p)
        twin.set(p)
        results.append(solve_and_compare(fast, twin.problem))
    estimated = [(report.error, error) for report, error in results if report.error]
    assert all(error < 10 * claimed + 1e-7 for claimed, error in estimated), estimated
    return [report.stage for report, _ in results], np.array([error for _, error in results])
