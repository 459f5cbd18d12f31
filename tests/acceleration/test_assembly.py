"""Matrices that need no assembly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import dx, grad, inner

import live_problems as live
from twins.common import plate
from twins.counting import assert_twins

pytestmark = pytest.mark.usefixtures("prices")


@pytest.mark.parallel
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("new_objects", [False, True])
def test_a_programs_own_assembly_is_spared(new_objects, varies):
    def program():
        p, answers, A = plate(6), [], None
        a, L = fem.form(p.a), fem.form(p.L)
        for step in range(14):
            p.heating.value[1], p.cooling.value = step, 2 + varies * np.sin(step)
            if new_objects or A is None:
                A, ksp = petsc.assemble_matrix(a), PETSc.KSP().create(p.V.mesh.comm)
                ksp.setOperators(A)
                ksp.setType("preonly")
                ksp.getPC().setType("lu")
                ksp.getPC().setFactorSolverType("mumps")
            else:
                A.zeroEntries()
                petsc.assemble_matrix(A, a)
            A.assemble()
            b = petsc.assemble_vector(L)
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            ksp.solve(b, p.u.x.petsc_vec)
            p.u.x.scatter_forward()
            answers.append(p.u.x.array.copy())
        return answers

    methods = assert_twins(program)
    assert methods["spared"] >= 9 and methods["solver"] == 2


def test_a_matrix_that_is_added_to_is_assembled():
    def program():
        p = plate(4)
        a = fem.form(p.a)
        A, norms = petsc.assemble_matrix(a), []
        for _ in range(5):
            A.assemble()
            norms.append(A.norm())
            petsc.assemble_matrix(A, a)
        return norms

    assert not assert_twins(program)["spared"]


@pytest.mark.parametrize(
    ("coefficient", "is_sum"),
    [
        (lambda c, d, x: ufl.exp(c) * x[0] + d[0] * d[1] / (1 + c**2), True),
        (lambda c, d, x: ufl.conditional(x[0] < 0.5, c, d[1]) + inner(d, x), True),
        (lambda c, d, x: ufl.exp(c * x[0]), False),
        (lambda c, d, x: ufl.conditional(x[0] < c / 2, 1, 9), False),
        (lambda c, d, x: 1 / (c + x[0]), False),
    ],
)
def test_only_a_sum_that_the_form_proves_replaces_assembly(coefficient, is_sum):
    def program():
        domain = live.square(4, None)
        V, rng = fem.functionspace(domain, ("P", 1)), np.random.default_rng(0)
        c, d = live.constant(domain, 1), live.constant(domain, [1, 1])
        k = coefficient(c, d, ufl.SpatialCoordinate(domain))
        a = fem.form(
            k * inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx(degree=2)
        )
        A, entries = petsc.create_matrix(a), []
        for _ in range(30):
            c.value, d.value = rng.uniform(0.5, 2), rng.uniform(0.5, 2, 2)
            A.zeroEntries()
            petsc.assemble_matrix(A, a)
            A.assemble()
            entries.append(A.getValuesCSR()[2])
        return entries

    spared = assert_twins(program, 1e-13)["spared"]
    assert spared > 10 if is_sum else not spared


@pytest.mark.parallel
def test_time_steps_that_differ_by_their_rounding_need_no_assembly():
    def program():
        V, entries = plate(4).V, []
        w, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
        a = fem.form((w * v / dt**2 + (1 + 1 / dt) * inner(grad(w), grad(v))) * dx)
        A = petsc.create_matrix(a)
        for step in np.diff(np.linspace(100, 101, 61)):
            dt.value = step
            A.zeroEntries()
            petsc.assemble_matrix(A, a)
            A.assemble()
            entries.append(A.getValuesCSR()[2])
            assert dt.value == step
        return entries

    assert assert_twins(program, 1e-14)["spared"] >= 53
