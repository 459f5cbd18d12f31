"""How the two sides are given, with and without ``times`` and ``varying_mesh``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.shapes.side import ShapedSampler, varying_mesh_of
from rrff_fenicsx.fem.spaces.layout import check_spaces
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Spaces, as_parts
from rrff_fenicsx.fem.time.sampler import sampler_for
from rrff_fenicsx.fem.time.steps import checked_times
from rrff_fenicsx.fem.transfer.sampler import Sampler


class SideSpec(NamedTuple):
    """The arguments of a ``Surrogate`` or a ``Dataset`` that say what a sample is."""

    input_space: Spaces
    output_space: Spaces
    comm: MPI.Comm
    times: np.ndarray | None = None
    varying_mesh: bool = False

    def samplers(
        self, layouts: tuple[Any, Any] = (None, None), *, for_model: bool = False
    ) -> tuple[Sampler, Sampler]:
        """Of the inputs and the outputs. Collective."""
        known = layouts[0]
        given = known.plain if self.varying_mesh and known is not None else known
        inputs = sampler_for(self.input_space, self.comm, "input", self.times, given)
        outputs = sampler_for(self.output_space, self.comm, "output", self.times, layouts[1])
        if self.varying_mesh:
            inputs = ShapedSampler(inputs, outputs, known, for_model)
        return inputs, outputs

    def whole_sampler(self, outputs: PartsLayout, steps: Sequence[Any]) -> Sampler:
        """Reads outputs like a model's, but unreduced, and each part's steps in these layouts."""
        parts = [part.with_step(step) for part, step in zip(outputs.parts, steps, strict=True)]
        whole = outputs.with_parts(parts)
        return sampler_for(whole.space, self.comm, "output", self.times, whole)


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
    return None if times is None else checked_times(times)


def has_history(layout: Any) -> bool:
    return any(part.times is not None for part in as_parts(layout).parts)


def require_history(times: np.ndarray | None, inputs: Any, outputs: Any) -> None:
    """Raise if there are times, and samples that have no use for them."""
    if (
        times is not None
        and len(inputs)
        and not any(map(has_history, (inputs.layout, outputs.layout)))
    ):
        raise InputError(
            "With times, an output sample is a trajectory: a list or generator with one value for "
            "each time. No part of the first sample is one."
        )
