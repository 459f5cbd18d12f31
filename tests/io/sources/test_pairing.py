from pathlib import Path

import numpy as np
import pytest

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.file_lists import list_files, require_same_order
from rrff_fenicsx.io.sources.sources import ReadOptions

NU = [1e-3, 1e-7, 1e-2, 1e-5, 1e-6, 1e-4]
ANGLES = [2.5, -7.5, 0.0, -2.5, 5.0, -5.0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(names, header=None, rows=()):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("never read")
    lines = [",".join(map(str, np.atleast_1d(row))) for row in rows]
    Path("doe.csv").write_text("\n".join([header] * bool(header) + lines))
    return names


def listed(source="runs", table="doe.csv", notes=None):
    options = ReadOptions(role="outputs", beside=[table], others=[table])
    names = list_files(source, options).names()
    if notes is None:
        assert not options.notes
    else:
        assert notes in options.notes[0]
    return names


@pytest.mark.parametrize(
    ("heading", "values", "name"),
    [
        ("nu", NU, "nu_{}.vtu".format),
        ("nu (m2/s)", NU, "nu={:.2E}.vtu".format),
        ("nu", NU, "nu-{}/out.vtu".format),
        ("viscosity", NU, "mesh2_nu{}.vtu".format),
        (None, NU, "{}.vtu".format),
        ("angle", ANGLES, "angle_{}.vtu".format),
        ("angle", ANGLES, "angle{:+06.1f}deg.vtu".format),
        ("angle", ANGLES, "angle{}.vtu".format),
        ("angle", ANGLES, "angle-{}.vtu".format),
        ("angle", ANGLES, lambda a: f"angle_{a}".replace("-", "m").replace(".", "p") + ".vtu"),
        ("angle", ANGLES, lambda a: f"angle_{a}".replace(".", "_") + ".vtu"),
        ("angle", ANGLES, lambda a: f"run{ANGLES[::-1].index(a)}_angle_{a}.vtu"),
        ("k1", [1 / 3, 1 / 7, 2 / 3], "k1_{:.4f}.vtu".format),
        ("Re", [1000, 100, 400], "Re{}.vtu".format),
        ("reynolds", [300, 100, 200], "Re{}.vtu".format),
        ("angle", ANGLES, "aoa{}deg.vtu".format),
        ("k", [0.5, 0.125, 0.25], lambda k: f"k_{str(k)[1:]}.vtu"),
        ("job_id", [3, 1, 2], "job{}.vtu".format),
        ("name", ["DP_3", "DP_1", "DP_2"], lambda name: f"dp{name[-1]}/out.vtu"),
        ("deck", ["b.inp", "c.inp", "a.inp"], lambda name: f"{name[0]}.vtu"),
        ("layers", [3, 1, 2], "layers_{}.vtu".format),
    ],
)
def test_each_row_gets_the_file_that_bears_its_value(heading, values, name):
    names = make([f"runs/{name(value)}" for value in values], heading, values)
    assert listed() == names


@pytest.mark.parametrize("header", ["Re,angle", "reynolds,aoa"])
def test_values_in_the_folder_and_in_the_file(header):
    rows = [(re, angle) for angle in (2.5, -7.5, 0) for re in (1e5, 5e4)]
    names = make([f"runs/Re_{re:.0e}/angle_{a}.vtu" for re, a in rows], header, rows)
    assert listed("runs/*/*.vtu") == listed() == names


def test_a_grid_with_spare_files_is_not_taken_for_steps():
    rows = [(re, angle) for re in (100, 200) for angle in (2.5, 5, 7.5)]
    names = make([f"runs/Re_{re}/angle_{a}.vtu" for re, a in rows], "Re,angle", rows[1:])
    assert listed("runs/*/*.vtu", notes="no row for 1 of the runs") == names[1:]


def test_headings_that_differ_in_case():
    rows = [(d, D) for D in (3.5, 2.5) for d in (2.5, 3.5)]
    names = make([f"runs/D{D}_d{d}.vtu" for d, D in rows], "d,D", rows)
    assert listed() == names


def test_an_order_that_is_assumed_is_said():
    names = make([f"runs/{word}.vtu" for word in ("high", "low", "mid")], "k", [0.1, 0.2, 0.3])
    assert listed(notes="alphabetical order") == names
    names = make([f"mm/L{i}mm.vtu" for i in (1, 2, 3, 4)], "length", [4e-3, 3e-3, 1e-3, 2e-3])
    assert listed("mm", notes="not those of column length") == names
    rows = [(a, b) for a in (0.5, 0.7) for b in (0.5, 0.7)]
    names = make([f"grid/mu_{a}_{b}.vtu" for a, b in rows], "a,b", rows)
    assert listed("grid", notes="taken to be a, b of doe.csv") == names


def test_a_category_in_the_name():
    rows = [(metal, t) for t in (350, 300) for metal in ("steel", "Al6061")]
    names = make([f"runs/{metal}_T{t}.vtu" for metal, t in rows], "metal,T", rows)
    assert listed() == names


def test_parameters_in_an_array():
    names = make([f"runs/nu_{nu}.vtu" for nu in NU])
    np.savez("doe.npz", nu=NU, both=np.c_[ANGLES, NU])
    assert listed(table="doe.npz:nu") == listed(table="doe.npz:both") == names


def test_run_numbers_beside_values():
    rows = [(2, 0.5), (0, 0.5), (1, 0.25)]
    names = make([f"runs/case{i}_k_{k}.vtu" for i, k in rows], "id,k", rows)
    assert listed() == names
    make([], "id,k", [(2, 0.25), (0, 0.5), (1, 0.5)])
    with pytest.raises(InputError, match=r"case2_k_0.5.vtu would be paired with row 1 .* k=0.25"):
        listed()


def test_what_is_not_exact_is_said():
    names = make([f"runs/nu_{nu:.0e}.vtu" for nu in (3.16e-5, 1e-5)], "nu", [3.16e-5, 1e-5])
    assert listed(notes="nu=3.16e-05 of doe.csv, as its rounded value") == names
    make(["runs/nu_0.1.vtu"], "nu", [3e-5, 1e-5])
    assert listed(notes="no row for 1 of the runs, such as runs/nu_0.1.vtu") == names


def test_numbers_that_only_count_keep_the_order_of_the_rows():
    names = make([f"runs/run{i}.vtu" for i in (1, 2, 3)], "layers", [3, 1, 2])
    assert listed() == names
    names = make([f"late/out{i}.vtu" for i in range(100, 104)], "k", [1.5, 1.25, 1.75, 1])
    assert listed("late") == names
    names = make([f"more/T_{i}.vtu" for i in (0, 1, 2)], "T", [300, 350, 320])
    assert listed("more", notes="taken to count the rows") == names
    names = make([f"tenth/out{i}.vtu" for i in (10, 20, 30)], "k", [0.5, 0.1, 0.3])
    assert listed("tenth", notes="taken to be in increasing order") == names


@pytest.mark.parametrize(
    ("names", "header", "rows", "message"),
    [
        ("nu_0.1 nu_0.01 nu_1e-05", "nu", [0.1, 0.01, 1e-4], "no file for nu=0.0001, in row 3"),
        ("nu_0.1 nu_0.01 nu_1e-05", "visc", [0.1, 0.01, 1e-4], "no file for visc=0.0001"),
        ("nu_0.1 nu_0.01 nu_1e-05", "Re", [10, 100, 1e5], "no column of doe.csv has"),
        ("a_2.5 a_5.0", "a", [2.5, np.nan], "no file for a=nan, in row 2"),
        ("a_2.5 a_5.0", "a", [-2.5, -5], "no file for a=-2.5"),
        ("a_2.5 a_5.0", "a,b", [(5, 1.5), (5, 2.5)], "a file twice for a=5"),
        ("k_0.5_a k_0.5_b k_0.7_a", "k", [0.7, 0.5, 0.5], "several files for k=0.5"),
        ("1 2 3", "layers", [3, 1, 2], "may only count the runs"),
        (
            ".5_.5 .5_.7 .7_.5 .7_.7",
            "a,b",
            [(0.5, 0.7), (0.7, 0.5), (0.7, 0.7), (0.5, 0.5)],
            "a or b",
        ),
        ("run1 run2 run3 run4", "run,k", [(2, 0.1), (1, 0.2), (3, 0.3), (5, 0.4)], "for run=5"),
        ("L10mm L20mm L30mm L40mm", "length", [0.03, 0.01, 0.04, 0.02], "stand for column length"),
        ("T21C T22C T23C T24C", "kelvin", [297, 296, 295, 294], "stand for column kelvin"),
        ("Re100 Re200 Re300 Re400", "nu", [1 / 400, 1 / 300, 1 / 200, 1 / 100], "column nu"),
        ("U3 U4 U5 U6", "speed", [3, 5, 4, 6.5], "no file for speed=6.5"),
        ("nu_0.1 nu_0.2 inviscid", "nu", [0.1, 0.2, 0], "inviscid.vtu is not named like"),
        ("run run1 run2", "k", [0.3, 0.1, 0.2], "run.vtu is not named like"),
        (
            ".5_.5 .5_.7 .7_.5 .7_.7",
            "a,b",
            [(a, b) for b in (0.5, 0.7) for a in (0.5, 0.7)],
            "a or b",
        ),
        (
            "r_0_0 r_0_1 r_0_2 r_1_0 r_1_1 r_1_2",
            "a,b",
            [(a, b) for b in (0.1, 0.2, 0.4) for a in (5.5, 6.5)],
            "in another order",
        ),
        ("run1_seed7 run2_seed9 run4_seed3", "k", [0.1, 0.2, 0.3], "gap"),
    ],
)
def test_names_and_rows_that_disagree(names, header, rows, message):
    names = [name.replace(".", "0.") if name[0] == "." else name for name in names.split()]
    make([f"runs/{name}.vtu" for name in names], header, rows)
    with pytest.raises(InputError, match=message):
        listed()


def test_a_list_keeps_its_order_and_is_checked():
    names = make([f"runs/nu_{nu}.vtu" for nu in NU], "nu", NU)
    assert listed(names) == names
    with pytest.raises(InputError, match=r"nu_0.0001.vtu would be paired with row 1"):
        listed(sorted(names))


def test_two_folders_without_a_table():
    def paired(inputs, outputs):
        lists = [list_files(source, ReadOptions()) for source in (inputs, outputs)]
        require_same_order(lists)
        return lists[1].names()

    make([f"a/nu_{nu}.vtu" for nu in NU] + [f"b/nu_{nu:.1e}.vtu" for nu in NU])
    assert paired("a", "b") == [f"b/nu_{nu:.1e}.vtu" for nu in sorted(NU)]
    Path("b/nu_1.0e-05.vtu").rename("b/nu_1.0e-01.vtu")
    with pytest.raises(InputError, match=r"a/nu_1e-05.vtu would be paired with b/nu_1.0e-04.vtu"):
        paired("a", "b")
