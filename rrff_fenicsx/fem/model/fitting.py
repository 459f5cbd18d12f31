"""Fits one pipeline to each part of the output."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from dolfinx import fem

from rrff_fenicsx.fem.model.fitted import FittedModel, Head
from rrff_fenicsx.fem.model.learned import Learned, find_categories
from rrff_fenicsx.fem.spaces.constraints import constrained
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.pipeline.fit import fit_pipeline


class Samples(Protocol):
    """One side of a dataset."""

    layout: Any
    rows: Any

    def parts(self) -> Sequence[Samples]: ...


class Recipe(NamedTuple):
    """How to fit. ``bcs`` has one item for each part of the output."""

    regressor: Any
    local_correction: bool
    bcs: list[list[fem.DirichletBC]]


def fit_model(inputs: Samples, outputs: Samples, recipe: Recipe) -> FittedModel:
    """Collective."""
    titles = as_parts(inputs.layout).structure.titles("input")
    with shared_errors(inputs.layout.comm):
        parts = zip(inputs.parts(), titles, strict=True)
        categories = [find_categories(part.layout, part.rows, title) for part, title in parts]
    seen, heads = Learned(inputs.layout, "input", categories), []
    for part, bcs in zip(outputs.parts(), recipe.bcs, strict=True):
        side = Learned(part.layout, "output")
        pipeline = fit_pipeline(
            seen.packed(inputs.rows),
            side.packed(constrained(part.rows, part.layout, bcs)),
            (seen, side),
            recipe.regressor,
            recipe.local_correction and isinstance(part.layout, SpaceLayout),
        )
        pipeline.core.choices["boundary_conditions"] = len(bcs)
        heads.append(Head(pipeline, side))
    return FittedModel(seen, as_parts(outputs.layout), heads)
