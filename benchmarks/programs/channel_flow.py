"""A pulsing jet enters a channel: pressure correction, with three iterative KSPs of its own."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import COMM, SMALL, Stopwatch, configure, dofs_at, integral

cells, steps = ([12, 4], 6) if SMALL else ([120, 40], 100)
domain = mesh.create_rectangle(COMM, [[0, 0], [3, 1]], cells)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
Q = fem.functionspace(domain, ("Lagrange", 1))
viscosity, dt = 5e-3, 0.02

velocity, tentative, inflow = (fem.Function(V, name=n) for n in ("u", "u_star", "inflow"))
pressure, correction = fem.Function(Q, name="p"), fem.Function(Q, name="phi")
walls = np.union1d(dofs_at(V, 1, 0), dofs_at(V, 1, 1))
velocity_bcs = [fem.dirichletbc(inflow, dofs_at(V, 0, 0)), fem.dirichletbc(np.zeros(2), walls, V)]
outlet = [fem.dirichletbc(0.0, dofs_at(Q, 0, 3), Q)]


class Stage:
    def __init__(self, F, unknown, bcs, prefix, options):
        self.a, self.L = fem.form(ufl.lhs(F)), fem.form(ufl.rhs(F))
        self.unknown, self.bcs = unknown, bcs
        self.A, self.b = petsc.create_matrix(self.a), petsc.create_vector(unknown.function_space)
        self.assemble_matrix()
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOperators(self.A)
        configure(self.ksp, prefix, options | {"ksp_rtol": 1e-8})

    def assemble_matrix(self):
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()

    def solve(self):
        with self.b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self.b, self.L)
        petsc.apply_lifting(self.b, [self.a], [self.bcs])
        self.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.b, self.bcs)
        self.ksp.solve(self.b, self.unknown.x.petsc_vec)
        self.unknown.x.scatter_forward()


u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
middle = (u + velocity) / 2
F1 = ufl.inner((u - velocity) / dt + ufl.grad(middle) * velocity, v) * ufl.dx
F1 += (viscosity * ufl.inner(ufl.grad(middle), ufl.grad(v)) - pressure * ufl.div(v)) * ufl.dx
F2 = (ufl.inner(ufl.grad(p), ufl.grad(q)) + ufl.div(tentative) / dt * q) * ufl.dx
F3 = ufl.inner(u - tentative + dt * ufl.grad(correction), v) * ufl.dx
momentum = Stage(
    F1, tentative, velocity_bcs, "momentum_", {"ksp_type": "bcgs", "pc_type": "jacobi"}
)
poisson = Stage(F2, correction, outlet, "pressure_", {"ksp_type": "cg", "pc_type": "hypre"})
projection = Stage(F3, velocity, [], "projection_", {"ksp_type": "cg", "pc_type": "sor"})
kinetic_energy = fem.form(ufl.inner(velocity, velocity) / 2 * ufl.dx)
mean_pressure = fem.form(pressure / 3 * ufl.dx)


def jet(x, t):
    profile = np.maximum(16 * (x[1] - 0.5) * (1 - x[1]), 0)
    return np.array([np.tanh(3 * t) * (1 + 0.3 * np.sin(4 * t)) * profile, 0 * profile])


energies, pressures = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    inflow.interpolate(lambda x, t=step * dt: jet(x, t))
    momentum.assemble_matrix()
    momentum.solve()
    poisson.solve()
    pressure.x.array[:] += correction.x.array
    projection.solve()
    energies.append(integral(kinetic_energy))
    pressures.append(integral(mean_pressure))
stopwatch.report(kinetic_energy=energies, pressure=pressures)
