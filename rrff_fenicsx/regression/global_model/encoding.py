"""Reduces inputs to the coordinates that the regressor sees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, shared_errors, sum_over_ranks
from rrff_fenicsx.regression.global_model.sides import (
    VectorSide,
    are_numbers,
    by_column,
    category_columns,
    channels,
    integrals,
    weighted,
)
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import (
    ChangedSnapshots,
    InnerProduct,
    Snapshots,
    column_statistics,
    decompose,
)
from rrff_fenicsx.regression.tuning.folds import distinct_rows
from rrff_fenicsx.regression.tuning.metric import likeliest_scales
from rrff_fenicsx.regression.tuning.metric_choice import SCALED_PARAMETERS, search_outputs

if TYPE_CHECKING:
    from mpi4py import MPI

PARAMETER_COLUMNS = 15
_WEIGHING_ROWS = 300
# A component whose spread is further below the largest of its field is in other units.
_SAME_UNITS = 10


@dataclass
class Encoder:
    """This rank's columns of the map from an input to its coordinates.

    Attributes:
        mean: Subtracted first.
        duals: ``(d, n)``; their products with the centred input are the coordinates.
        weights: The diagonal weights of its squared norm.
    """

    mean: np.ndarray
    duals: np.ndarray
    weights: np.ndarray

    def __call__(self, U: np.ndarray, comm: MPI.Comm | None) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the squared norms. Collective."""
        centred = U - self.mean
        sums = np.empty((len(U), len(self.duals) + 1))
        sums[:, :-1] = centred @ self.duals.T
        sums[:, -1] = np.square(centred, out=centred) @ self.weights
        sum_over_ranks(comm, sums)
        return sums[:, :-1], sums[:, -1]


class ReducedInputs(NamedTuple):
    """``parameters`` says whether each column of Z is a quantity of its own, of unit variance."""

    encoder: Encoder
    Z: np.ndarray
    parameters: bool


def reduce_inputs(
    snapshots: Snapshots, side: VectorSide, max_rank: int, seed: int, Y: np.ndarray | None = None
) -> ReducedInputs:
    """Standardised parameters, or the POD coordinates of each part. Collective.

    Parts are weighed by how much the outputs' coordinates Y depend on them, or else equally.
    """
    with shared_errors(side.comm):
        mean, variance = column_statistics(snapshots)
    if are_numbers(side):
        varying = np.sqrt(variance) > 1e-14 * np.abs(mean)
        duals = np.eye(len(mean))[varying] / np.sqrt(variance[varying])[:, None]
        scale = np.where(varying, np.sqrt(variance), _least_change(mean))
        return ReducedInputs(Encoder(mean, duals, scale**-2), (snapshots[:] - mean) @ duals.T, True)
    variances = significant_variances(side, mean, variance)
    weights = balancing_weights(side, variances, _SAME_UNITS)
    inner, diagonal = weighted(side, weights, len(mean)), by_column(side, weights, len(mean))
    for cloud in side.clouds:
        diagonal[cloud.columns] *= cloud.volumes.repeat(cloud.components)
    if len(side.clouds) <= 1:
        modes, Z = decompose(snapshots, mean, inner, max_rank, seed)
        return ReducedInputs(Encoder(mean, inner.duals(modes, overwrite=True), diagonal), Z, False)

    reduced = [_reduce_part(snapshots, mean, c, inner, max_rank, seed) for c in side.clouds]
    duals, Z = np.vstack([d for d, _ in reduced]), np.hstack([z for _, z in reduced])
    parts = np.repeat(np.arange(len(reduced)), [len(d) for d, _ in reduced])
    deviations = Z.std(axis=0)
    # So few coordinates can each have a length of their own, unless some are mere traces.
    parameters = len(parts) <= PARAMETER_COLUMNS and bool((deviations > 0.02).all())
    if parameters:
        scales = 1 / deviations
    else:
        scales = on_root(side.comm, lambda: _part_scales(Z, Y, parts, seed))
    for part, cloud in enumerate(side.clouds):
        diagonal[cloud.columns] *= min(scales[parts == part], default=1) ** 2
        if part not in parts and not cloud.points.shape[1]:
            diagonal[cloud.columns] = _least_change(mean[cloud.columns]) ** -2
    order = np.argsort(-np.round(scales * deviations, 9), kind="stable")[:max_rank]
    encoder = Encoder(mean, duals[order] * scales[order, None], diagonal)
    return ReducedInputs(encoder, (Z * scales)[:, order], parameters)


def categorical_coordinates(encoder: Encoder, side: VectorSide) -> np.ndarray:
    """Which coordinates are made of categories alone. Collective."""
    if not category_columns(side):
        return np.zeros(len(encoder.duals), bool)
    numeric = np.ones(len(encoder.mean))
    for columns, _ in category_columns(side):
        numeric[columns] = 0
    return sum_over_ranks(side.inner.comm, abs(encoder.duals) @ numeric) == 0


def normalised(Y: np.ndarray) -> np.ndarray:
    return Y / (np.linalg.norm(Y) or 1)


def significant_variances(side: VectorSide, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of each channel, and 0 where it is only the rounding of the values. Collective."""
    variances = integrals(side, variance)
    return np.where(variances > 1e-28 * integrals(side, mean**2), variances, 0)


def balancing_weights(side: VectorSide, variances: np.ndarray, spread: float) -> np.ndarray:
    """Weights for channels with these variances, or a pressure in pascals would hide a velocity.

    A component is raised to ``1 / spread`` of the largest deviation in its field, and all fields
    get the same variance.
    """
    parts = np.array([channel.part for channel in channels(side)])
    largest = np.zeros(parts.max() + 1)
    np.maximum.at(largest, parts, variances)
    weights = np.ones(len(parts))
    # A component that should be zero holds the rounding of the others.
    real = variances > 1e-28 * largest[parts]
    weights[real] = np.maximum(largest[parts][real] / (spread**2 * variances[real]), 1)
    if len(largest) == 1:
        return weights
    totals = np.bincount(parts, weights * variances)
    return weights / np.where(totals > 0, totals, 1)[parts]


def _least_change(values: np.ndarray) -> np.ndarray:
    """A number that never varied makes an input novel as soon as it changes by about so much."""
    return np.maximum(1e-6 * abs(values), 1e-100)


def _reduce_part(
    snapshots: Snapshots,
    mean: np.ndarray,
    cloud: Cloud,
    inner: InnerProduct,
    max_rank: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The duals, as whole vectors, and the coordinates."""
    columns = cloud.columns

    def whole(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, 0), (columns.start, len(mean) - columns.stop)])

    def weigh(rows: np.ndarray) -> np.ndarray:
        return np.vstack([inner.weigh(whole(rows[b]))[:, columns] for b in inner.blocks(len(rows))])

    size = sum_over_ranks(inner.comm, np.array([len(mean[columns])]))[0]
    own = InnerProduct(int(size), weigh, inner.comm)
    part = ChangedSnapshots(snapshots, lambda rows: rows[:, columns])
    modes, Z = decompose(part, mean[columns], own, max_rank, seed)
    return whole(own.duals(modes, overwrite=True)), Z


def _part_scales(Z: np.ndarray, Y: np.ndarray | None, parts: np.ndarray, seed: int) -> np.ndarray:
    ties = np.unique(parts, return_inverse=True)[1]
    if Y is None or not (Y.any() and 0 < ties.max(initial=0) < 2 * SCALED_PARAMETERS):
        return np.ones(len(parts))
    rows = np.random.default_rng(seed).permutation(distinct_rows(Z)[0])[:_WEIGHING_ROWS]
    scales = likeliest_scales(Z[rows], search_outputs(Y[rows] / Y.std()), 5, ties, budget=25)
    # Later stages may yet find a use for a part.
    return np.maximum(scales / scales.max(), 0.01)
