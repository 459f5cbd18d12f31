"""``rrff reproduce``."""

from pathlib import Path
from typing import Annotated, Any

from mpi4py import MPI

from rich import box
from rich.console import Console
from rich.table import Table
from typer import Argument, Option

from rrff_fenicsx.cli.options import Folder
from rrff_fenicsx.reproduction import run
from rrff_fenicsx.reproduction.cases import CASES, METHODS


def reproduce(
    problems: Annotated[list[str] | None, Argument(help=f"Of: {', '.join(CASES)}.")] = None,
    output: Folder = Path("results"),
    trials: Annotated[int, Option(min=1, help="Average over draws of noise and features.")] = 1,
    quick: Annotated[bool, Option("--quick", help="Tiny sizes, to see that it runs.")] = False,
) -> None:
    """Run the paper's benchmarks, and print the errors beside the published ones."""
    results = run.reproduce(problems or [], output, trials=trials, quick=quick, comm=MPI.COMM_WORLD)
    console = Console(width=120)
    console.print("Test error in percent (published error), and processor seconds to fit.")
    for name, result in results.items():
        console.print(_table(name, result))
    if quick:
        print("These are quick sizes, so the errors cannot match the published ones.")
    print(f"results.json and the figures are in {output}.")


def _table(name: str, result: dict[str, Any]) -> Table:
    def cell(found: dict[str, Any]) -> str:
        published = f" ({found['published_percent']:g})" if found["published_percent"] else ""
        return f"{found['error_percent']:.3g}{published}\n{found['fit_cpu_seconds']:.1f} s"

    cells = {(found["method"], found["nu"]): cell(found) for found in result["cells"]}
    columns = [m for m in (*METHODS, "Kernel") if (m, "inf") in cells]
    title = f"{name}: {result['train']} training and {result['test']} test samples"
    table = Table("nu", *columns, *run.DEFAULTS, title=title, box=box.SIMPLE_HEAD)
    for nu in ("inf", "2", "3"):
        defaults = [cells[method, None] if nu == "inf" else "" for method in run.DEFAULTS]
        table.add_row(nu, *(cells[method, nu] for method in columns), *defaults)
    return table
