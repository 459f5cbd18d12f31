"""``rrff explore``."""

from pathlib import Path
from typing import Annotated

from mpi4py import MPI

from typer import Option

from rrff_fenicsx.cli.data_options import Data, reads_data
from rrff_fenicsx.cli.model_commands import Model
from rrff_fenicsx.explorer.launch import require_explorer
from rrff_fenicsx.surrogate import Surrogate


@reads_data(outputs=True)
def explore(
    model: Model,
    data: Data,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.")] = 0,
    host: Annotated[
        str, Option(help="The address to listen on. Whoever reaches it can use the page.")
    ] = "127.0.0.1",
    browser: Annotated[bool, Option(help="Whether to open the page in a browser.")] = True,
    output: Annotated[
        Path, Option("--output", "-o", help="The folder for predictions that you save.")
    ] = Path(),
) -> None:
    """Move a model's inputs with sliders, in a browser. Data, if given, has fields and shapes."""
    require_explorer(MPI.COMM_WORLD)
    surrogate = Surrogate.load(model)
    dataset = data.pairs(surrogate) if data.given else None
    surrogate.explore(dataset, host=host, port=port, folder=output, browser=browser)
