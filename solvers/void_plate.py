"""A plate in tension around a void whose shape varies."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.mesh import meshtags
from scipy.special import expit

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import moved_copy, space_on
from rrff_fenicsx.fem.shapes.copies import function_on
from rrff_fenicsx.io.meshes.mesh_files import read_mesh
from rrff_fenicsx.meshes import mesh_path

from .algebra import LinearProblem, check_solution, configured, direct_options
from .base import ReferenceProblem, require_count
from .domain import Domain
from .solid import von_mises

_RADII = 41
_YOUNG, _POISSON, _TRACTION = 1.4115e6, 0.5, 100.0


class VoidPlate(ReferenceProblem):
    """Maps 41 radii of a void to the von Mises stress, on a mesh of that shape. Collective.

    The unit square is in plane stress, clamped below and pulled above. The void's edge is the
    Fourier series through the radii, which are taken at even angles around the centre.

    Args:
        size_factor: Scales the element sizes.
        degree: The Lagrange degree of the displacement. The stress has degree 1: at each vertex
            it is the mean of its values in the cells around.
        radii: The shape that ``output_space`` is meshed for; by default a circle of radius 0.3.
        remesh: Whether gmsh meshes each shape anew. If not, nodes move along rays from the centre.
        comm: The communicator.

    Attributes:
        problem: The ``LinearProblem`` that all samples reuse, on a mesh of its own that moves.
    """

    varying_mesh = True

    def __init__(
        self,
        *,
        size_factor: float = 1.0,
        degree: int = 2,
        radii: Any = None,
        remesh: bool = False,
        comm: MPI.Comm | None = None,
    ) -> None:
        require_count(1, degree=degree)
        self.comm, self.input_space = MPI.COMM_WORLD if comm is None else comm, _RADII
        self._radii = self._checked_radii(np.full(_RADII, 0.3) if radii is None else radii)
        options = {"size_factor": size_factor, "degree": degree, "remesh": bool(remesh)}
        super().__init__(self.comm, radii=self._radii, **options)
        outline = {"radii": _edge(self._radii)}
        data = read_mesh(
            mesh_path("void"), comm=self.comm, size_factor=size_factor, constants=outline
        )
        domain = Domain(data, 1, None)
        self._mesh = mesh = domain.mesh
        self._rest = mesh.geometry.x.copy()
        S = fem.functionspace(mesh, ("Lagrange", 1))
        self.output_space = space_on(S, moved_copy(mesh, self._rest))

        V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
        fixed = fem.locate_dofs_topological(V, 1, domain.facets("clamped", "", axis=1, end=-1))
        loaded = meshtags(mesh, 1, domain.facets("loaded", "", axis=1, end=1), 1)
        mu, lam = _YOUNG / (2 * (1 + _POISSON)), _YOUNG * _POISSON / (1 - _POISSON**2)

        def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return 2 * mu * ufl.sym(ufl.grad(w)) + lam * ufl.div(w) * ufl.Identity(2)

        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.problem = LinearProblem(
            ufl.inner(stress(w), ufl.grad(v)) * ufl.dx,
            _TRACTION * ufl.conj(v[1]) * ufl.ds(1, domain=mesh, subdomain_data=loaded),
            bcs=[fem.dirichletbc(np.zeros(2, dtype=default_scalar_type), fixed, V)],
            **configured("void_plate", direct_options()),
        )
        self._stress = fem.Expression(
            von_mises(stress(self.problem.u)), S.element.interpolation_points
        )
        self._cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        self._sums = la.vector(S.dofmap.index_map, 2, np.float64)
        if not remesh:
            self.problem.solve()  # The first matrix fixes the reused ordering.

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Draw radii between 0.2 and 0.4, from five random waves. Collective."""
        k = np.arange(1, 6)
        weights = self.comm.bcast(rng.standard_normal((5, 2))) @ [1, 1j] * 9 / (k**2 + 9)
        waves = np.exp(2j * np.pi * np.outer(np.arange(_RADII) / _RADII, k))
        return 0.2 + 0.2 * expit((waves @ weights).real)

    def variational_problem(self, u: Any) -> LinearProblem:
        """Move the nodes of ``problem`` to the shape ``u``, and return it. Collective."""
        change = np.fft.rfft(self._checked_radii(u) - self._radii)
        offsets = self._rest[:, :2] - 0.5
        distance = np.linalg.norm(offsets, axis=1)
        rays = offsets / distance[:, None]
        inner, outer = _radius(np.fft.rfft(self._radii), rays), 0.5 / abs(rays).max(axis=1)
        shift = _radius(change, rays) * (outer - distance) / (outer - inner)
        self._mesh.geometry.x[:, :2] = self._rest[:, :2] + shift[:, None] * rays
        return self.problem

    def stress(self) -> fem.Function:
        """The von Mises stress of ``problem.u``, on a copy of its mesh as it is now. Collective."""
        nodes = self.output_space.dofmap.list[self._cells].ravel()
        values = self._stress.eval(self._mesh, self._cells).real.ravel()
        sums = self._sums.array.reshape(-1, 2)
        sums[:, 0], sums[:, 1] = (np.bincount(nodes, w, len(sums)) for w in (values, None))
        self._sums.scatter_reverse(la.InsertMode.add)
        self._sums.scatter_forward()
        result = self._new_output("von_mises")
        result.x.array[:] = sums[:, 0] / sums[:, 1]
        return function_on(result, moved_copy(self._mesh, self._mesh.geometry.x))

    def solve(self, u: Any) -> fem.Function:
        """The stress around the void with the radii ``u``. Collective."""
        if self._options["remesh"]:
            return VoidPlate(comm=self.comm, **self._options | {"radii": u})._solve_once()
        self.variational_problem(u).solve()
        check_solution(self.problem, "VoidPlate")
        return self.stress()

    def _solve_once(self) -> fem.Function:
        problem = self.problem
        try:
            problem.solve()
            check_solution(problem, "VoidPlate")
        finally:  # They hold communicators, of which MPI has few.
            for held in (problem.solver, problem.A, problem.b, problem.x):
                held.destroy()
        return self.stress()

    def _checked_radii(self, values: Any) -> np.ndarray:
        radii = self._checked_numbers(values)
        edge = _edge(radii)
        if not 0.05 <= edge.min() <= edge.max() <= 0.48:
            raise InputError(
                "The void's radius must stay between 0.05 and 0.48, but it runs from "
                f"{edge.min():.3g} to {edge.max():.3g}."
            )
        return radii


def _radius(spectrum: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """A real Fourier series of the angle, in the directions of unit vectors."""
    series = np.polynomial.polynomial.polyval(rays @ [1, 1j], spectrum)
    return (2 * series - spectrum[0]).real / _RADII


def _edge(radii: np.ndarray) -> np.ndarray:
    """The radius at eight times as many angles, by trigonometric interpolation."""
    from scipy.signal import resample  # It loads scipy.stats, which every command would wait for.

    return resample(radii, 8 * _RADII)
