import numpy as np
import pytest

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.file_lists import list_files
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.values.array_fields import read_fields
from rrff_fenicsx.io.values.number_rows import all_numbers, read_numbers
from sample_files import lattice, read_samples, save_run

POINTS = lattice()[0]
LOADS = np.random.default_rng(0).uniform(1, 2, 5)
SAMPLES = np.outer(LOADS, POINTS[:, 0]) + POINTS[:, 1] + 1


@pytest.fixture
def table(tmp_path):
    def save(header, *columns, mark=","):
        np.savetxt(
            tmp_path / "t.csv", np.column_stack(columns), "%.17g", mark, header=header, comments=""
        )
        return str(tmp_path / "t.csv")

    return save


def read(source, points=None, **options):
    fields = read_fields(source, points, ReadOptions(**options))
    return fields.runs[0](), fields.points


@pytest.mark.parametrize("mark", [",", "\t", "   "])
@pytest.mark.parametrize(
    "names",
    [
        "Node Number|X Location (m)|Y Location (m)",
        "Point ID|Points_0|Points_1",
        "vtkOriginalPointIds|Points:0|Points:1",
        "nodenumber|x-coordinate|y-coordinate",
        "Node Label|COORD.COOR1|COORD.COOR2",
        "Cell Index|Centroid[X] (m)|Centroid[Y] (m)",
        "Node|X [ m ]|Y [ m ]",
        "% id|r|z",
    ],
)
def test_other_programs_headings(table, names, mark):
    header = mark.join(names.split("|") + [f"T{k}" for k in range(5)])
    values, points = read(table(header, 7 + 2 * np.arange(49), POINTS, SAMPLES.T, mark=mark))
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(values, SAMPLES)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_remark_is_no_header(table, count):
    remarks = "% Version: COMSOL 6.2\n% Date: May 7 2025, 10:30\n% Length unit: m\n% x  y  "
    header = remarks + " ".join(f"T (K) @ q={k} W/m^2" for k in range(count))
    source = table(header, POINTS, SAMPLES[:count].T, mark=" ")
    np.testing.assert_array_equal(read(source)[0], SAMPLES[:count])
    assert read_numbers(source, ReadOptions()).rows.tolist() == [[k] for k in range(count)]


@pytest.mark.parametrize("headed", [False, True])
@pytest.mark.parametrize("layout", ["grid", "scattered", "solid", "line", "last"])
def test_unknown_coordinates_are_not_taken_for_data(table, layout, headed):
    rng = np.random.default_rng(1)
    points = {
        "grid": POINTS,
        "solid": rng.random((200, 3)),
        "line": np.linspace(0, 1, 30)[:, None] ** 2,
    }
    points = points.get(layout, rng.random((60, 2)))
    dim = points.shape[1]
    values = np.sin(points @ rng.normal(0, 2.5, (dim, 9)) + rng.normal(size=9))
    names = ["east", "north", "up"][:dim] + [f"T{k}" for k in range(9)]
    order = np.roll(np.arange(dim + 9), -dim * (layout == "last"))
    source = table(",".join(np.array(names)[order]) * headed, np.c_[points, values][:, order])
    with pytest.raises(InputError, match=r"may be coordinates.*--points.*--samples-axis first"):
        read(source)
    assert len(read(source, samples_axis="first")[0]) == len(points)
    named = f"{source}:{','.join(str(i + 1) for i in np.flatnonzero(order < dim))}"
    np.testing.assert_array_equal(read(source, named, others=[named])[0], values.T)


@pytest.mark.parametrize("kind", ["noise", "sweep", "turning", "waves", "clamped"])
def test_rows_of_samples_stay_rows(table, kind):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 12)
    values = {
        "noise": rng.random((40, 12)),
        "sweep": np.exp(-np.outer(np.linspace(1, 3, 40), x + 0.1)),
        "turning": np.sin(np.outer(np.linspace(1, 2, 40), 1 + 3 * x)),
        "waves": np.sin(rng.uniform(0, 6, (40, 1)) + rng.uniform(2, 5, (40, 1)) * x),
        "clamped": rng.normal(size=(40, 3)) @ np.sin(np.pi * np.outer([1, 2, 3], x)),
    }[kind]
    np.testing.assert_array_equal(read(table("", values))[0], values)


def test_different_quantities_are_not_samples(table):
    source = table("x,y,p,T1,T2,U:0,U:1", POINTS, SAMPLES.T)
    for key in ("", ":6-"):
        with pytest.raises(InputError, match="different quantities"):
            read(source + key)
    np.testing.assert_array_equal(read(f"{source}:T")[0], SAMPLES[1:3])
    assert len(read(source, samples_axis="last")[0]) == 5
    for header in ("E,nu", ""):
        with pytest.raises(InputError, match="different quantities"):
            read(table(header, 2e11 * LOADS, 0.2 * LOADS[::-1]))


def test_a_sweep_by_quantity(table):
    runs = [(t, k) for k in (5, 7) for t in (0, 0.5)]
    names = [f"{name} @ t={t}, k={k}" for t, k in runs for name in ("p (Pa)", "u (m)", "v (m)")]
    columns = [[100 * k + 10 * t + i] * 49 for t, k in runs for i in range(3)]
    source = table("% X,Y," + ",".join(names), POINTS, *columns)
    with pytest.raises(InputError, match="several quantities: p, u, v"):
        read(source)
    assert read(f"{source}:u,v")[0][:, 0].tolist() == [
        [501, 502],
        [506, 507],
        [701, 702],
        [706, 707],
    ]
    numbers = read_numbers(source, ReadOptions())
    assert (numbers.headings, list(map(tuple, numbers.rows))) == (["t", "k"], runs)
    in_time = read_fields(f"{source}:p", None, ReadOptions(times="own"))
    assert (in_time.times.tolist(), in_time.runs[1]()[:, 0].tolist()) == ([0, 0.5], [700, 705])
    assert read_numbers(source, ReadOptions(times="own")).rows.tolist() == [[5], [7]]


def test_text_is_left_out_unless_it_is_asked_for(tmp_path):
    path, options = tmp_path / "p.csv", ReadOptions()
    path.write_text("k,metal,load,note\n1.5,steel,2,redo it\n2.5,brass,4\n3.5,steel,5,\n")
    assert read_numbers(path, options).rows.tolist() == [[1.5, 2], [2.5, 4], [3.5, 5]]
    assert "as text: column metal, note" in options.notes[0]
    assert read_numbers(f"{path}:k,metal", options).rows[1].tolist() == [2.5, "brass"]
    path.write_text("k,width\n1.5,12 mm\n2.5,14 mm\n")
    with pytest.raises(InputError, match="'12 mm' is not a number"):
        read_numbers(path, ReadOptions())


@pytest.mark.parametrize(
    ("heading", "ids", "kept", "note"),
    [
        ("ID", [12, 10, 12, 16], True, None),
        ("ID", [10, 12, 16, 20], True, "is read as data"),
        ("run", [1, 1, 2, 2], True, "is read as data"),
        ("index", [1.5, 1.33, 1.4, 2], True, None),
        ("ID", [3, 1, 4, 2], False, None),
        ("No.", [1, 2, 4, 5], False, "left out as a row number"),
        ("ID", [101, 102, 103, 104], False, "left out as a row number"),
        ("cell number", [8, 16, 32, 64], False, "left out as a row number"),
        ("job_id", [1, 2, 3, 4], False, None),
        ("case id", [5531, 87, 912, 14], False, None),
    ],
)
@pytest.mark.parametrize("a_file_a_row", [False, True])
def test_a_row_number_shows_in_its_values(tmp_path, heading, ids, kept, note, a_file_a_row):
    rows, options = [f"{i},{30.5 + i}\n" for i in ids], ReadOptions()
    texts = rows if a_file_a_row else ["".join(rows)]
    paths = [tmp_path / f"{i}.csv" for i in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(f"{heading},OD\n{text}")
    numbers = all_numbers(list_files(paths, options), options)
    assert numbers.rows.tolist() == [[i] * kept + [30.5 + i] for i in ids]
    assert [note in own for own in options.notes] == [True] * bool(note)


def test_parameters_beside_x_and_y_are_not_dropped(table):
    with pytest.raises(InputError, match="may be data, or only an index or a time"):
        read_numbers(table("t,x,y", [0.5, 0.7], [0.1, 0.2], [0.4, 0.3]), ReadOptions())


def test_headings_that_disagree_with_the_rows_of_parameters(table, tmp_path):
    (tmp_path / "doe.csv").write_text("nu\n0.001\n1e-05\n")
    source = table("x,y,T @ nu=1e-5,T @ nu=1e-3", POINTS, SAMPLES[:2].T)
    with pytest.raises(InputError, match="T @ nu=1e-5 would be paired with row 1"):
        read(source, beside=[tmp_path / "doe.csv"])


def test_an_empty_column_is_left_out(table):
    options = ReadOptions()
    source = table("a,b,c", [0.5, 0.7], [np.nan, np.nan], [0.4, 0.3])
    assert read_numbers(source, options).headings == ["a", "c"]
    assert "as empty: column b" in options.notes[0]


def test_columns_are_matched_to_a_model_s_headings(tmp_path):
    def rows(text, key=""):
        (tmp_path / "p.csv").write_text(text)
        return read_numbers(
            f"{tmp_path}/p.csv{key}", ReadOptions(headings=["T", "t", "E (Pa)"])
        ).rows

    assert rows("e(pa),t,other,T\n3,2,9,1.5\n").tolist() == [[1.5, 2, 3]]
    assert rows("a,b,c\n1.5,2,3\n", ":1-3").tolist() == rows("1.5,2,3\n").tolist() == [[1.5, 2, 3]]
    with pytest.raises(InputError, match=r"no columns headed 'E \(Pa\)'.*p.csv:1-3"):
        rows("T,t,E (GPa)\n1.5,2,3\n")


@pytest.mark.parametrize(
    ("source", "shape", "names"),
    [
        ("pressure_only.txt", (2, 8), ["freq"]),
        ("pressure_parametric.csv", (40, 8), ["freq", "theta", "phi"]),
        ("intensity_parametric.txt:pabe.Ix,pabe.Iy,pabe.Iz", (40, 8, 3), ["freq", "theta", "phi"]),
        ("pressure_acceleration_parametric_time.csv:actd.p_t", (132, 46), ["t", "A0", "f0"]),
    ],
)
def test_public_comsol_exports(reference_data, source, shape, names):
    path = reference_data / "exports" / source.partition(":")[0]
    values, points = read(f"{path.parent}/{source}")
    numbers = read_numbers(path, ReadOptions())
    assert (values.shape, points.shape[1]) == (shape, 3)
    assert (numbers.headings, len(numbers.rows)) == (names, shape[0])
    first = path.read_text().splitlines()[9].replace(",", " ").replace("i", "j").split()
    assert values.flat[0] == complex(first[3])


def test_rows_whose_node_numbers_are_out_of_order_are_not_laid_on_a_mesh(table, tmp_path):
    save_run(mesh := tmp_path / "mesh.vtu", 1, 2)
    samples = np.arange(12.0).reshape(4, 3) ** 2
    assert len(read_samples(table("node,u1,u2,u3", [1, 2, 3, 4], samples), mesh=mesh)) == 3
    with pytest.raises(InputError, match="not in the order of column node"):
        read_samples(table("node,u1,u2,u3", [3, 1, 2, 4], samples), mesh=mesh)
