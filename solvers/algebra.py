"""How the bundled problems set up PETSc's solvers, and check what those return."""

from __future__ import annotations

import zlib
from typing import Any

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from rrff_fenicsx.errors import ConvergenceError

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_max_it": 1000}
_LARGEST_DIRECT_RESIDUAL = 1e-6


class _DeferredDestruction:
    """Leaves a problem's PETSc objects to petsc4py, which destroys them when all ranks agree.

    DOLFINx destroys them at once. That is collective, so it hangs when Python's cycle collector
    finds the problem on one rank first, as it can after a caught exception.
    """

    def __del__(self) -> None:
        pass


class LinearProblem(_DeferredDestruction, petsc.LinearProblem):
    """DOLFINx's LinearProblem, safe to drop at different moments on different ranks."""


class NonlinearProblem(_DeferredDestruction, petsc.NonlinearProblem):
    """DOLFINx's NonlinearProblem, safe to drop at different moments on different ranks."""


def direct_options() -> dict[str, Any]:
    """A sparse factorisation of a symmetric matrix, which may be indefinite."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "lu"}
    return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def definite_options(space: fem.FunctionSpace, *, direct_up_to: int) -> dict[str, Any]:
    """A factorisation, or multigrid for 3D problems of more than ``direct_up_to`` DOFs."""
    size = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
    return MULTIGRID if space.mesh.topology.dim == 3 and size > direct_up_to else direct_options()


def configured(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments that give a DOLFINx problem these PETSc options, and no others.

    Options can outlive their problem in PETSc's database, so each set gets its own prefix.
    """
    prefix = f"rrff_{name}_{zlib.crc32(repr(options).encode()):08x}_"
    return {"petsc_options_prefix": prefix, "petsc_options": options}


def check_solution(problem: LinearProblem, name: str) -> None:
    """Raise ``ConvergenceError`` unless the last solve succeeded. Collective."""
    reason = problem.solver.getConvergedReason()
    product = problem.A.createVecLeft()
    problem.A.mult(problem.x, product)
    product.axpy(-1.0, problem.b)
    residual = product.norm()
    product.destroy()
    # A factorisation reports success however inaccurate it is.
    direct = problem.solver.getType() == "preonly"
    limit = _LARGEST_DIRECT_RESIDUAL * problem.b.norm() if direct else np.inf
    if reason <= 0 or not np.isfinite(residual) or residual > limit:
        raise ConvergenceError(
            f"The linear solve of {name} failed: KSP reason {reason}, residual {residual:.3g}."
        )
