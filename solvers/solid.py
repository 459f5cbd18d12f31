"""What the elastic problems share."""

from __future__ import annotations

from itertools import combinations

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import ufl
from dolfinx import fem
from petsc4py import PETSc

from rrff_fenicsx.fem.spaces.arguments import owned_size


def von_mises(sigma: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The von Mises stress in 3D, or in plane stress."""
    dim = sigma.ufl_shape[0]
    normal = [sigma[i, i] if i < dim else 0 for i in range(3)]
    shear = sum(sigma[i, j] ** 2 for i, j in combinations(range(dim), 2))
    return ufl.sqrt(sum((a - b) ** 2 for a, b in combinations(normal, 2)) / 2 + 3 * shear)


def rigid_motions(space: fem.FunctionSpace, matrix: PETSc.Mat) -> PETSc.NullSpace:
    """The translations and rotations, which multigrid must represent on its coarse levels."""
    x = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    coordinates = matrix.createVecRight()
    coordinates.array_w[:] = x.ravel()[: owned_size(space)]
    motions = PETSc.NullSpace().createRigidBody(coordinates)
    coordinates.destroy()
    return motions
