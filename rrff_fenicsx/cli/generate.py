"""``rrff generate``."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rrff_fenicsx import solvers
from rrff_fenicsx.cli import options as opt
from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.generation import generate as generation

_PROBLEMS = {name.lower(): getattr(solvers, name) for name in solvers.__all__}


def generate(
    problem: Annotated[
        str, Argument(help=f"One of {', '.join(_PROBLEMS)}; or MODULE:NAME for your own.")
    ],
    samples: Annotated[int, Option("--samples", "-n", min=1, help="How many.")] = 1000,
    output: Annotated[Path, Option("--output", "-o", help="The dataset file.")] = Path("data.h5"),
    mesh: Annotated[str | None, Option(help="A bundled mesh's name, or a mesh file.")] = None,
    size_factor: opt.SizeFactor = 1.0,
    paper: Annotated[bool, Option("--paper", help="Use the paper's discretisation.")] = False,
    settings: Annotated[
        list[str] | None, Option("--set", help="An argument of the problem, as NAME=VALUE.")
    ] = None,
    seed: opt.Seed = 0,
    ranks_per_sample: Annotated[int | None, Option(min=1, help="Ranks for each solve.")] = None,
    tolerance: Annotated[
        float | None, Option(help="Solve with an Accelerator, to this relative error.")
    ] = None,
) -> None:
    """Solve random samples of a problem into a dataset file. An interrupted run resumes."""
    build = _find(problem)
    if paper:
        if not hasattr(build, "paper"):
            raise InputError(f"{problem} is not one of the paper's problems.")
        build = build.paper
    given: dict[str, Any] = {} if mesh is None else {"mesh": mesh}
    if size_factor != 1:
        given["size_factor"] = size_factor
    built = build(**opt.keyword_arguments(settings, build, given))
    dataset = generation.generate(
        built, samples, seed, path=output, ranks_per_sample=ranks_per_sample, tolerance=tolerance
    )
    print(f"Wrote {counted(len(dataset), 'sample')} to {output}.")


def _find(name: str) -> Callable[..., Any]:
    module, colon, attribute = name.partition(":")
    if colon:
        sys.path.append(str(Path.cwd()))
        try:
            return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
        except (ImportError, AttributeError) as error:
            raise InputError(f"Cannot find {name}: {error}.") from None
    key = name.lower().replace("-", "").replace("_", "")
    if key not in _PROBLEMS:
        raise InputError(f"There is no problem {name!r}. Choose from {', '.join(_PROBLEMS)}.")
    return _PROBLEMS[key]
