import numpy as np
import pytest

from hybrid_meshes import MESHES, cells_of, grid_of, points_of
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.meshes.abaqus_file import read_abaqus

NODES = "*Node\n1, 0., 0.\n2, 1.D0,\n3, 1., 1., 0., 0., 0., 1.\n4, , 1.\n"
SQUARE = "*Element, type=S4R,\n elset=Skin\n1, 1, 2,\n 3, 4\n"
ASSEMBLY = f"""*Part, name="A plate"
{NODES}{SQUARE}*End Part
*Part, name=Unmeshed
*End Part
*Assembly, name=Assembly
*Instance, name=Floor, part="a PLATE"
 0., 0., -1.
*End Instance
*Instance, name=Wall, part="A plate"
 2., 0., 0.
 2., 0., 0., 3., 0., 0., 90.
*End Instance
*Instance, name=Own, part=Unmeshed
 5., 0., 0.
{NODES}{SQUARE}*End Instance
*Node
 1, 9., 9., 9.
*Element, type=MASS, elset=Weight
 1, Wall.3
*Element, type=T3D2
 2, Wall.3, Floor.1
*Elset, elset=Both, instance=floor
 1,
*Elset, elset=both
 Wall.SKIN
*End Assembly
"""


def read(tmp_path, text):
    (tmp_path / "m.inp").write_text(text)
    return read_abaqus(tmp_path / "m.inp")


def test_instances_are_translated_and_then_turned(tmp_path):
    mesh = read(tmp_path, ASSEMBLY)
    square = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])
    expected = [square - np.eye(3)[2], square[:, [0, 2, 1]] + [2, 0, 0], square + 5 * np.eye(3)[0]]
    np.testing.assert_allclose(mesh.points[mesh.cells], expected, atol=1e-15)
    names = {tag: name for name, (_, tag) in mesh.physical_groups.items()}
    assert [names[tag] for tag in mesh.tags[2].values] == ["Floor.Skin", "Wall.Skin", "Own.Skin"]
    mesh = read(tmp_path, ASSEMBLY.replace(",\n elset=Skin", "").replace("SKIN", "1"))
    assert (mesh.physical_groups, mesh.tags[2].values.tolist()) == ({"Both": (2, 1)}, [1, 1])


def test_nodes_and_elements_outside_a_part(tmp_path):
    one_part = f"*Part, name=P\n{NODES}{SQUARE}*End Part\n*Assembly\n*Instance, name=I, part=P\n"
    point = "*End Instance\n*End Assembly\n*Node\n1, 7., 7.\n"
    assert read(tmp_path, "*Node\n2, 8., 8.\n" + one_part + point).points.max() == 1
    mesh = read(tmp_path, one_part + point + "2, 8., 7.\n3, 8., 8.\n*Element, type=S3\n1, 1, 2, 3")
    assert mesh.points[mesh.cells].mean(axis=1)[:, 0].round().tolist() == [1, 0, 8]


@pytest.mark.parametrize("per_line", [3, 16, 99])
def test_solids_go_on_over_lines(tmp_path, per_line):
    grid = grid_of(cell for cell in MESHES["solids20"]() if cell[0] != 27)
    text = "*NODE\n" + "".join(
        f"{i + 1}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points_of(grid))
    )
    for i, (_, nodes) in enumerate(cells_of(grid), 1):
        words = [str(n) for n in (i, *np.add(nodes, 1))]
        lines = (", ".join(words[k : k + per_line]) for k in range(0, len(words), per_line))
        text += f"*ELEMENT, TYPE=C3D{len(nodes)}H\n" + ",\n".join(lines) + "\n"
    own = read(tmp_path, text).file_cells
    assert own.types.tolist() == [code for code, _ in cells_of(grid)]
    assert own.connectivity.tolist() == [n for _, nodes in cells_of(grid) for n in nodes]


def test_cylindrical_nodes_and_curved_beams(tmp_path):
    text = (
        "*Node, system=C\n1, 2., 0.\n2, 2., 45.\n3, 2., 90., 1.\n*Element, type=B32\n1, 1, 2, 3, 2"
    )
    mesh = read(tmp_path, text)
    expected = [[2, 0, 0], [0, 2, 1], [2**0.5, 2**0.5, 0]]
    np.testing.assert_allclose(mesh.points[mesh.cells[0]], expected, atol=1e-15)


@pytest.mark.parametrize(
    ("system", "x", "y"),
    [
        ("5., 0., 1.", [1, 0, 0], [0, 1, 0]),
        ("5., 0., 1., 5., 3., 9.", [0, 1, 0], [-1, 0, 0]),
        ("5., 0., 1., 5., 0., 4.\n 5., 2., 7.", [0, 0, 1], [0, 1, 0]),
    ],
)
def test_nodes_in_a_local_system(tmp_path, system, x, y):
    mesh = read(tmp_path, f"*System\n{system}\n{NODES}*System\n*Node\n1, 5., 0., 1.\n{SQUARE}")
    expected = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ [x, y] + [5, 0, 1]
    np.testing.assert_allclose(mesh.points[mesh.cells[0]], expected, atol=1e-15)


def test_includes_are_followed_within_the_folder(tmp_path):
    (folder := tmp_path / "job").mkdir()
    for place in (tmp_path, folder):
        (place / "nodes.inp").write_text(NODES.removeprefix("*Node\n"))
    for head in ("*Node\n*Include, input=nodes.inp\n", "*Node, input=nodes.inp\n"):
        assert read(folder, head + SQUARE).cells.shape == (1, 4)
        with pytest.raises(InputError, match="outside its folder"):
            read(folder, head.replace("nodes", "../nodes") + SQUARE)
    with pytest.raises(InputError, match="over and over"):
        read(folder, "*Include, input=m.inp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NODES + "*NGEN\n1, 4\n" + SQUARE, r"with \*NGEN"),
        (NODES.replace("3, 1., 1.", "3, 1.,\n 1.") + SQUARE, "Write each node on one line"),
        (ASSEMBLY.replace("0., 3., 0.", "0.,\n 3., 0."), "seven numbers on one line"),
        (ASSEMBLY.partition("*Assembly")[0], "no assembly"),
        (NODES + SQUARE + "2, 1, 2", "needs its number and 4 nodes"),
        (ASSEMBLY.replace("T3D2\n 2,", "S3\n 2, Own.1,"), "S3 elements that join instances"),
        (NODES + "9, 1500,5, 1,25\n" + SQUARE, "node 9 has more than three coordinates"),
    ],
    ids=["generated", "node cut", "rotation cut", "parts", "cut", "joined", "decimal commas"],
)
def test_what_is_not_read_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
