"""Surrogate models for FEniCSx, by regularized random Fourier features.

The names in ``__all__``, and those of ``rrff_fenicsx.solvers``, are the public API. They load on
first use, so the array models work where DOLFINx is not installed.
"""

import importlib
from typing import Any

from rrff_fenicsx.checkout import map_checkout_folders

__version__ = "0.1.0"

_HOMES = {
    "AutoRRFF": "regression.global_model.auto",
    "KernelRidge": "regression.methods.kernel_ridge",
    "RRFF": "regression.methods.rrff",
    "add_noise": "regression.arrays.measures",
    "conditioning": "regression.methods.conditioning",
    "relative_error": "regression.arrays.measures",
    "Mapped": "fem.shapes.reference",
    "Problem": "generation.problem",
    "Accelerator": "accelerator",
    "accelerated": "running.accelerated",
    "Dataset": "dataset",
    "Surrogate": "surrogate",
    "Sweep": "sweep",
    "generate": "generation.generate",
    "galerkin_solve": "fem.solving.galerkin",
    "warm_solve": "fem.solving.warm_start",
    "space_from_points": "fem.transfer.point_space",
    "read_dataset": "dataset_reader",
    "read_mesh": "io.meshes.mesh_files",
    "write_xdmf": "io.results.writing",
    "ConvergenceError": "errors",
    "ExtrapolationWarning": "errors",
    "InputError": "errors",
    "NotFittedError": "errors",
}
__all__ = sorted(_HOMES)

map_checkout_folders()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not _HOMES[name].startswith(("regression", "errors")):
        importlib.import_module(f"{__name__}.fem")  # Says how to get DOLFINx if it is missing.
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
