"""A linear elastic solid under a surface load."""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from dolfinx.mesh import create_submesh, meshtags
from petsc4py import PETSc
from scipy.interpolate import CubicSpline
from scipy.linalg import solve
from scipy.spatial.distance import cdist

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.random_fields import GaussianField

from .algebra import LinearProblem, check_solution, configured, definite_options
from .base import ReferenceProblem, copy_values, require_choice, require_count
from .domain import Domain, MeshSource
from .grid import Grid
from .recorded import RecordedInput, detail_of
from .solid import rigid_motions, von_mises

_FINE_NODES = 4001  # Eighty nodes to the shortest wave in the load.
_STRIDE = (_FINE_NODES - 1) // 20


class Elasticity(ReferenceProblem):
    """Maps a traction on a 1D mesh to the von Mises stress or the displacement. Collective.

    Solves ``div sigma = 0`` for small strains, in plane stress or in 3D. The traction acts along
    the last axis and varies with x. Inputs are ``100 + 400 g`` for a rough Gaussian field ``g``.

    Args:
        mesh: The name of a bundled mesh, a mesh file, a Mesh or a MeshData.
        size_factor: Scales the element sizes of a ``.geo`` file.
        degree: The Lagrange degree of the displacement. The stress is DG of one degree less.
        output: "von_mises" or "displacement".
        load_nodes: The number of evenly spaced nodes of the input.
        material: Young's modulus and Poisson's ratio: by default 1.4115e6, and 0.5 in plane
            stress or 0.3 in 3D.
        inclusion: The same for the cells of the group "inclusion", if the mesh has one.
        clamped: The name or tag of the fixed boundary: by default the group "clamped", or else
            the side where the last coordinate is smallest.
        loaded: Likewise for the traction: the group "loaded", or else the opposite side.
        comm: The communicator: by default that of a given mesh, or else COMM_WORLD.
    """

    def __init__(
        self,
        *,
        mesh: MeshSource = "inclusion",
        size_factor: float = 1.0,
        degree: int = 2,
        output: str = "von_mises",
        load_nodes: int = 41,
        material: tuple[float, float] | None = None,
        inclusion: tuple[float, float] = (4e6, 0.35),
        clamped: str | int | None = None,
        loaded: str | int | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        require_count(1, degree=degree)
        require_count(2, load_nodes=load_nodes)
        require_choice("output", output, ("von_mises", "displacement"))
        domain = Domain(mesh, size_factor, comm)
        domain.require_solid("Elasticity")
        dim = domain.dim
        material = (1.4115e6, 0.5 if dim == 2 else 0.3) if material is None else material
        mu, lam = _lame_fields(domain, material, inclusion)
        super().__init__(
            domain.mesh.comm,
            mesh=domain,
            degree=degree,
            output=output,
            load_nodes=load_nodes,
            material=tuple(material),
            inclusion=tuple(inclusion),
            clamped=clamped,
            loaded=loaded,
        )
        V = fem.functionspace(domain.mesh, ("Lagrange", degree, (dim,)))
        fixed = domain.facets(clamped, "clamped", axis=dim - 1, end=-1)
        dofs = fem.locate_dofs_topological(V, dim - 1, fixed)
        self._clamp = fem.dirichletbc(np.zeros(dim, dtype=default_scalar_type), dofs, V)

        facets = domain.facets(loaded, "loaded", axis=dim - 1, end=1)
        low, high = domain.span(facets, axis=0)
        if high - low <= 1e-12 * max(abs(low), abs(high)):
            raise InputError("The loaded boundary has no extent along x, with which loads vary.")
        self.load_grid = Grid(self.comm, load_nodes, 1, (low, high))
        self.input_space = self.load_grid.space
        self._field = GaussianField(self.input_space, power=1)

        # The traction lives at the quadrature points of the loaded facets.
        surface, to_facets, *_ = create_submesh(domain.mesh, dim - 1, facets)
        points = basix.ufl.quadrature_element(surface.basix_cell(), degree=2 * degree + 1)
        self._traction = fem.Function(fem.functionspace(surface, points))
        self._traction_x = self._traction.function_space.tabulate_dof_coordinates()[:, 0]
        tags = meshtags(domain.mesh, dim - 1, facets, 1)
        ds = ufl.ds(1, domain=domain.mesh, subdomain_data=tags, degree=2 * degree + 1)

        def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return 2 * mu * ufl.sym(ufl.grad(w)) + lam * ufl.div(w) * ufl.Identity(dim)

        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._problem = problem = LinearProblem(
            ufl.inner(stress(w), ufl.grad(v)) * ufl.dx(degree=2 * degree),
            ufl.inner(self._traction, v[dim - 1]) * ds,
            bcs=[self._clamp],
            entity_maps=[to_facets],
            **configured("elasticity", definite_options(V, direct_up_to=100_000)),
        )
        # The matrix never changes, so its factorisation serves every load.
        assemble_matrix(problem.A, problem.a, bcs=problem.bcs)
        problem.A.assemble()
        problem.A.setNearNullSpace(rigid_motions(V, problem.A))

        self.von_mises = von_mises(stress(problem.u))
        self._stress: fem.Expression | None = None
        if output == "displacement":
            self.output_space, self.bcs = V, [self._clamp]
        else:
            self.output_space = S = fem.functionspace(domain.mesh, ("DG", degree - 1))
            self._stress = fem.Expression(self.von_mises, S.element.interpolation_points)

    @classmethod
    def paper(cls, *, comm: MPI.Comm = MPI.COMM_WORLD) -> PaperElasticity:
        """The structural benchmark: 41 values of the load to 41 x 41 of the stress."""
        return PaperElasticity(comm=comm)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a traction. Collective."""
        load = self._field.sample(rng)
        load.x.array[:] = 100 + 400 * load.x.array
        return load

    def solve(self, u: fem.Function) -> fem.Function:
        """The stress or the displacement under the traction ``u``. Collective."""
        self._check_input(u)
        problem, grid = self._problem, self.load_grid
        self._traction.x.array[:] = np.interp(self._traction_x, grid.axis, grid.array(u))
        with problem.b.localForm() as b:
            b.set(0)
        assemble_vector(problem.b, problem.L)
        problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._clamp.set(problem.b.array_w)
        problem.solver.solve(problem.b, problem.x)
        check_solution(problem, "Elasticity")
        problem.u.x.array[: problem.x.local_size] = problem.x.array_r
        problem.u.x.scatter_forward()

        result = self._new_output(self._options["output"])
        if self._stress is None:
            return copy_values(problem.u, result)
        result.interpolate(self._stress)
        result.x.scatter_forward()
        return result


class PaperElasticity(ReferenceProblem):
    """A plate with a stiff disc, on 169 biquadratic cells. Collective.

    The plate carries the whole rough load. The input is a cubic spline through only 21 of its
    values, given at 41 points. The output is the von Mises stress at the Gauss points, carried
    to 41 x 41 points by multiquadric interpolation.
    """

    def __init__(self, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        super().__init__(comm)
        self._fine = Elasticity(
            mesh="inclusion_quads", load_nodes=_FINE_NODES, output="displacement", comm=comm
        )
        self._line, self._square = Grid(comm, 41, 1), Grid(comm, 41, 2)
        self.input_space, self.output_space = self._line.space, self._square.space
        x = self._line.axis
        self._spline = CubicSpline(x[::2], np.eye(21))(x)

        self._mesh = mesh = self._fine.output_space.mesh
        self._cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        gauss, _ = basix.make_quadrature(basix.CellType.quadrilateral, 5)
        self._stress = fem.Expression(self._fine.von_mises, gauss)
        points = self._gather(fem.Expression(ufl.SpatialCoordinate(mesh), gauss)).reshape(-1, 2)
        nodes = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
        self._to_grid = _multiquadric_matrix(points, nodes)

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw a load, and return its record. Collective."""
        fine = self._fine.sample(rng)
        record = self._spline @ self._fine.load_grid.array(fine)[::_STRIDE]
        return RecordedInput(self._line.function(record), detail=fine)

    def solve(self, u: fem.Function) -> fem.Function:
        """The stress, under the rough load behind ``u`` if there is one. Collective."""
        self._check_input(u)
        load, grid = detail_of(u), self._fine.load_grid
        if load is None:
            load = grid.function(np.interp(grid.axis, self._line.axis, self._line.array(u)))
        self._fine.solve(load)
        return self._square.function(self._to_grid @ self._gather(self._stress))

    def _gather(self, expression: fem.Expression) -> np.ndarray:
        values = expression.eval(self._mesh, self._cells).real.ravel()
        return np.concatenate(self.comm.allgather(values))


def _lame_fields(
    domain: Domain, material: tuple[float, float], inclusion: tuple[float, float]
) -> tuple[fem.Function, fem.Function]:
    """The cell-wise Lame parameters, the second reduced to plane stress in 2D."""
    space = fem.functionspace(domain.mesh, ("DG", 0))
    mu, lam = fem.Function(space), fem.Function(space)
    regions = [(slice(None), material), (domain.group("inclusion", domain.dim), inclusion)]
    for cells, constants in regions:
        young, nu = constants if np.shape(constants) == (2,) else (np.nan, np.nan)
        if not (0 < young < np.inf and -1 < nu <= 0.5) or (nu == 0.5 and domain.dim == 3):
            raise InputError(
                "A material is a positive Young's modulus and a Poisson's ratio between -1 and "
                f"0.5 (below 0.5 in 3D), not {constants!r}."
            )
        if cells is not None:
            dofs = space.dofmap.list[cells, 0]
            mu.x.array[dofs] = young / (2 * (1 + nu))
            lam.x.array[dofs] = young * nu / ((1 + nu) * (1 - (domain.dim - 1) * nu))
    return mu, lam


def _multiquadric_matrix(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Maps values at ``points`` to ``targets``. The kernel's width is the mean spacing."""
    width = np.sqrt(np.ptp(points, axis=0).prod() / len(points))
    among = np.hypot(cdist(points, points), width)
    return solve(among, np.hypot(cdist(points, targets), width), assume_a="gen").T
