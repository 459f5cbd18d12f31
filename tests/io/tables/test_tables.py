import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.tables.table_file import TextOptions, read_table
from sample_files import read_samples


def read(text, key=None, encoding="utf-8", **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.csv").write_bytes(text.encode(encoding))
        table = read_table(Path(folder, "t.csv"), TextOptions(**options))
    return table.values[:, table.columns(key)]


@settings(max_examples=150)
@given(
    shape=st.tuples(st.integers(1, 6), st.integers(2, 5)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    spelling=st.sampled_from(["{!r}", "{:.17e}", '"{!r}"', " {!r}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Résultats, run 7"], ["# 2 3"], ["sep=;"]]),
    header=st.booleans(),
)
def test_every_dialect_gives_the_same_numbers(
    shape, marks, spelling, encoding, newline, title, header
):
    rng = np.random.default_rng(shape)
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-8, 8, shape)
    rows = [[spelling.format(v).replace(".", marks[1]) for v in row] for row in values.tolist()]
    rows = [[f"u{i}" for i in range(shape[1])]] * header + rows
    text = newline.join(title + [marks[0].join(row) for row in rows])
    np.testing.assert_array_equal(read(text, encoding=encoding), values)


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n0,1234.5,-2\n1,3,0.04\n",
        "sample,0,1\n17,1234.5,-2\n5,3,0.04\n",
        "name,a,b\nfirst,1234.5,-2\nsecond,3,0.04\n",
        "first,1234.5,-2\nsecond,3,0.04\n",
        'a,b,\n"1,234.5",-2,\n,,\n3,0.04,\n',
        "Résultats, run 7\nof May\nu0 u1\n1234,5 -2\n3 0,04\n",
        "Title;;\n1.234,5;\u22122\n3;0,04\n",
        "1\xa0234,5\t-2\n3\t0,04\n",
        "  1.2345D+03  -2.0d0\n  3  4.0E-2\n",
        '"a" "b"\n"p" 1234.5 -2\n"q" 3 0.04\n',
        "a,b\n-,[m]\n1234.5,-2\n3,0.04\n",
        'a,note,b,run\n1234.5,"two\nlines, ""quoted""",-2,7\n3,,0.04,5\n',
        "a,b\nPa,m\n1234.5,-2\n3,0.04\n",
    ],
)
def test_as_people_save_it(text):
    assert read(text).tolist() == [[1234.5, -2], [3, 0.04]]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("% X  Y  u (m) @ t=0\n.1 .2 .3\n.4 .5 .6", [0, 1]),
        ("# x y u\n.1,.2,.3\n.4,.5,.6", [0, 1]),
        ("u,x\n1,.1,.2\n2,.3,.4\n3,.5,.6", [2]),
        ("y,u\n.1,.2\n.3,.4", []),
    ],
)
def test_coordinates_under_an_uneven_header(tmp_path, text, columns):
    (tmp_path / "t.csv").write_text(text)
    assert read_table(tmp_path / "t.csv", TextOptions()).coordinate_columns() == columns


def test_an_empty_column_under_a_heading_is_missing_data():
    np.testing.assert_array_equal(read("a,b,c\n.1,.2,\n.3,.4,")[:, 2], [np.nan, np.nan])


def test_one_category_in_two_spellings(tmp_path):
    rows = "b\xe9ton,1\nbe\u0301ton,2\nsteel,3\nSteel,4"
    (tmp_path / "t.csv").write_text(f"mate\u0301riau,k\n{rows}", encoding="utf-8")
    for heading in ("mat\xe9riau", "mate\u0301riau"):
        with pytest.warns(UserWarning, match="'steel' and 'Steel' are read as two"):
            found = read_samples(f"{tmp_path}/t.csv:{heading},k", parameters=True)
        assert found.rows[:, 0].tolist() == ["b\xe9ton", "b\xe9ton", "steel", "Steel"]


def test_complex_and_missing_numbers():
    np.testing.assert_array_equal(
        read("(1+2j),3-4i,NA\n5,,6\n"), [[1 + 2j, 3 - 4j, np.nan], [5, np.nan, 6]]
    )


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("1.234;5\n7;2.500", r"line 1.*'1\.234'.*--decimal", {"decimal": "point"}, [1.234, 5]),
        ("1.234;5\n7;2.500", "--decimal", {"decimal": "comma"}, [1234, 5]),
        ("1,234\t5\n7\t2", "--decimal", {"decimal": "comma"}, [1.234, 5]),
        ("3,25\n4,5", "one number or two", {"decimal": "comma"}, [3.25]),
        ("3,25\n4,5", "one number or two", {"decimal": "point"}, [3, 25]),
        ("0,1,2\n4.5,5,6", "--header", {"header": True}, [4.5, 5, 6]),
        ("0,1,2\n4.5,5,6", "--no-header", {"header": False}, [0, 1, 2]),
        ("0,1\n4.5,5.5", "--header", {"header": True}, [4.5, 5.5]),
        ("1,.5,.6\n2,.7,.8\n3,.9,.1", r"t\.csv:2- ", {"key": "2-"}, [0.5, 0.6]),
        ("time,a,b\n.1,.5,.6\n.2,.7,.8", r"t\.csv:1- ", {"key": "b,1"}, [0.6, 0.1]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(text, message, option, expected):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **option)[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n4,5", "line 2 has 2 columns"),
        ("1.5,2,3\n4,five,6", "line 2, column 2, 'five'"),
        ("1.5,2x,3\n4,5,6", "line 1, column 2"),
        ("1.5x,2,3\n4,5,6\n7,8,9", "line 1, column 1"),
        ("1.5;2\n4,5;6", "line 2, column 1"),
        ("1.5,2\n4,6\n3,1\nTotal,9", "'Total'"),
        ("1.5,2\n4,(6.5)", r"'\(6.5\)'"),
        ("a,b\n", "no rows of numbers"),
        ("\x00\x01\x02\x03\x04", "not an .npy"),
    ],
)
def test_bad_tables(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
