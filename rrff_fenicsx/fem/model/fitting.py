"""Fits one pipeline to each part of the output, and gives those more samples."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.model.fitted import FittedModel, Head
from rrff_fenicsx.fem.model.pipeline_side import PipelineSide, find_categories
from rrff_fenicsx.fem.spaces.constraints import constrained
from rrff_fenicsx.fem.spaces.elements import is_nodal
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import Spaces, Structure, as_parts, parts_of
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.pipeline.fit import fit_pipeline
from rrff_fenicsx.regression.pipeline.model import Pipeline
from rrff_fenicsx.regression.pipeline.update import with_samples
from rrff_fenicsx.regression.reduction.output_scale import checked_bounds


class Samples(Protocol):
    """One side of a dataset."""

    layout: Any
    rows: Any

    def parts(self) -> Sequence[Samples]: ...


class FitOptions(NamedTuple):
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
    if isinstance(regressor, AutoRRFF) and not getattr(layout.step, "nodal", True):
        regressor = copy.copy(regressor)
        regressor.log_outputs = regressor.split_outputs = False
    return regressor


def fit_model(
    inputs: Samples, outputs: Samples, options: FitOptions, groups: Any, failed: np.ndarray
) -> FittedModel:
    """Collective. ``failed`` are rows of inputs whose solves failed."""
    for part, bounds in zip(outputs.parts(), options.bounds, strict=True):
        if bounds is not None and part.layout.is_complex:
            raise InputError("bounds need real outputs, and these are of a complex type.")
    groups = list(groups) if isinstance(groups, Iterator) else groups
    titles = as_parts(inputs.layout).structure.titles("input")
    with shared_errors(inputs.layout.comm):
        parts = zip(inputs.parts(), titles, strict=True)
        categories = [find_categories(part.layout, part.rows, title) for part, title in parts]
    seen, heads = PipelineSide(inputs.layout, "input", categories), []
    for part, bcs, bounds in zip(outputs.parts(), options.bcs, options.bounds, strict=True):
        layout, side = part.layout, PipelineSide(part.layout, "output")
        pipeline = fit_pipeline(
            seen.packed(inputs.rows),
            side.packed(part.rows if layout.reduced else constrained(part.rows, layout, bcs)),
            (seen, side),
            _regressor_for(layout, options.regressor),
            _local_rounds(seen, layout, options),
            groups=groups,
            bounds=None if layout.reduced else bounds,
            failed=seen.pack_known(failed),
        )
        pipeline.core.pinned = bool(bcs)
        heads.append(_described(pipeline, side, len(bcs)))
    return FittedModel(seen, as_parts(outputs.layout), heads)


def update_model(
    model: FittedModel, inputs: Samples, outputs: Samples, options: FitOptions, failed: np.ndarray
) -> FittedModel:
    """A history among the outputs may have more modes than in the model. Collective."""
    seen, heads = model.inputs, []
    with shared_errors(seen.comm):
        U, rows = seen.pack(inputs.rows[:]), [part.rows[:] for part in outputs.parts()]
    for head, part, own in zip(model.heads, outputs.parts(), rows, strict=True):
        old, side = head.pipeline, head.side
        if side.layout.reduced:
            side = PipelineSide(part.layout, "output")
            decoder = old.decoder.placed(head.side.layout.columns_in(part.layout), side.local_size)
            old = Pipeline(old.encoder, old.core, decoder, (seen, side))
        V = side.pack(own)
        if old.core.pinned and not side.layout.reduced:
            V = np.where(old.decoder.deviation > 0, V, old.decoder.mean)
        regressor = _regressor_for(side.layout, options.regressor)
        rounds = _local_rounds(seen, side.layout, options)
        new = with_samples(old, U, V, regressor, rounds, seen.pack_known(failed))
        heads.append(_described(new, side, old.core.choices.get("boundary_conditions", 0)))
    layouts = [head.side.layout for head in heads]
    same = layouts == model.outputs.parts
    return FittedModel(seen, model.outputs if same else as_parts(outputs.layout), heads)


def _local_rounds(inputs: PipelineSide, output: Any, options: FitOptions) -> int:
    """The correction needs nodal values on both sides."""
    reduced = any(part.reduced for part in as_parts(inputs.layout).parts)
    return options.local_rounds if isinstance(output, SpaceLayout) and not reduced else 0


def _described(pipeline: Pipeline, side: PipelineSide, n_conditions: int) -> Head:
    facts = {"boundary_conditions": n_conditions} | side.layout.summary()
    pipeline.core.choices = pipeline.core.choices | facts
    return Head(pipeline, side)
