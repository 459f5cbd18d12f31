import numpy as np
import pytest

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.fem.shapes.cells import CellMaps
from rrff_fenicsx.fem.shapes.morph import Morph
from rrff_fenicsx.fem.shapes.outline import boundary_loops
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays

# An L with a round hole and a square one.
BRACKET = """
SetFactory("OpenCASCADE");
DefineConstant[arm = 1, r = 0.2, x = 0.5, order = 1, quads = 0];
Rectangle(1) = {0, 0, 0, 3, 2};
Rectangle(2) = {3 - arm, 1, 0, 3, 2};
Disk(3) = {x, 1.4, 0, r};
Rectangle(4) = {1 + x, 0.3, 0, 2 * r, 0.3};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2:4}; Delete;};
Mesh.MeshSizeMax = 0.12;
Mesh.ElementOrder = order;
Mesh.RecombineAll = quads;
Mesh.RecombinationAlgorithm = 3;
"""


def corners(mesh):
    points = np.vstack([loop.points[loop.corners] for loop in boundary_loops(mesh)])
    return points[np.lexsort(points.round(6).T)]


@pytest.mark.parametrize("kind", [{}, {"order": 2}, {"quads": 1}])
def test_corners_go_to_corners_and_holes_to_holes(tmp_path, kind):
    (script := tmp_path / "bracket.geo").write_text(BRACKET)
    reference, sample = (
        read_mesh_arrays(script, [], constants=constants).compacted()
        for constants in (kind, {"arm": 1.5, "r": 0.3, "x": 0.8})
    )
    moved = Morph(reference)(sample)
    maps = CellMaps(reference.cell_type, reference.degree, reference.variant)
    before, after = (maps.determinants(x, reference.cells) for x in (reference.points, moved))
    assert (after / before).min() > 0
    assert maps.volume(moved, reference.cells) == pytest.approx(4.5 - 0.18 - 0.09 * np.pi, rel=0.01)
    loops = sorted(boundary_loops(reference), key=lambda loop: len(loop.corners))
    assert [len(loop.corners) for loop in loops] == [0, 4, 6]
    own = np.vstack([moved[loop.nodes[loop.corners]] for loop in loops])
    np.testing.assert_allclose(own[np.lexsort(own.round(6).T)], corners(sample), atol=1e-12)
    expected = (reference.points[loops[0].nodes] - [0.5, 1.4]) * 1.5 + [0.8, 1.4]
    np.testing.assert_allclose(moved[loops[0].nodes], expected, atol=0.01)


def polygon(*vertices, count=5):
    vertices = np.array(vertices, float)
    shares = np.arange(count)[:, None, None] / count
    edge = (vertices + shares * (np.roll(vertices, -1, axis=0) - vertices)).reshape(-1, 2)
    points = np.vstack([edge, vertices.mean(axis=0)])
    order = np.argsort(np.arctan2(*(edge - points[-1]).T))
    cells = np.column_stack([order, np.roll(order, 1), np.full(len(order), len(edge))])
    return MeshArrays("triangle", 1, "unset", points, cells)


def test_a_mild_kink_is_followed_and_may_straighten():
    morph = Morph(reference := polygon([0, 0], [2, 0], [2, 1], [1, 1.2], [0, 1]))
    kink = np.flatnonzero((reference.points == [1, 1.2]).all(axis=1))
    moved = morph(polygon([0, 0], [2, 0], [2, 1], [1.4, 1.05], [0, 1], count=7))
    np.testing.assert_allclose(moved[kink], [[1.4, 1.05]])
    np.testing.assert_allclose(morph(polygon([0, 0], [2, 0], [2, 1], [0, 1]))[kink], [[1, 1]])


def test_a_corner_without_a_partner_is_refused():
    square, triangle = polygon([0, 0], [1, 0], [1, 1], [0, 1]), polygon([0, 0], [1, 0], [0, 1])
    with pytest.raises(InputError, match=r"the reference's corner at \(1, 1\)"):
        Morph(square)(triangle)
    with pytest.raises(InputError, match=r"the sample's corner at \(1, 1\)"):
        Morph(triangle)(square)
