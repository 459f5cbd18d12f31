"""Sobol indices of a model's inputs, for the L2 norm of an output.

SciPy's ``sobol_indices`` wants every value of every prediction on one rank. These are the same
estimators, Saltelli's and Jansen's, with the distributed inner product in place of a product.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from rrff_fenicsx.fem.model.pipeline_side import NumberPart, PipelineSide
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.parallel.collective import sum_over_ranks
from rrff_fenicsx.regression.pipeline.model import Pipeline

_MOST_FACTORS = 100
_MOST_VALUES = 2e8  # Predicted in all, unless that leaves fewer than 2**9 draws.


class Factor(NamedTuple):
    """One number, category or field of the input, and its columns in this rank's vector."""

    name: str
    columns: slice


class Influence(NamedTuple):
    name: str
    first: float
    total: float


def factors_of(inputs: PipelineSide, headings: Mapping[str, list[str]]) -> list[Factor]:
    """None unless there are parameters, and something to compare."""
    layout, factors = as_parts(inputs.layout), []
    structure = getattr(layout, "given", layout.structure)  # A varying shape comes last.
    names = [*map(str, structure.names), "shape"]
    for name, part, own in zip(names, inputs.parts, inputs.slices, strict=False):
        title = name if structure.kind == "dict" or name == "shape" else f"input {name}"
        if not isinstance(part, NumberPart):
            is_shape = not any(part is other for other in inputs.parts[: len(structure.names)])
            factors.append(Factor(title, slice(own.start, inputs.local_size) if is_shape else own))
            continue
        given, start = headings.get(name, []), own.start
        for i, labels in enumerate(part.categories):
            label = f"parameter {i}" if structure.kind == "single" else f"{title}[{i}]"
            label = title if len(part.categories) == 1 and structure.kind != "single" else label
            stop = min(start + (len(labels) or 1), own.stop)
            factors.append(Factor(given[i] if i < len(given) else label, slice(start, stop)))
            start = stop
    has_numbers = any(isinstance(part, NumberPart) and part.size for part in inputs.parts)
    return factors if has_numbers and 2 <= len(factors) <= _MOST_FACTORS else []


def influences(pipeline: Pipeline, factors: list[Factor]) -> list[Influence]:
    """Each factor takes its training values, independently. The largest come first. Collective."""
    Z, inner = pipeline.core.inputs, pipeline.sides[1].inner
    if not (factors and Z.any()):
        return []
    owned, count = _coordinates(pipeline, factors), len(factors)
    power = int(np.clip(np.log2(_MOST_VALUES / (inner.size * (count + 2))), 9, 12))
    draws = qmc.Sobol(2 * count, seed=0).random_base2(power).reshape(-1, 2, count)
    A, B = np.zeros((2, len(draws), Z.shape[1]))
    for i, own in enumerate(owned):
        values = Z[np.argsort(Z[:, own[0]], kind="stable")][:, own] if len(own) else Z[:, own]
        A[:, own], B[:, own] = values[(draws[..., i].T * len(Z)).astype(int)]

    def outputs(inputs: np.ndarray) -> np.ndarray:
        return pipeline.decode(pipeline.core.model.predict(inputs))

    sums = np.zeros(2 * count + 1)
    for rows in inner.blocks(len(draws), 1 << 20):
        at_a = outputs(A[rows])
        spread = outputs(B[rows]) - at_a
        weighed = inner.weigh(spread)
        sums[-1] += np.vdot(weighed, spread)
        for i, own in enumerate(owned):
            mixed = A[rows].copy()
            mixed[:, own] = B[rows, own]
            change = outputs(mixed) - at_a
            sums[i] += np.vdot(weighed, change)
            sums[count + i] += np.vdot(inner.weigh(change), change)
    if not sum_over_ranks(inner.comm, sums)[-1] > 0:
        return []
    # The mean of spread * change is the sum of the first-order and the total variance.
    total = sums[count:-1] / sums[-1]
    first = np.clip(2 * sums[:count] / sums[-1] - total, 0, None)
    total = total.clip(0, 1)
    found = [Influence(f.name, min(a, b), b) for f, a, b in zip(factors, first, total, strict=True)]
    return sorted(found, key=lambda influence: -influence.total)


def are_correlated(pipeline: Pipeline, factors: list[Factor]) -> bool:
    """Whether two factors vary together in the training data, beyond chance. Collective."""
    Z = pipeline.core.inputs
    leading = [own[0] for own in _coordinates(pipeline, factors) if len(own)]
    if len(leading) < 2:
        return False
    correlations = np.triu(np.corrcoef(Z[:, leading].T), 1)
    return bool(abs(correlations).max() > max(0.5, 4 / np.sqrt(len(Z))))


def _coordinates(pipeline: Pipeline, factors: list[Factor]) -> list[np.ndarray]:
    """For each factor, the input coordinates that it makes."""
    duals = pipeline.encoder.duals[: pipeline.core.inputs.shape[1]]
    weights = np.array([abs(duals[:, factor.columns]).sum(axis=1) for factor in factors])
    owners = sum_over_ranks(pipeline.sides[0].inner.comm, weights).argmax(axis=0)
    return [np.flatnonzero(owners == i) for i in range(len(factors))]
