"""Fits one pipeline to each part of the output."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.model.fitted import FittedModel, Head
from rrff_fenicsx.fem.model.learned import Learned, find_categories
from rrff_fenicsx.fem.spaces.constraints import constrained
from rrff_fenicsx.fem.spaces.elements import is_nodal
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import Spaces, Structure, as_parts, parts_of
from rrff_fenicsx.fem.time.layouts import History, ReducedHistory, step_of
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.pipeline.fit import fit_pipeline
from rrff_fenicsx.regression.reduction.output_scale import checked_bounds


class Samples(Protocol):
    """One side of a dataset."""

    layout: Any
    rows: Any

    def parts(self) -> Sequence[Samples]: ...


class Recipe(NamedTuple):
    """How to fit. ``bcs`` and ``bounds`` have one item for each part of the output."""

    regressor: Any
    local_rounds: int
    bcs: list[list[fem.DirichletBC]]
    bounds: list[tuple[float, float] | None]


def bounds_by_part(bounds: Any, side: Spaces) -> list[tuple[float, float] | None]:
    """From pairs in the structure of the side."""
    structure = Structure.of(side)
    pairs = structure.split(bounds, "bounds, with one pair for each output,", optional=True)
    for pair, part, title in zip(pairs, parts_of(side), structure.titles("output"), strict=True):
        if (
            pair is not None
            and isinstance(part, fem.FunctionSpace)
            and not _all_nodal(part.ufl_element())
        ):
            raise InputError(f"bounds hold at nodes, so the {title} needs a Lagrange or DG space.")
    return [None if pair is None else checked_bounds(pair) for pair in pairs]


def _all_nodal(element: Any) -> bool:
    return all(map(_all_nodal, element.sub_elements)) if element.is_mixed else is_nodal(element)


def _regressor_for(layout: Any, regressor: Any) -> Any:
    """Logarithms, or components that are learned apart, would leave a Raviart-Thomas space."""
    if isinstance(regressor, AutoRRFF) and not getattr(step_of(layout), "nodal", True):
        regressor = copy.copy(regressor)
        regressor.log_outputs = regressor.split_outputs = False
    return regressor


def fit_model(
    inputs: Samples, outputs: Samples, recipe: Recipe, groups: Any, failed: np.ndarray
) -> FittedModel:
    """Collective. ``failed`` are rows of inputs whose solves failed."""
    for part, bounds in zip(outputs.parts(), recipe.bounds, strict=True):
        if bounds is not None and part.layout.is_complex:
            raise InputError("bounds need real outputs, and these are of a complex type.")
    groups = list(groups) if isinstance(groups, Iterator) else groups
    titles = as_parts(inputs.layout).structure.titles("input")
    with shared_errors(inputs.layout.comm):
        parts = zip(inputs.parts(), titles, strict=True)
        categories = [find_categories(part.layout, part.rows, title) for part, title in parts]
    seen, heads = Learned(inputs.layout, "input", categories), []
    timed = any(isinstance(part, History) for part in seen.parts)
    for part, bcs, bounds in zip(outputs.parts(), recipe.bcs, recipe.bounds, strict=True):
        side = Learned(part.layout, "output")
        imposed = [] if isinstance(part.layout, History) else bcs  # Its steps have had them.
        pipeline = fit_pipeline(
            seen.packed(inputs.rows),
            side.packed(constrained(part.rows, part.layout, imposed)),
            (seen, side),
            _regressor_for(part.layout, recipe.regressor),
            recipe.local_rounds if isinstance(part.layout, SpaceLayout) and not timed else 0,
            groups=groups,
            bounds=None if isinstance(part.layout, History) else bounds,
            failed=seen.pack_known(failed),
        )
        pipeline.core.choices["boundary_conditions"] = len(bcs)
        if isinstance(part.layout, ReducedHistory):
            pipeline.core.choices |= part.layout.summary()
        heads.append(Head(pipeline, side))
    return FittedModel(seen, as_parts(outputs.layout), heads)
