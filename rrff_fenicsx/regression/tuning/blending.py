"""Averages several kernels, mode by mode. With few samples no single choice is reliable."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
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
    comm: MPI.Comm | None,
) -> Solution:
    """``main`` averaged with other settings and metrics, if that is better. Collective.

    The first of ``kernels`` is that of ``main``.
    """
    jobs = [(settings, s * metric) for settings, metric in kernels for s in _STRETCHES]
    members = share_out(comm, lambda job: solve_spectral(Z, Y, job[1], job[0]), jobs)
    own = members.pop(_STRETCHES.index(1.0))
    return on_root(comm, lambda: _average(main, [own, *members]))


def _average(main: Solution, members: list[Solution]) -> Solution:
    errors = np.array([np.abs(member.residuals).mean(axis=0) for member in members]) + 1e-300
    sharpness = 0.6 * np.sqrt(len(main.residuals))
    shares = (errors.min(axis=0) / errors) ** sharpness
    importance = shares / shares.sum(axis=0) @ errors.min(axis=0) ** 2
    kept = [0, *(1 + np.argsort(-importance[1:], kind="stable")[: _MOST_MEMBERS - 1])]
    shares = (errors[kept].min(axis=0) / errors[kept]) ** sharpness
    shares /= shares.sum(axis=0)
    residuals = np.einsum("kr,kmr->mr", shares, np.array([members[i].residuals for i in kept]))
    ratio = mean_norm(residuals) / max(mean_norm(members[0].residuals), 1e-300)
    if ratio > 0.99:
        return main
    first, *others = (
        members[i].model.scaled(1, share) for i, share in zip(kept, shares, strict=True)
    )
    # The main residuals are the cross-fitted ones, so they are scaled and not replaced.
    return Solution(replace(first, others=others), main.penalties, main.residuals * ratio)
