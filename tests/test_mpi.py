"""Runs the tests marked ``parallel`` again under mpirun."""

import os
from pathlib import Path

import pytest

ONLY = os.environ.get("RRFF_TEST_MARKER")


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "ranks", [2, pytest.param(3, marks=pytest.mark.complex)], ids="{}-ranks".format
)
def test_parallel_tests_pass(launch, ranks):
    marker = f"parallel and {ONLY}" if ONLY else "parallel"
    # Through mpi4py, so that a failure on one rank ends the job and leaves no rank waiting.
    arguments = ["-m", "mpi4py", "-m", "pytest", "-xq", "-p", "no:cacheprovider", "-m", marker]
    result = launch(ranks, *arguments, timeout=1700, cwd=Path(__file__).parents[1])
    assert result.stdout.count(" passed") == ranks
