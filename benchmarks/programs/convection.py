"""A viscous layer heated from below overturns: two direct KSPs, with the program's own assembly.

The matrix of Stokes flow is factorised once. That of the temperature changes with the flow.
"""

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import COMM, MUMPS, SMALL, Stopwatch, configure, dofs_at, integral

cells, steps = (6, 6) if SMALL else (62, 100)
domain = mesh.create_unit_square(COMM, cells, cells)
cell = domain.basix_cell()
taylor_hood = mixed_element(
    [element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)]
)
W, S = fem.functionspace(domain, taylor_hood), fem.functionspace(domain, ("Lagrange", 2))
rayleigh, dt = 2e4, 5e-4

flow, temperature, previous = fem.Function(W, name="flow"), fem.Function(S), fem.Function(S)
temperature.name = "temperature"
temperature.interpolate(lambda x: 1 - x[1] + 0.05 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
velocity = ufl.split(flow)[0]
free_slip = [
    fem.dirichletbc(0.0, dofs_at(W.sub(0).sub(axis), axis, side), W.sub(0).sub(axis))
    for axis in (0, 1)
    for side in (0, 1)
]
plates = [fem.dirichletbc(1.0 - side, dofs_at(S, 1, side), S) for side in (0, 1)]

(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
viscous = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
# The last term fixes the pressure's constant.
a_flow = fem.form((viscous - p * ufl.div(v) - q * ufl.div(u) - 1e-6 * p * q) * ufl.dx)
L_flow = fem.form(rayleigh * temperature * v[1] * ufl.dx)
T, s = ufl.TrialFunction(S), ufl.TestFunction(S)
transport = ufl.dot(velocity, ufl.grad(T)) * s + ufl.inner(ufl.grad(T), ufl.grad(s))
a_heat, L_heat = fem.form((T * s + dt * transport) * ufl.dx), fem.form(previous * s * ufl.dx)

A_flow, A_heat = petsc.assemble_matrix(a_flow, bcs=free_slip), petsc.create_matrix(a_heat)
A_flow.assemble()
stokes, heat = PETSc.KSP().create(COMM), PETSc.KSP().create(COMM)
stokes.setOperators(A_flow)
heat.setOperators(A_heat)
configure(stokes, "stokes_", MUMPS)
configure(heat, "heat_", MUMPS)


def solve(ksp, a, L, bcs, unknown):
    b = petsc.assemble_vector(L)
    petsc.apply_lifting(b, [a], [bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    ksp.solve(b, unknown.x.petsc_vec)
    unknown.x.scatter_forward()
    b.destroy()


carried_heat = fem.form(velocity[1] * temperature * ufl.dx)
speed_squared = fem.form(ufl.inner(velocity, velocity) * ufl.dx)

nusselt, speeds = [], []
stopwatch = Stopwatch()
for _ in range(steps):
    solve(stokes, a_flow, L_flow, free_slip, flow)
    previous.x.array[:] = temperature.x.array
    A_heat.zeroEntries()
    petsc.assemble_matrix(A_heat, a_heat, bcs=plates)
    A_heat.assemble()
    solve(heat, a_heat, L_heat, plates, temperature)
    nusselt.append(1 + integral(carried_heat))
    speeds.append(integral(speed_squared) ** 0.5)
stopwatch.report(nusselt=nusselt, speed=speeds)
