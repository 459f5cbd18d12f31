"""``rrff fit``, ``evaluate``, ``predict`` and ``info``."""

import inspect
import json
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from mpi4py import MPI

import numpy as np
from typer import Argument, Option

from rrff_fenicsx.cli import options as opt
from rrff_fenicsx.cli.sources import Sources
from rrff_fenicsx.io.files.atomic import require_writable
from rrff_fenicsx.io.results.writing import write_results
from rrff_fenicsx.io.storage.summary import summarise
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.surrogate import Surrogate

Model = Annotated[Path, Argument(help="A model file.")]
Data = Annotated[str | None, Argument(help="A dataset file, or a file of arrays.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
_REGRESSORS: dict[str, type] = {"auto": AutoRRFF, "rrff": RRFF, "kernel": KernelRidge}


def fit(
    data: Data = None,
    output: Annotated[Path, Option("--output", "-o", help="The model file.")] = Path("model.h5"),
    regressor: Annotated[Literal["auto", "rrff", "kernel"], Option(help="The method.")] = "auto",
    settings: Annotated[
        list[str] | None, Option("--set", help="An argument of the regressor, as NAME=VALUE.")
    ] = None,
    local_correction: opt.LocalCorrection = True,
    noise: Annotated[float, Option(min=0, help="Add this relative noise to the data.")] = 0,
    seed: opt.Seed = 0,
    inputs: opt.Inputs = None,
    outputs: opt.Outputs = None,
    points: opt.Points = None,
    input_points: opt.InputPoints = None,
    output_points: opt.OutputPoints = None,
    mesh: opt.Mesh = None,
    parameters: opt.Parameters = False,
    samples_axis: opt.SamplesAxis = None,
    grid_order: opt.GridOrder = None,
    decimal: opt.Decimal = None,
    header: opt.Header = None,
) -> None:
    """Fit a model to a dataset, or to arrays."""
    sources, kind = Sources.from_options(locals()), _REGRESSORS[regressor]
    seeded = {"seed": seed} if "seed" in inspect.signature(kind).parameters else {}
    method = kind(**opt.keyword_arguments(settings, kind, seeded))
    sources.require_apart_from(output)
    require_writable(output, MPI.COMM_WORLD)
    dataset = sources.pairs().with_noise(noise, seed)
    spaces, began = (dataset.input_space, dataset.output_space), time.perf_counter()
    surrogate = Surrogate(*spaces, method, local_correction=local_correction).fit(dataset)
    seconds = time.perf_counter() - began
    surrogate.save(output)
    print(
        f"Fitted {len(dataset)} samples in {seconds:.1f} s, with a held-out L2 error of "
        f"{surrogate.info['held_out_error']:.2%}. Wrote {output}."
    )


def evaluate(
    model: Model,
    data: Data = None,
    as_json: AsJson = False,
    inputs: opt.Inputs = None,
    outputs: opt.Outputs = None,
    points: opt.Points = None,
    input_points: opt.InputPoints = None,
    output_points: opt.OutputPoints = None,
    mesh: opt.Mesh = None,
    samples_axis: opt.SamplesAxis = None,
    grid_order: opt.GridOrder = None,
    decimal: opt.Decimal = None,
    header: opt.Header = None,
) -> None:
    """Measure a model's relative L2 error on test data."""
    sources = Sources.from_options(locals())
    surrogate = Surrogate.load(model)
    sources.parameters = isinstance(surrogate.input_space, int)
    errors = surrogate.errors(sources.pairs())
    found = {"mean": errors.mean(), "median": np.median(errors), "worst": errors.max()}
    if as_json:
        print(json.dumps({"samples": len(errors)} | found))
    else:
        listed = ", ".join(f"{name} {100 * value:.3g}%" for name, value in found.items())
        print(f"Relative L2 error on {len(errors)} samples: {listed}")


def predict(
    model: Model,
    data: Data = None,
    output: Annotated[
        Path, Option("--output", "-o", help="An .xdmf, .bp (VTX) or .npz file.")
    ] = Path("prediction.xdmf"),
    inputs: opt.Inputs = None,
    points: opt.Points = None,
    input_points: opt.InputPoints = None,
    mesh: opt.Mesh = None,
    samples_axis: opt.SamplesAxis = None,
    grid_order: opt.GridOrder = None,
    decimal: opt.Decimal = None,
    header: opt.Header = None,
) -> None:
    """Predict the output of each input. Many make one time series."""
    sources = Sources.from_options(locals())
    sources.require_apart_from(output, str(model))
    surrogate = Surrogate.load(model)
    sources.parameters = isinstance(surrogate.input_space, int)
    samples = sources.only_inputs()
    write_results(output, _in_batches(surrogate, samples))
    print(f"Wrote {len(samples)} predictions to {output}.")


def info(
    file: Annotated[Path, Argument(help="A model or dataset file.")], as_json: AsJson = False
) -> None:
    """Show what a file holds, and what a model's fit chose."""
    facts: dict[str, Any] = on_root(MPI.COMM_WORLD, lambda: summarise(file))
    if as_json:
        # JSON has no infinity, which nu often is.
        print(json.dumps(json.loads(json.dumps(facts), parse_constant=lambda word: word.lower())))
        return
    for name, value in facts.items():
        if isinstance(value, dict):
            value = ", ".join(f"{key}={item}" for key, item in value.items())
        print(
            f"{name.replace('_', ' '):20} {f'{value:.3g}' if isinstance(value, float) else value}"
        )


def _in_batches(surrogate: Surrogate, samples: Iterable[Any]) -> Iterator[Any]:
    """Predictions, without holding them all."""
    for prediction in surrogate.predictions(samples):
        prediction.name = "prediction"
        yield prediction
