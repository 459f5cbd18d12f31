"""A steel strip is bent to and fro: von Mises plasticity, by a SNES with its own callbacks."""

import basix
import numpy as np
import ufl
from basix.ufl import quadrature_element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import COMM, MUMPS, SMALL, Stopwatch, configure, dofs_at, integral

cells, steps = ([8, 2], 8) if SMALL else ([68, 17], 60)
domain = mesh.create_rectangle(COMM, [[0, 0], [40, 10]], cells)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
# At each quadrature point: the plastic strains xx, yy, zz and xy, and the accumulated one.
Q = fem.functionspace(domain, quadrature_element(domain.basix_cell(), (5,), degree=2))
dx = ufl.Measure("dx", metadata={"quadrature_degree": 2})
u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
state, new_state = fem.Function(Q, name="plastic_state"), fem.Function(Q)
bulk, mu, yield_stress, hardening = 175e3, 81e3, 250.0, 5e3


def strain(w):
    e = ufl.sym(ufl.grad(w))
    return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[0, 1], e[1, 1], 0], [0, 0, 0]])


plastic = ufl.as_matrix([[state[0], state[3], 0], [state[3], state[1], 0], [0, 0, state[2]]])
trial = 2 * mu * (ufl.dev(strain(u)) - plastic)
von_mises = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-12)
excess = von_mises - yield_stress - hardening * state[4]
# The margin keeps the tangent elastic at the start of a step, so that unloading converges.
slip = ufl.conditional(excess > 1e-9, excess, 0) / (3 * mu + hardening)
flow = 1.5 * slip * trial / von_mises
stress = bulk * ufl.tr(strain(u)) * ufl.Identity(3) + trial - 2 * mu * flow
update = fem.Expression(
    state + ufl.as_vector([flow[0, 0], flow[1, 1], flow[2, 2], flow[0, 1], slip]),
    basix.make_quadrature(domain.basix_cell(), 2)[0],
)

weight = fem.Constant(domain, 0.0)
F = (ufl.inner(stress, strain(v)) - weight * v[1]) * dx
residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))
bcs = [fem.dirichletbc(np.zeros(2), dofs_at(V, 0, 0), V)]


def assemble_residual(snes, x, b):
    x.copy(u.x.petsc_vec)
    u.x.scatter_forward()
    with b.localForm() as local:
        local.set(0)
    petsc.assemble_vector(b, residual)
    petsc.apply_lifting(b, [jacobian], [bcs], [u.x.petsc_vec], -1.0)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs, x, -1.0)


def assemble_jacobian(snes, x, A, P):
    A.zeroEntries()
    petsc.assemble_matrix(A, jacobian, bcs=bcs)
    A.assemble()


snes = PETSc.SNES().create(COMM)
snes.setFunction(assemble_residual, petsc.create_vector(V))
snes.setJacobian(assemble_jacobian, petsc.create_matrix(jacobian))
newton = {"snes_rtol": 1e-8, "snes_atol": 1e-8, "snes_linesearch_type": "none"}
configure(snes, "strip_", MUMPS | newton)
x = petsc.create_vector(V)
mean_deflection, mean_slip = fem.form(u[1] / 400 * dx), fem.form(state[4] / 400 * dx)

deflections, slips = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    weight.value = 1.1 * np.sin(2.5 * np.pi * step / 60)
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    x.copy(u.x.petsc_vec)
    u.x.scatter_forward()
    new_state.interpolate(update)
    state.x.array[:] = new_state.x.array
    deflections.append(integral(mean_deflection))
    slips.append(integral(mean_slip))
stopwatch.report(deflection=deflections, plastic_strain=slips)
