from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.solvers import Elasticity, VoidPlate


def integral(expression, domain):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(domain)))).real


@pytest.fixture(scope="module")
def plate():
    return VoidPlate()


def test_a_small_round_hole_triples_the_stress():
    """Kirsch's peak is ``3 sigma_y - sigma_x`` of the stress that the plate has without a hole."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 21, 21)
    whole = Elasticity(mesh=square, output="displacement")
    load = fem.Function(whole.input_space)
    load.x.array[:] = 100
    strain = ufl.grad(whole.solve(load))
    x = ufl.SpatialCoordinate(square)
    near = ufl.exp(-400 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    xx, yy = (integral(strain[i, i] * near, square) / integral(near, square) for i in (0, 1))
    kirsch = 1.4115e6 / 0.75 * (3 * (yy + xx / 2) - (xx + yy / 2))
    radii = np.full(41, 0.051)
    stress = VoidPlate(radii=radii, size_factor=0.5).solve(radii)
    x = stress.function_space.tabulate_dof_coordinates()
    peak = stress.x.array.real[np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 0.06].max()
    assert peak == pytest.approx(kirsch, rel=0.02)


@pytest.mark.parallel
@pytest.mark.complex
def test_moved_nodes_and_a_new_mesh_give_the_same_stress(plate):
    radii = plate.sample(np.random.default_rng(0))
    moved = plate.solve(radii)
    plate.solve(np.full(41, 0.2))  # Earlier results keep their geometry.
    others = VoidPlate(remesh=True).solve(radii), plate.on(MPI.COMM_SELF).solve(radii)
    areas, sizes = (
        [integral(s**power if power else 1, s.function_space.mesh) for s in (moved, *others)]
        for power in (0, 2)
    )
    np.testing.assert_allclose(areas, 1 - np.pi * np.mean(radii**2), rtol=1e-3)
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01) and sizes[1] != sizes[0]
    assert sizes[2] == pytest.approx(sizes[0], rel=1e-9)
    assert integral(1, plate.output_space.mesh) == pytest.approx(1 - 0.09 * np.pi, rel=1e-3)


@pytest.mark.parallel
def test_a_void_that_cuts_the_plate_is_refused(plate):
    with pytest.raises(InputError, match=r"between 0\.05 and 0\.48"):
        plate.solve(np.full(41, 0.5))
