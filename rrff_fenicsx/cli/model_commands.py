"""``rrff fit``, ``calibrate``, ``evaluate`` and ``info``."""

import inspect
import json
import time
from pathlib import Path
from typing import Annotated, Any, Literal

from mpi4py import MPI

import numpy as np
from typer import Argument, Option

from rrff_fenicsx.cli import options as opt
from rrff_fenicsx.cli.data_options import Data, announce, read_groups, reads_data
from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_reader import SampleFiles
from rrff_fenicsx.errors import counted
from rrff_fenicsx.fem.spaces.parts import Structure
from rrff_fenicsx.io.files.atomic import require_writable
from rrff_fenicsx.io.storage.summary import summarise
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.surrogate import Surrogate

Model = Annotated[Path, Argument(help="A model file.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
_REGRESSORS: dict[str, type] = {"auto": AutoRRFF, "rrff": RRFF, "kernel": KernelRidge}


@reads_data(outputs=True)
def fit(
    data: Data,
    output: Annotated[Path, Option("--output", "-o", help="The model file.")] = Path("model.h5"),
    regressor: Annotated[Literal["auto", "rrff", "kernel"], Option(help="The method.")] = "auto",
    settings: Annotated[
        list[str] | None, Option("--set", help="An argument of the regressor, as NAME=VALUE.")
    ] = None,
    local_correction: opt.LocalCorrection = True,
    groups: Annotated[
        str | None, Option(help="A label a sample, as FILE[:KEY]. Each group is held out whole.")
    ] = None,
    bounds: Annotated[
        list[str] | None,
        Option(help="Keep predictions within LOW,HIGH, or a part's within NAME=LOW,HIGH."),
    ] = None,
    noise: Annotated[float, Option(min=0, help="Add this relative noise to the data.")] = 0,
    seed: opt.Seed = 0,
) -> None:
    """Fit a model to a dataset, or to other programs' files."""
    kind = _REGRESSORS[regressor]
    seeded = {"seed": seed} if "seed" in inspect.signature(kind).parameters else {}
    method = kind(**opt.keyword_arguments(settings, kind, seeded))
    require_writable(output, MPI.COMM_WORLD)
    labels = None if groups is None else read_groups(groups, data.options)
    opened = data.open(output=output, further=groups)
    announce(opened)
    # Runs go straight from their files into the fit, which never holds them all.
    streams = isinstance(opened, SampleFiles) and opened.times is not None and not noise
    if not streams:
        opened = (opened if isinstance(opened, Dataset) else opened.dataset()).with_noise(
            noise, seed
        )
    began = time.perf_counter()
    surrogate = Surrogate(
        opened.input_space,
        opened.output_space,
        method,
        bounds=opt.bounds_of(bounds, opened.output_space),
        local_correction=local_correction,
        times=opened.times,
        varying_mesh=opened.varying_mesh,
    )
    surrogate.fit(*_arguments(opened), groups=labels)
    if isinstance(opened, SampleFiles):
        surrogate.metadata["columns"] = opened.columns()
    seconds = time.perf_counter() - began
    surrogate.save(output)
    print(
        f"Fitted {counted(len(opened), 'sample')} in {seconds:.1f} s, with a held-out L2 error of "
        f"{_held_out(surrogate)}. Wrote {output}."
    )


@reads_data(outputs=True)
def calibrate(
    model: Model,
    data: Data,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The new model file. By default MODEL itself.")
    ] = None,
) -> None:
    """Set a model's error bounds from samples that it was not fitted to."""
    output = output or model
    surrogate = Surrogate.load(model)
    require_writable(output, MPI.COMM_WORLD)
    dataset = data.pairs(surrogate, output=output)
    surrogate.calibrate(dataset).save(output)
    print(
        f"Calibrated on {counted(len(dataset), 'sample')}, with an L2 error of "
        f"{_held_out(surrogate)}. Wrote {output}."
    )


def _arguments(opened: Dataset | SampleFiles) -> tuple[Any, Any]:
    return (opened, None) if isinstance(opened, Dataset) else (opened.inputs, opened.outputs)


def _held_out(surrogate: Surrogate) -> str:
    errors = _by_part(surrogate, surrogate.info["held_out_error"])
    return ", ".join(f"{error:.2%}{f' for {part}' * bool(part)}" for part, error in errors.items())


def _by_part(surrogate: Surrogate, values: Any) -> dict[str, Any]:
    """By the name of each output part, which is empty for a bare one."""
    structure = Structure.of(surrogate.output_space)
    names = [""] if structure.kind == "single" else map(str, structure.names)
    return dict(zip(names, structure.split(values, "The values"), strict=True))


@reads_data(outputs=True)
def evaluate(
    model: Model,
    data: Data,
    as_json: AsJson = False,
    norm: Annotated[Literal["L2", "H1"], Option(help="Of the error.")] = "L2",
) -> None:
    """Measure a model's relative error on test data."""
    surrogate = Surrogate.load(model)
    opened = data.open(surrogate)
    if isinstance(opened, SampleFiles):
        if not as_json:
            announce(opened)
        opened.require_equal_counts()
    errors = _by_part(surrogate, surrogate.errors(*_arguments(opened), norm=norm))
    found = {name: _statistics(own) for name, own in errors.items()}
    if as_json:
        whole = _statistics(np.max(list(errors.values()), axis=0))
        parts = {} if "" in found else {"parts": found}
        print(json.dumps({"samples": len(opened)} | whole | parts))
        return
    for part, figures in found.items():
        listed = ", ".join(f"{name} {100 * value:.3g}%" for name, value in figures.items())
        which = part and f" of {part}"
        print(f"Relative {norm} error{which} on {counted(len(opened), 'sample')}: {listed}")


def _statistics(errors: np.ndarray) -> dict[str, float]:
    return {"mean": errors.mean(), "median": float(np.median(errors)), "worst": errors.max()}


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
        if shown := _shown(value):
            print(f"{name.replace('_', ' '):20} {shown}")


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        shown = {key: _shown(item) for key, item in value.items()}
        return ", ".join(f"{key}={text}" for key, text in shown.items() if text)
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
