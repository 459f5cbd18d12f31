"""From a gradient with respect to nodal values to the Function that represents it in L2."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from rrff_fenicsx.errors import ConvergenceError, InputError
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.nodes import owned_rows


class RieszMap:
    """Finds g with ``(g, u)_L2 = covector . values(u)`` for all u of a space. Collective."""

    def __init__(self, layout: SpaceLayout) -> None:
        self._layout = layout
        space = layout.space
        if not layout.nodal:
            if not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
                raise InputError(
                    "Adjoint products in this input space need straight triangles or tetrahedra. "
                    "Use a Lagrange or DG input space."
                )
            self._pointwise = RieszMap(layout.pointwise)
        # Through SciPy, because PETSc assembles only on meshes of its own precision.
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
        rows = owned_rows(form, layout.placement)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._mass = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=layout.comm)
        self._mass.assemble()
        self._solver = PETSc.KSP().create(space.mesh.comm)
        self._solver.setOperators(self._mass)
        self._solver.setType("cg")
        self._solver.getPC().setType("jacobi")
        self._solver.setTolerances(rtol=1e-13, atol=0, max_it=10_000)

    def __call__(self, covector: np.ndarray) -> fem.Function:
        layout = self._layout
        if layout.nodal:
            load = layout.function(covector).x.array
        else:
            integrand = ufl.inner(self._pointwise(covector), ufl.TestFunction(layout.space))
            vector = fem.assemble_vector(fem.form(integrand * ufl.dx, dtype=layout.dtype))
            vector.scatter_reverse(la.InsertMode.add)
            load = vector.array
        return self.solve(load)

    def solve(self, load: np.ndarray) -> fem.Function:
        """From the assembled vector of a linear form."""
        layout = self._layout
        result = layout.function(np.zeros(layout.local_size))
        x, b = self._mass.createVecs()
        n = x.getLocalSize()
        # Part by part, since PETSc may be real where the Function is complex.
        for unit, part in [(1, load.real), (1j, load.imag)][: 1 + layout.is_complex]:
            b.array[:] = part[:n]
            self._solver.solve(b, x)
            if self._solver.getConvergedReason() < 0:
                raise ConvergenceError("The solve with the input's mass matrix diverged.")
            result.x.array[:n] += unit * x.array_r.real
        x.destroy()
        b.destroy()
        result.x.scatter_forward()
        return result
