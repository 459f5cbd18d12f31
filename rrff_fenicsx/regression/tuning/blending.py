"""Averages several kernels, mode by mode. With few samples no single choice is reliable."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.regression.tuning.fresh_modes import FreshModes
from rrff_fenicsx.regression.tuning.kernel_fits import Solution, solve_spectral
from rrff_fenicsx.regression.tuning.kernel_search import Settings
from rrff_fenicsx.regression.tuning.leave_one_out import mean_norm

if TYPE_CHECKING:
    from mpi4py import MPI

# Late modes vary faster than early ones, and so prefer shorter lengths.
_STRETCHES = (0.6, 1.0, 1.6)
_MOST_MEMBERS = 6


def blend(
    main: Solution,
    kernels: list[tuple[Settings, np.ndarray]],
    Z: np.ndarray,
    Y: np.ndarray,
    fresh: FreshModes,
    comm: MPI.Comm | None,
) -> Solution:
    """``main`` averaged with other settings and metrics, if that is better. Collective.

    The first of ``kernels`` is that of ``main``. Residuals are in the modes of ``fresh``.
    """

    def member(job: tuple[Settings, np.ndarray]) -> Solution:
        solution = solve_spectral(Z, Y, job[1], job[0], groups=fresh.groups)
        residuals = fresh.residuals(solution.spectrum, solution.penalties)
        return Solution(solution.model, solution.penalties, residuals)

    jobs = [(settings, s * metric) for settings, metric in kernels for s in _STRETCHES]
    members = share_out(comm, member, jobs)
    own = members.pop(_STRETCHES.index(1.0))
    return on_root(comm, lambda: _average(main, [own, *members], fresh.folds))


def _average(main: Solution, members: list[Solution], folds: list[np.ndarray]) -> Solution:
    misses = np.array([member.residuals for member in members])
    totals = np.abs(misses).sum(axis=1)
    residuals = np.empty_like(main.residuals)
    for fold in folds:  # Each is judged under shares that it had no say in.
        kept, shares = _shares(totals - np.abs(misses[:, fold]).sum(axis=1), len(residuals))
        residuals[fold] = np.einsum("kr,kmr->mr", shares, misses[:, fold][kept])
    own = max(mean_norm(members[0].residuals), 1e-300)
    if mean_norm(residuals) > 0.99 * own:
        return main
    first, *others = (
        members[i].model.scaled(1, share)
        for i, share in zip(*_shares(totals, len(residuals)), strict=True)
    )
    # The members' metrics saw all samples. That flatters them about as much as it does the main
    # kernel, which was also judged under metrics that had not.
    flattery = max(1, mean_norm(main.residuals) / own)
    return Solution(replace(first, others=others), main.penalties, residuals * flattery)


def _shares(errors: np.ndarray, n_samples: int) -> tuple[list[int], np.ndarray]:
    """The members to keep, and their shares of each mode, from errors ``(members, modes)``."""
    errors, sharpness = np.maximum(errors, 1e-300), 0.6 * np.sqrt(n_samples)
    shares = (errors.min(axis=0) / errors) ** sharpness
    importance = shares / shares.sum(axis=0) @ errors.min(axis=0) ** 2
    kept = [0, *(1 + np.argsort(-importance[1:], kind="stable")[: _MOST_MEMBERS - 1])]
    shares = (errors[kept].min(axis=0) / errors[kept]) ** sharpness
    return kept, shares / shares.sum(axis=0)
