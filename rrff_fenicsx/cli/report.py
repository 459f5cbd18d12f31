"""``rrff report``."""

from pathlib import Path
from typing import Annotated

from mpi4py import MPI

from typer import Option

from rrff_fenicsx.cli.data_options import Data, reads_data, require_apart
from rrff_fenicsx.cli.model_commands import Model
from rrff_fenicsx.io.files.atomic import require_writable
from rrff_fenicsx.surrogate import Surrogate


@reads_data(outputs=True)
def report(
    model: Model,
    data: Data,
    output: Annotated[Path, Option("--output", "-o", help="The page.")] = Path("report.html"),
) -> None:
    """Write one web page on a model's errors. Test data is optional."""
    require_apart(output, [str(model)])
    require_writable(output, MPI.COMM_WORLD)
    surrogate = Surrogate.load(model)
    surrogate.report(output, data.pairs(surrogate, output=output) if data.given else None)
    print(f"Wrote {output}.")
