"""The programs of benchmarks/programs/ and their harness."""

import ast
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.program_ratios import comparison
from benchmarks.program_ratios.launching import FOLDER, PROGRAMS, Run, _estimated_saving, launch
from benchmarks.program_ratios.petsc_options import CANDIDATES


def test_no_program_imports_the_product():
    assert sorted(CANDIDATES) == PROGRAMS
    for file in FOLDER.glob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text()))
        imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
        assert not [line for line in imports if "rrff" in line or "benchmarks" in line]


def test_each_result_is_judged_on_its_own_scale():
    plain = Run({}, {}, {"large": [1e6, 2e6], "small": [1e-6, 2e-6]}, None, "")
    other = replace(plain, results=plain.results | {"small": [0, 2e-6]})
    assert other.difference(plain) == 0.5
    broken = replace(plain, results=plain.results | {"small": [np.nan, 2e-6]})
    assert np.isnan(broken.difference(plain))


def test_the_estimate_is_read_with_its_sign():
    assert _estimated_saving("a table\nrrff: saved about 12.3 s in all\n") == 12.3
    assert _estimated_saving("rrff: lost about 0.2 s in all\n") == -0.2
    assert _estimated_saving("") is None


def test_a_failed_run_leaves_no_mean():
    rows = [
        {"name": name, "mode": "exact", "plain": 5.0, "loop": ratio, "process": ratio / 2}
        for name, ratio in (("a", 2.0), ("b", 8.0))
    ]
    assert "| Geometric mean |  | 4.00 (2.00) |" in comparison._table(rows)
    rows.append({"name": "c", "mode": "exact", "plain": 5.0})
    assert "| Geometric mean |  | failed |" in comparison._table(rows)


@pytest.mark.slow
def test_petsc_options_reach_the_solver():
    plain = launch("tidal_plume", 1, small=True)
    stale = launch("tidal_plume", 1, options="-plume_ksp_reuse_preconditioner 1", small=True)
    assert stale.difference(plain) > 1e-3
