"""Fits with given settings: the exact kernel for few samples, and two ways for many."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg as la

from rrff_fenicsx.parallel.collective import my_share, on_root, sum_over_ranks
from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.features import draw_terms
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.methods.ridge import cholesky, gram_matrix
from rrff_fenicsx.regression.tuning.folds import rows_by_size
from rrff_fenicsx.regression.tuning.kernel_search import CONSTANT, Settings, embed
from rrff_fenicsx.regression.tuning.leave_one_out import (
    Spectrum,
    choose_penalties,
    kernel_spectrum,
)

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass
class Kernel:
    """What was tuned, for solving again.

    Attributes:
        penalties: One an output coordinate.
        n_features: 0 for the exact kernel.
        shares: In a blend, its share of each output coordinate.
    """

    metric: np.ndarray
    settings: Settings
    penalties: np.ndarray
    n_features: int = 0
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))


class Solution(NamedTuple):
    """A model, its penalty for each output, and the leave-one-out residuals of the held rows.

    ``spectrum`` gives those of other outputs, if the solve made one. ``spline`` says that an
    interpolating spline is the best part of the model. ``blended`` has the kernels of a blend.
    """

    model: Expansion
    penalties: np.ndarray
    residuals: np.ndarray
    spectrum: Spectrum | None = None
    spline: bool = False
    blended: Sequence[Kernel] = ()


def solve_spectral(
    Z: np.ndarray,
    Y: np.ndarray,
    metric: np.ndarray,
    settings: Settings,
    penalties: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> Solution:
    """The exact kernel with a penalty for each output. Holds all rows.

    ``penalties`` may give those of the leading outputs. The others are chosen here.
    """
    points = embed(Z, metric)
    spectrum, vectors = kernel_spectrum(settings.gram(points), Y, slice(None), groups)
    penalties = np.empty(0) if penalties is None else penalties
    if len(penalties) < Y.shape[1]:
        rest = replace(spectrum, moments=spectrum.moments[:, len(penalties) :])
        penalties = np.append(penalties, choose_penalties([rest])[0])
    model = _kernel_model(points, vectors @ spectrum.coefficients(penalties), metric, settings)
    return Solution(model, penalties, spectrum.residuals(penalties), spectrum)


def solve_cholesky(
    Z: np.ndarray,
    Y: np.ndarray,
    metric: np.ndarray,
    settings: Settings,
    penalty: float,
    n_held: int = 0,
    groups: np.ndarray | None = None,
) -> Solution:
    """The exact kernel with one penalty. Holds the last ``n_held`` rows."""
    points = embed(Z, metric)
    factor = cholesky(lambda: settings.gram(points), penalty)
    weights = la.cho_solve((factor, True), Y, check_finite=False)
    residuals = weights[len(Z) - n_held :].copy()
    if n_held:
        # The trailing block of the inverse depends on the trailing block of the factor alone.
        inverse = la.lapack.dtrtri(np.tril(factor[-n_held:, -n_held:]), lower=1)[0]
        for rows in rows_by_size(np.arange(n_held) if groups is None else groups[-n_held:]):
            block = inverse.T[rows] @ inverse.T[rows].transpose(0, 2, 1)
            residuals[rows] = np.linalg.solve(block, residuals[rows])
    model = _kernel_model(points, np.ascontiguousarray(weights), metric, settings)
    return Solution(model, np.full(Y.shape[1], penalty), residuals)


def solve_features(
    Z: np.ndarray,
    Y: np.ndarray,
    metric: np.ndarray,
    settings: Settings,
    *,
    n_features: int,
    n_held: int,
    seed: int,
    comm: MPI.Comm | None,
    rival: int | None = None,
    groups: np.ndarray | None = None,
) -> tuple[Solution, np.ndarray]:
    """Random features with a penalty for each output. Holds the last rows. Collective.

    Returns:
        The solution, and the residuals of the model that has only the first ``rival`` features.
    """
    rank = metric.shape[1]
    terms = draw_terms(n_features, rank, 1.0, settings.nu, seed)
    # Columns are the constant, the linear terms and the features, so that a leading block of the
    # Gram matrix is that of a smaller model.
    scales = np.sqrt(np.repeat([CONSTANT, settings.linear, 2 / n_features], [1, rank, n_features]))

    def design(rows: slice) -> np.ndarray:
        points = embed(Z[rows], metric)
        return np.hstack([np.ones((len(points), 1)), points, terms.values(points)]) * scales

    moments = np.zeros((len(scales), Y.shape[1]))

    def factors() -> Iterator[np.ndarray]:
        for rows in my_share(comm, blocks(len(Z), len(scales), 1 << 22)):
            factor = design(rows).T
            moments[:] += factor @ Y[rows]
            yield factor

    gram = gram_matrix(factors(), len(scales), np.float64, comm)
    sum_over_ranks(comm, moments)
    held = slice(len(Z) - n_held, None)
    groups = None if groups is None else groups[held]

    def solve(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(gram[:size, :size])
        basis = design(held)[:, :size] @ vectors
        spectrum = Spectrum(values, basis, vectors.T @ moments[:size], Y[held], groups=groups)
        penalties = choose_penalties([spectrum])[0]
        return vectors @ spectrum.coefficients(penalties), penalties, spectrum.residuals(penalties)

    weights, penalties, residuals = on_root(comm, lambda: solve(len(scales)))
    fewer = residuals if rival is None else on_root(comm, lambda: solve(1 + rank + rival)[2])
    weights *= scales[:, None]
    offset, linear, weights = np.split(weights, [1, 1 + rank])
    model = Expansion(np.zeros(len(metric)), metric, terms, weights, linear, offset[0])
    return Solution(model, penalties, residuals), fewer


def _kernel_model(
    points: np.ndarray, weights: np.ndarray, metric: np.ndarray, settings: Settings
) -> Expansion:
    return Expansion(
        centre=np.zeros(len(metric)),
        metric=metric,
        terms=KernelTerms(points, settings.nu),
        weights=weights,
        linear=settings.linear * (points.T @ weights) if settings.linear else None,
        offset=CONSTANT * weights.sum(axis=0),
    )
