"""Averages several kernels, mode by mode. With few samples no single choice is reliable."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.regression.tuning.fresh_modes import FreshModes
from rrff_fenicsx.regression.tuning.kernel_fits import Kernel, Solution, solve_spectral
from rrff_fenicsx.regression.tuning.kernel_search import Settings, embed
from rrff_fenicsx.regression.tuning.leave_one_out import kernel_spectrum, mean_norm

if TYPE_CHECKING:
    from mpi4py import MPI

# Late modes vary faster than early ones, and so prefer shorter lengths.
_STRETCHES = (0.6, 1.0, 1.6)
_SPLINE_NUS, _SPLINE_SIGMA = (1, 3), 0.1
_MOST_MEMBERS = 6
_MARGIN = 1.05


class Candidate(NamedTuple):
    """A kernel with its metric; if that is learned, also as learned without each fold."""

    settings: Settings
    metric: np.ndarray
    fold_metrics: list[np.ndarray]
    interpolates: bool = False

    def stretched(self, factor: float) -> Candidate:
        return Candidate(
            self.settings, factor * self.metric, [factor * m for m in self.fold_metrics]
        )


def blend(
    main: Solution,
    kernels: list[Candidate],
    Z: np.ndarray,
    Y: np.ndarray,
    fresh: FreshModes,
    comm: MPI.Comm | None,
) -> Solution:
    """``main`` averaged with other settings and metrics, if that is better. Collective.

    The first of ``kernels`` is that of ``main``. Residuals are in the modes of ``fresh``.
    """
    own = kernels[0]
    kernels = [own, *(k for k in kernels[1:] if not np.array_equal(k.metric, own.metric))]
    candidates = [kernel.stretched(factor) for kernel in kernels for factor in _STRETCHES]
    del candidates[_STRETCHES.index(1.0)]

    # A very long kernel of low order is a spline, which follows shocks best.
    flat = own.stretched(_SPLINE_SIGMA / own.settings.sigma)
    for nu in _SPLINE_NUS:
        settings = Settings(own.settings.rank, nu=nu, linear=30)
        candidates.append(flat._replace(settings=settings, interpolates=True))

    # Some modes, each standing for those up to the next, are enough to pick the members by.
    screened = np.unique(np.geomspace(1, Y.shape[1], 32).round().astype(int)) - 1

    def solved(kernel: Candidate) -> Solution:
        given = np.zeros(Y.shape[1]) if kernel.interpolates else None
        solution = solve_spectral(Z, Y, kernel.metric, kernel.settings, given, fresh.groups)
        residuals = fresh.residuals(solution.spectrum, solution.penalties, screened)
        return solution._replace(residuals=residuals)

    def cross_fitted(index: int) -> Solution:
        kernel, solution = candidates[index], solutions[index]
        spectra = [
            kernel_spectrum(kernel.settings.gram(embed(Z, metric)), Y, fold, fresh.groups)[0]
            for metric, fold in zip(kernel.fold_metrics, fresh.parents, strict=False)
        ]
        residuals = fresh.residuals(spectra or solution.spectrum, solution.penalties)
        return Solution(solution.model, solution.penalties, residuals, spline=kernel.interpolates)

    def promising() -> list[int]:
        errors = np.array([np.abs(solution.residuals).sum(axis=0) for solution in solutions])
        importance = _shares(errors, len(Z)) @ (
            errors.min(axis=0) ** 2 * np.diff(screened, append=Y.shape[1])
        )
        return np.argsort(-importance, kind="stable")[: _MOST_MEMBERS - 1].tolist()

    solutions = share_out(comm, solved, candidates)
    chosen = on_root(comm, promising)
    members, kernels = (
        [main, *share_out(comm, cross_fitted, chosen)],
        [candidates[i] for i in chosen],
    )
    return on_root(comm, lambda: _average(members, [own, *kernels], fresh.folds))


def _average(
    members: list[Solution], kernels: list[Candidate], folds: list[np.ndarray]
) -> Solution:
    main, misses = members[0], np.array([member.residuals for member in members])
    totals = np.abs(misses).sum(axis=1)
    residuals = np.empty_like(main.residuals)
    for fold in folds:  # Each is judged under shares that it had no say in.
        shares = _shares(totals - np.abs(misses[:, fold]).sum(axis=1), len(residuals))
        residuals[fold] = np.einsum("kr,kmr->mr", shares, misses[:, fold])
    # The main kernel won its place on these very samples, so it has to win by a margin.
    if mean_norm(residuals) > _MARGIN * mean_norm(main.residuals):
        return main
    shares = _shares(totals, len(residuals))
    first, *others = (m.model.scaled(1, share) for m, share in zip(members, shares, strict=True))
    blended = [
        Kernel(kernel.metric, kernel.settings, member.penalties, shares=share)
        for kernel, member, share in zip(kernels, members, shares, strict=True)
    ]
    best = min(members, key=lambda member: mean_norm(member.residuals))
    model = replace(first, others=others)
    return Solution(model, main.penalties, residuals, spline=best.spline, blended=blended)


def _shares(errors: np.ndarray, n_samples: int) -> np.ndarray:
    """Each member's share of each mode, from errors ``(members, modes)``."""
    errors = np.maximum(errors, 1e-300)
    shares = (errors.min(axis=0) / errors) ** (0.6 * np.sqrt(n_samples))
    return shares / shares.sum(axis=0)
