"""Writing to ``mesh.geometry.x``, at any moment."""

import xml.etree.ElementTree as ET

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from maps import check_derivatives, distance, fitted, pairs, wave
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.io.results.writing import write_results

pytestmark = pytest.mark.parallel


class Strip:
    """A space on the unit square, which is stretched in place."""

    def __init__(self, comm, element=("P", 1), n=4):
        self.space = fem.functionspace(mesh.create_unit_square(comm, n, n), element)
        self._rest = self.space.mesh.geometry.x.copy()

    def stretched(self, length):
        self.space.mesh.geometry.x[:, 0] = length * self._rest[:, 0]
        return self.space


def plane(space, slope=1):
    u = fem.Function(space)
    u.interpolate(lambda x: slope * x[0] + x[1])
    return u


def test_samples_in_another_space_are_read_where_they_are(comm):
    V, strip, lengths = Strip(comm, n=3).space, Strip(comm), [1, 1.5, 2]
    data = rf.Dataset(1, V, lengths, (plane(strip.stretched(s), s) for s in lengths))
    for length, v in zip(lengths, data.outputs, strict=True):
        assert distance(v, plane(V, length)) < 1e-12
    with pytest.raises(rf.InputError, match=r"sample 1 .* outside") as refusal:
        rf.Dataset(1, V, [1, 2], (plane(strip.stretched(s)) for s in (1, 0.5)))
    assert "outside=" not in str(refusal.value)


def test_points_are_located_again(comm):
    strip = Strip(comm)
    evaluate = evaluate_at(strip.space, [[0.7, 0.2]])
    assert evaluate(plane(strip.stretched(3)))[0] == pytest.approx([0.9])


def test_each_step_of_a_series_has_its_geometry(comm, shared_tmp):
    strip, other = Strip(comm), Strip(comm, n=2)
    steps = [(strip, 1), (strip, 2), (strip, 2), (other, 3)]
    path = shared_tmp / "moving.xdmf"
    rf.write_xdmf(path, (plane(s.stretched(length)) for s, length in steps), times=range(4))
    grids = ET.parse(path).findall(".//Grid[@GridType='Uniform']")
    with h5py.File(shared_tmp / "moving.xdmf.h5") as file:
        for grid, (_, length) in zip(grids, steps, strict=True):
            cells, x, values = (file[item.text.split(":")[1]][:] for item in grid.iter("DataItem"))
            assert (x[:, 0].max(), cells.max() + 1) == (length, len(x))
            np.testing.assert_allclose(values, x.sum(axis=1), atol=1e-12)
    with pytest.raises(rf.InputError, match="mesh moves"):
        write_results(shared_tmp / "a.npz", (wave(strip.stretched(s), 1, 1) for s in (1, 2)))


@pytest.mark.parametrize("element", [("P", 2), ("RT", 1)])
def test_a_sample_in_the_own_space_keeps_its_dofs(comm, shared_tmp, element):
    strip = Strip(comm, element)
    V = strip.space
    u = wave(V, 1, 2)
    data = rf.Dataset(1, V, [1, 2, 3], (strip.stretched(length) and u for length in (2, 3, 4)))
    data.save(shared_tmp / "data.h5")
    loaded = rf.Dataset.load(shared_tmp / "data.h5", 1, V)
    assert max(distance(v, u) for v in [*data.outputs, *loaded.outputs]) < 1e-12
    rebuilt = rf.Dataset.load(shared_tmp / "data.h5", comm=MPI.COMM_SELF)
    assert distance(rebuilt.outputs[2], wave(rebuilt.output_space, 1, 2)) < 1e-3


def test_a_model_outlives_a_move(comm, shared_tmp):
    strip, other, file = Strip(comm), Strip(comm, n=3).space, shared_tmp / "model.h5"
    V = strip.space
    surrogate, (inputs, outputs) = fitted(V, V), pairs(V, V, 2, seed=1)
    expected, errors = surrogate.predict(inputs[0]), surrogate.errors(inputs, outputs)
    surrogate.predict(inputs[0], space=other)
    surrogate.vjp(inputs[0], outputs[0])

    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x[:, 0]
    assert distance(surrogate.predict(inputs[0]), expected) == 0
    assert surrogate.errors(inputs, outputs) == pytest.approx(errors)
    there = rf.Dataset(1, other, [0], [expected]).outputs[0]
    assert distance(surrogate.predict(inputs[0], space=other), there) < 1e-12
    check_derivatives(surrogate, *inputs, outputs[0])

    surrogate.save(file)
    assert distance(rf.Surrogate.load(file, V, V).predict(inputs[0]), expected) < 1e-9
    strip.stretched(3)
    with pytest.raises(rf.InputError, match="geometry differs"):
        rf.Surrogate.load(file, V, V)
    strip.stretched(1)
    assert distance(rf.Surrogate.load(file, V, V).predict(inputs[0]), expected) < 1e-9
    assert distance(rf.Surrogate.load(file).predict(inputs[0], space=V), expected) < 1e-9


def test_a_turn_that_maps_the_mesh_onto_itself(comm, shared_tmp):
    V = Strip(comm).space
    data = rf.Dataset(1, V, [0], [u := wave(V, 1, 2)])
    V.mesh.geometry.x[:, :2] = 1 - V.mesh.geometry.x[:, :2]
    data.save(shared_tmp / "data.h5")
    assert distance(rf.Dataset.load(shared_tmp / "data.h5", 1, V).outputs[0], u) == 0
