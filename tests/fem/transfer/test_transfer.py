from dataclasses import replace

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh, gather_mesh
from rrff_fenicsx.fem.transfer.interpolation import Transfer, interpolate_callable
from rrff_fenicsx.fem.transfer.sampler import Sampler

pytestmark = pytest.mark.complex


def field(size):
    """A linear field that every element here holds exactly."""
    return lambda x: np.array([1.0 + i + 2 * x[i % 2] for i in range(size)])


def difference(u, f):
    expected = interpolate_callable(f, u.function_space)
    local = np.abs(u.x.array - expected.x.array).max(initial=0)
    return u.function_space.mesh.comm.allreduce(local, MPI.MAX)


def ring(comm, n, degree=1):
    """The annulus 1 < r < 2 with n cells around, or its curved counterpart."""
    flat = gather_mesh(mesh.create_unit_square(MPI.COMM_SELF, n, 2))
    nodes, cells = flat.points, flat.cells
    if degree == 2:
        corners = nodes[cells]
        middles = (corners[:, [1, 0, 0]] + corners[:, [2, 2, 1]]) / 2
        nodes = np.concatenate([corners, middles], axis=1).reshape(-1, 2)
        cells = np.arange(len(nodes)).reshape(-1, 6)
    z = (1 + nodes[:, 1]) * np.exp(2j * np.pi * nodes[:, 0])
    z, merged = np.unique(z.round(12), return_inverse=True)
    arrays = MeshArrays("triangle", degree, "unset", np.c_[z.real, z.imag], merged[cells])
    return build_mesh(arrays, comm).mesh


P1, P2 = element("P", "triangle", 1), element("P", "triangle", 2)
VECTOR = element("P", "triangle", 2, shape=(2,))
RT, NEDELEC = element("RT", "triangle", 2), element("N1curl", "triangle", 2)
PAIRS = {
    "lagrange": (P1, element("P", "triangle", 4)),
    "dg": (element("DG", "triangle", 1), P2),
    "rt_to_nedelec": (RT, NEDELEC),
    "nedelec_to_vector": (NEDELEC, VECTOR),
    "mixed": (mixed_element([VECTOR, P1]), mixed_element([RT, P2])),
    "regrouped": (mixed_element([P1, VECTOR]), mixed_element([mixed_element([P1, P2]), P1])),
    "tensor": (
        element("P", "triangle", 1, shape=(2, 2)),
        element("DG", "triangle", 1, shape=(2, 2)),
    ),
    "quadrature": (P1, quadrature_element("triangle", degree=2)),
}


@pytest.mark.parametrize(
    "pair", [pytest.param(name, marks=[pytest.mark.parallel] * (name == "mixed")) for name in PAIRS]
)
@pytest.mark.parametrize("same_mesh", [True, False])
def test_linear_fields_are_exact(comm, pair, same_mesh):
    source = mesh.create_unit_square(comm, 4, 3)
    target = source if same_mesh else mesh.create_unit_square(comm, 3, 5)
    V, W = fem.functionspace(source, PAIRS[pair][0]), fem.functionspace(target, PAIRS[pair][1])
    transfer = Transfer(V, W)
    real = field(V.value_size)
    for f in (real, lambda x: (1 + 2j) * real(x)):
        assert difference(transfer(interpolate_callable(f, V)), f) < 1e-11


def test_callable_matches_dolfinx_for_each_part_of_a_mixed_space(comm):
    W = fem.functionspace(mesh.create_unit_square(comm, 3, 3), mixed_element([RT, P1]))
    expected = fem.Function(W)
    expected.sub(0).interpolate(lambda x: np.array([x[1], x[0] ** 2]))
    expected.sub(1).interpolate(lambda x: np.sin(x[0]))
    expected.x.scatter_forward()
    assert difference(expected, lambda x: np.array([x[1], x[0] ** 2, np.sin(x[0])])) < 1e-13


@pytest.mark.parametrize("same_mesh", [True, False])
def test_symmetric_tensors(comm, same_mesh):
    source = mesh.create_unit_square(comm, 3, 3)
    target = source if same_mesh else mesh.create_unit_square(comm, 2, 4)
    symmetric = element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    V, W = fem.functionspace(source, symmetric), fem.functionspace(target, PAIRS["tensor"][1])

    def f(x):
        return np.array([x[0], 1 + x[1], 1 + x[1], 3 - x[0]])

    assert difference(Transfer(V, W)(interpolate_callable(f, V)), f) < 1e-12
    assert difference(Transfer(W, V)(interpolate_callable(f, W)), f) < 1e-12


@pytest.mark.parametrize("same_mesh", [True, False])
def test_view_of_a_mixed_function_into_a_complex_out(comm, same_mesh):
    source = mesh.create_unit_square(comm, 3, 3)
    target = source if same_mesh else mesh.create_unit_square(comm, 2, 4)
    w = interpolate_callable(field(3), fem.functionspace(source, mixed_element([P1, VECTOR])))
    W = fem.functionspace(target, VECTOR)
    transfer = Transfer(w.function_space.sub(1), W)
    out = fem.Function(W, dtype=np.complex128)
    assert transfer(w.sub(1), out) is out
    for result in (out, transfer(w.sub(1))):
        assert difference(result, lambda x: field(3)(x)[1:]) < 1e-12


@pytest.mark.parallel
def test_hexahedra_to_float32_tetrahedra_on_each_rank(comm):
    source = mesh.create_unit_cube(comm, 2, 3, 2, mesh.CellType.hexahedron)
    source.geometry.x[:, 0] *= 1 + 0.3 * source.geometry.x[:, 1]
    target = mesh.create_unit_cube(MPI.COMM_SELF, 3, 2, 2, dtype=np.float32)
    V, W = fem.functionspace(source, ("P", 1)), fem.functionspace(target, ("P", 2))
    assert difference(Transfer(V, W)(interpolate_callable(field(1), V)), field(1)) < 1e-5


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.parallel)])
@pytest.mark.parametrize(("n_source", "n_target"), [(9, 40), (40, 9)])
def test_curved_boundaries_at_different_resolutions(comm, degree, n_source, n_target):
    V = fem.functionspace(ring(comm, n_source, degree), ("P", 2))
    W = fem.functionspace(ring(comm, n_target, degree), ("P", 2))
    result = Transfer(V, W)(interpolate_callable(lambda x: 5 + x[0], V))
    sagitta = 2 * (1 - np.cos(np.pi / 9))
    assert difference(result, lambda x: 5 + x[0]) < (sagitta if degree == 1 else sagitta / 20)


@pytest.mark.parallel
def test_a_larger_curved_domain_is_outside(comm):
    larger = ring(comm, 31)
    larger.geometry.x[:] *= 1.05
    with pytest.raises(InputError, match=r"^31 points lie outside"):
        Transfer(fem.functionspace(ring(comm, 40), P1), fem.functionspace(larger, P1))


def test_points_just_beyond_a_straight_boundary(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), P1)
    W = fem.functionspace(mesh.create_rectangle(comm, [[0, 0], [1.001, 1]], [4, 6]), P1)
    with pytest.raises(InputError, match=r"^7 points lie outside.*0\.001"):
        Transfer(V, W)


@pytest.mark.parametrize(
    "cell",
    [pytest.param(mesh.CellType.triangle, marks=pytest.mark.parallel), mesh.CellType.quadrilateral],
)
def test_nearest(comm, cell):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 4, cell), ("P", 1))
    W = fem.functionspace(mesh.create_rectangle(comm, [[-3, -1], [2, 1.5]], [9, 7]), P2)
    result = Transfer(V, W, outside="nearest")(interpolate_callable(lambda x: x[0] + 3 * x[1], V))
    assert difference(result, lambda x: x[0].clip(0, 1) + 3 * x[1].clip(0, 1)) < 1e-12


@pytest.mark.parametrize("degree", [0, pytest.param(1, marks=pytest.mark.parallel), 2])
def test_dg_on_a_renumbered_mesh_keeps_its_jumps(comm, degree):
    original = mesh.create_unit_cube(comm, 2, 2, 2)
    arrays = gather_mesh(original, everywhere=True)
    shuffled = np.random.default_rng(0).permutation(arrays.cells)[:, ::-1]
    copy = build_mesh(replace(arrays, cells=shuffled), comm).mesh

    def jumping(domain):
        u = fem.Function(fem.functionspace(domain, ("DG", degree)))
        centres = domain.geometry.x[cell_nodes(domain)].mean(axis=1)
        u.x.array[u.function_space.dofmap.list] = (centres @ [1, 17, 289])[:, None]
        return u

    u, expected = jumping(original), jumping(copy)
    result = Transfer(u.function_space, expected.function_space)(u)
    np.testing.assert_allclose(result.x.array, expected.x.array, atol=1e-9)


@pytest.mark.parallel
def test_ranks_without_cells(comm):
    one = MeshArrays("triangle", 1, "unset", np.array([[0, 0], [2, 0], [0, 2.0]]), np.c_[0, 1, 2])
    V = fem.functionspace(build_mesh(one, comm).mesh, P1)
    W = fem.functionspace(mesh.create_unit_square(comm, 3, 3), P2)
    assert difference(Transfer(V, W)(interpolate_callable(field(1), V)), field(1)) < 1e-12
    with pytest.raises(InputError, match=r"^2 points"):
        Transfer(W, V)


@pytest.mark.parallel
def test_many_results_share_their_communicators(comm):
    if comm.size > psutil.cpu_count():
        pytest.skip("thousands of exchanges are slow when ranks share a core")
    V = fem.functionspace(mesh.create_unit_interval(comm, 6), ("P", 1))
    W = fem.functionspace(mesh.create_unit_interval(comm, 5), ("P", 1))
    transfer, u = Transfer(V, W), interpolate_callable(field(1), V)
    results = [transfer(u) for _ in range(1100)]
    assert difference(results[-1], field(1)) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["callable", "part of a Function on another mesh"])
def test_reading_many_inputs_needs_no_garbage_collection(comm, kind):
    """The collector is off in parallel tests, so a communicator for each input would abort."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 6), ("P", 1))
    other = mesh.create_unit_interval(comm, 5)
    W = fem.functionspace(other, mixed_element([V.ufl_element()] * 2))
    w = interpolate_callable(lambda x: [x[0], 1 - x[0]], W)
    sampler = Sampler(V, comm, "input")
    expected = sampler.read(lambda x: x[0])
    for _ in range(1100 if comm.size == 2 <= psutil.cpu_count() else 2):
        row = sampler.read((lambda x: x[0]) if kind == "callable" else w.sub(0))
    np.testing.assert_allclose(row, expected, atol=1e-12)
    second = sampler.read(lambda x: 1 - x[0])
    np.testing.assert_allclose(sampler.read(w.sub(1)), second, atol=1e-12)


@pytest.mark.parallel
def test_mistakes_raise_on_every_rank(comm):
    domain = mesh.create_unit_square(comm, 3, 3)
    V, W = fem.functionspace(domain, P1), fem.functionspace(domain, P2)
    with pytest.raises(InputError, match="shape"):
        Transfer(V, fem.functionspace(domain, VECTOR))
    with pytest.raises(InputError, match="element"):
        Transfer(V, W)(fem.Function(W))
    with pytest.raises(InputError, match="complex"):
        Transfer(V, W)(fem.Function(V, dtype=np.complex128), fem.Function(W, dtype=np.float64))
    with pytest.raises(InputError, match=r"shape \(1, n\)"):
        interpolate_callable(lambda x: x, V)
    with pytest.raises(InputError, match="NaN"):
        interpolate_callable(lambda x: np.where(x[0] + x[1] > 1.9, np.nan, 0), V)
    with pytest.raises(ZeroDivisionError):
        interpolate_callable(lambda x: x[0] + 1 / (comm.size - 1 - comm.rank), V)
