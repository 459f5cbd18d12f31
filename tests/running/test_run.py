"""``rrff run`` keeps all that a script shows of itself."""

import re
from pathlib import Path

import pytest

import rrff_fenicsx as rf

pytestmark = pytest.mark.slow
RUN = ("-m", "rrff_fenicsx", "run")
EXAMPLE = Path(__file__).parents[2] / "examples" / "ordinary_program.py"
ITSELF = """
import atexit, pickle, sys
import neighbour

class Own: ...
print(__name__, __file__, sys.argv, neighbour.VALUE)
atexit.register(lambda: print(type(pickle.loads(pickle.dumps(Own())))))
sys.exit(3)
"""
FAILING = """
from mpi4py import MPI
from petsc4py import PETSc

def residual(snes, x, r):
    raise KeyError("mine")

snes, x = PETSc.SNES().create(MPI.COMM_SELF), PETSc.Vec().createSeq(2)
snes.setFunction(residual, x.copy())
snes.solve(None, x)
"""


def without_ours(text):
    return [line for line in text.splitlines() if not line.startswith("rrff: ")]


@pytest.mark.parametrize(
    ("source", "words"),
    [(ITSELF, ["own.py", "--check", "-m"]), (ITSELF, ["-m", "own", "x"]), (FAILING, ["own.py"])],
    ids=["script", "module", "traceback"],
)
def test_a_script_cannot_tell(launch, tmp_path, source, words):
    (tmp_path / "own.py").write_text(
        source.replace("atexit.reg", "'-m' in sys.argv and atexit.reg")
    )
    (tmp_path / "neighbour.py").write_text("VALUE = 7")
    plain, fast = (launch(1, *run, *words, check=False, cwd=tmp_path) for run in ((), RUN))
    assert plain.returncode == fast.returncode != 0
    assert plain.stdout == fast.stdout
    assert without_ours(fast.stderr) == plain.stderr.splitlines()


@pytest.mark.parametrize(
    ("words", "message"),
    [(["absent.py"], "There is no file"), (["--tolerance", "2", EXAMPLE], "between 0 and 1")],
)
def test_bad_arguments_get_one_line(launch, words, message):
    result = launch(2, *RUN, *words, check=False)
    assert result.returncode and result.stderr.count(message) == 1


def test_the_tutorial(launch, tmp_path):
    """Its commands, with a coarser mesh."""
    page = (EXAMPLE.parents[1] / "docs" / "run-tutorial.md").read_text()
    commands = re.findall(r"^(?:mpirun -n (2) )?rrff (.*)$", page, re.MULTILINE)
    (tmp_path / EXAMPLE.name).write_text(EXAMPLE.read_text().replace("CELLS = 48", "CELLS = 10"))
    plain, results = launch(1, EXAMPLE.name, cwd=tmp_path), []
    for ranks, words in commands:
        results.append(launch(int(ranks or 1), "-m", "rrff_fenicsx", *words.split(), cwd=tmp_path))
    assert [words.split()[0] for _, words in commands] == ["run"] * 3 + ["fit", "predict"]
    assert all(result.stdout == plain.stdout for result in results[:3])
    assert re.search(r"ordinary_program.py:\d+ +SNES +60 ", results[0].stderr)
    assert float(re.search(r"plain solve was (\S+)\. ", results[1].stderr)[1]) < 1e-7
    dataset = rf.Dataset.load(tmp_path / "runs.h5")
    assert len(dataset) == 60
    assert set(dataset[0][0]) == {"power", "position"} and set(dataset[0][1]) == {"temperature"}
    assert (tmp_path / "predictions.xdmf").exists()
