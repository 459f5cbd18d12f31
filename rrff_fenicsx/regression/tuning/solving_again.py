"""Fits other samples with the kernels that were tuned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.parallel.threads import matrices_of_order
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.tuning.folds import distinct_rows, group_means
from rrff_fenicsx.regression.tuning.kernel_fits import (
    Kernel,
    Solution,
    solve_cholesky,
    solve_features,
    solve_spectral,
)
from rrff_fenicsx.regression.tuning.tuned_model import (
    HELD_ROWS,
    SPECTRAL_LIMIT,
    cholesky_limit,
    useful_outputs,
)

if TYPE_CHECKING:
    from mpi4py import MPI

_FEATURES_FOR_A_KERNEL = 4096


class SolvedAgain(NamedTuple):
    """A model, and each sample's prediction without its own group, if that has a closed form."""

    model: Expansion
    held_out: np.ndarray | None


def solve_again(
    kernels: Sequence[Kernel],
    Z: np.ndarray,
    Y: np.ndarray,
    predicted: int,
    groups: np.ndarray | None,
    seed: int,
    comm: MPI.Comm | None,
) -> SolvedAgain:
    """The model gives the first ``predicted`` outputs, and more if that helps. Collective."""
    distinct, repeats = on_root(comm, lambda: distinct_rows(Z))
    Z, Y = Z[distinct], group_means(Y, repeats)
    if len(Z) > SPECTRAL_LIMIT:
        model = _solve_many(kernels[0], Z, Y[:, :predicted], seed, comm)
        return SolvedAgain(model.steadied(Z, Y), None)
    if groups is not None:
        groups = groups[distinct] if len(np.unique(groups[distinct])) > 1 else None

    def member(kernel: Kernel) -> Solution:
        found = solve_spectral(
            Z, Y, kernel.metric, kernel.settings, kernel.penalties[: Y.shape[1]], groups
        )
        shares = np.pad(kernel.shares, (0, Y.shape[1]), mode="edge")[: Y.shape[1]]
        return Solution(found.model.scaled(1, shares), found.penalties, found.residuals * shares)

    with matrices_of_order(len(Z)):
        members = share_out(comm, member, kernels)
    residuals = np.sum([own.residuals for own in members], axis=0)
    count = on_root(comm, lambda: max(predicted, useful_outputs(Y, residuals, None)))
    model = replace(members[0].model, others=[own.model for own in members[1:]])
    held_out = (Y - residuals) * (np.arange(Y.shape[1]) < count)
    return SolvedAgain(model.leading_outputs(count).steadied(Z, Y), held_out[repeats])


def _solve_many(
    kernel: Kernel, Z: np.ndarray, Y: np.ndarray, seed: int, comm: MPI.Comm | None
) -> Expansion:
    metric, settings = kernel.metric, kernel.settings
    if not kernel.n_features and on_root(comm, lambda: len(Z) <= cholesky_limit()):
        penalty = float(np.median(kernel.penalties[:8]))
        return on_root(comm, lambda: solve_cholesky(Z, Y, metric, settings, penalty).model)
    size, held = kernel.n_features or _FEATURES_FOR_A_KERNEL, min(HELD_ROWS, len(Z))
    fit = solve_features(Z, Y, metric, settings, n_features=size, n_held=held, seed=seed, comm=comm)
    return fit[0].model
