import os
from functools import partial

from mpi4py import MPI

import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from rrff_fenicsx.fem import require_version
from rrff_fenicsx.fem.compat import nonlinear_conditions, patient_compilation


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))


def test_only_old_versions_are_refused():
    for version in ("0.10.0.post2", "0.12.0.dev0", "1.0.0"):
        require_version(version)
    with pytest.raises(ImportError, match=r"0\.10 or newer, and this is 0\.9\.0"):
        require_version("0.9.0")


def test_conditions_are_found_among_bound_arguments(V):
    u = fem.Function(V)
    end = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
    bcs = [fem.dirichletbc(default_scalar_type(1), end, V)]
    F = ufl.inner(u, ufl.TestFunction(V)) * ufl.dx
    problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="compat_")
    assert nonlinear_conditions(problem) == bcs
    problem.solver.setJacobian(print, problem.A)
    problem.solver.setFunction(partial(print, [u], problem.F, problem.J, bcs), problem.b)
    assert nonlinear_conditions(problem) == bcs


@pytest.mark.parallel
def test_ranks_wait_for_one_compilation_but_not_for_a_dead_one(V, comm, shared_tmp):
    form = ufl.inner(2, ufl.TestFunction(V)) * ufl.dx
    options = {"cache_dir": shared_tmp, "timeout": 1}  # One look, which comes too early.
    with patient_compilation():
        assert fem.assemble_vector(fem.form(form, jit_options=options)).array.sum() == 2
    comm.barrier()
    if comm.rank == 0:
        for marker in shared_tmp.glob("*.cached"):
            marker.unlink()
            os.utime(marker.with_suffix(""), (0, 0))
    comm.barrier()
    with patient_compilation(), pytest.raises(TimeoutError):
        fem.form(form, jit_options=options)
