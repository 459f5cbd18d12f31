"""How the two sides are read, with and without ``times`` and ``varying_mesh``."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.shapes.side import ShapedSampler, varying_mesh_of
from rrff_fenicsx.fem.spaces.layout import check_spaces
from rrff_fenicsx.fem.spaces.parts import Spaces, as_parts
from rrff_fenicsx.fem.time.layouts import History
from rrff_fenicsx.fem.time.sampler import TimeSampler
from rrff_fenicsx.fem.time.steps import checked_times
from rrff_fenicsx.fem.transfer.sampler import Sampler


def check_sides(U: Spaces, V: Spaces, times: Any, varying_mesh: Any) -> np.ndarray | None:
    """Raise unless these go together. Returns the times as an array."""
    if not isinstance(varying_mesh, bool | np.bool_):
        raise InputError(
            f"varying_mesh must be True or False, not {varying_mesh!r}. A sample brings its own "
            "map with rrff_fenicsx.Mapped."
        )
    check_spaces(U, V, bool(varying_mesh))
    if varying_mesh:
        varying_mesh_of(V)
        if times is not None:
            raise InputError("times and varying_mesh cannot be combined.")
    return None if times is None else checked_times(times)


def samplers_for(
    U: Spaces,
    V: Spaces,
    comm: MPI.Comm,
    times: np.ndarray | None,
    varying_mesh: bool,
    layouts: tuple[Any, Any] = (None, None),
    for_model: bool = False,
) -> tuple[Sampler, Sampler]:
    """Collective."""
    inputs, outputs = layouts
    if times is not None:
        return TimeSampler(U, comm, "input", times, inputs), TimeSampler(
            V, comm, "output", times, outputs
        )
    first = (
        ShapedSampler(U, V, inputs, for_model)
        if varying_mesh
        else Sampler(U, comm, "input", inputs)
    )
    return first, Sampler(V, comm, "output", outputs)


def has_history(layout: Any) -> bool:
    return any(isinstance(part, History) for part in as_parts(layout).parts)


def require_history(inputs: Any, outputs: Any) -> None:
    if not (has_history(inputs) or has_history(outputs)):
        raise InputError(
            "With times, an output sample is a trajectory: a list or generator with one value for "
            "each time. No part of the first sample is one."
        )
