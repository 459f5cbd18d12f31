"""Fits reduced coordinates with everything chosen from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.parallel.memory import available_bytes
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.tuning.blending import blend
from rrff_fenicsx.regression.tuning.kernel_fits import (
    Solution,
    embed,
    solve_cholesky,
    solve_features,
    solve_spectral,
)
from rrff_fenicsx.regression.tuning.kernel_search import Settings
from rrff_fenicsx.regression.tuning.leave_one_out import (
    choose_penalties,
    kernel_spectrum,
    mean_norm,
)
from rrff_fenicsx.regression.tuning.metric import Frame
from rrff_fenicsx.regression.tuning.metric_choice import Recipe, choose_recipe, replay, used_inputs
from rrff_fenicsx.regression.tuning.repeats import group_means, twins

if TYPE_CHECKING:
    from mpi4py import MPI

SPECTRAL_LIMIT = 2500
_TRIAL_ROWS, _CHOLESKY_LIMIT = 3500, 12_000
_HELD_ROWS = 1500
_BLENDING_LIMIT = 800


@dataclass
class Tuned:
    """A fitted model, with what it takes to judge it and to solve it again.

    Attributes:
        model: Predicts the leading output coordinates; the rest cannot be predicted.
        held: Rows for which ``held_predictions`` were made without their own output.
        held_predictions: ``(len(held), r)``.
        settings: The kernel, if it was tuned here.
        penalties: One an output coordinate.
        stage_errors: Validation error in the plain frame and after each round of learning the
            metric, relative to the outputs' spread.
    """

    model: Expansion
    held: np.ndarray
    held_predictions: np.ndarray
    settings: Settings | None = None
    penalties: np.ndarray | None = None
    stage_errors: np.ndarray | None = None


def tune(
    Z: np.ndarray,
    Y: np.ndarray,
    *,
    parameters: bool,
    rounds: int,
    n_features: int,
    seed: int,
    comm: MPI.Comm | None = None,
) -> Tuned:
    """Fit centred coordinates, the same on all ranks. Collective.

    Args:
        Z: Inputs ``(M, d)``: standardised parameters, or POD coordinates, largest first.
        Y: Outputs ``(M, r)``, largest first.
        parameters: Whether Z holds parameters.
        rounds: The most rounds of learning the metric.
        n_features: The number of random features, where they are used.
        seed: Seeds the folds and the features.
        comm: Its ranks share the work out.
    """
    if not (Z.any() and Y.any()):
        return constant_fit(Z, Y)
    z_scale, y_scale = (np.linalg.norm(side) / np.sqrt(len(Z)) for side in (Z, Y))
    distinct, groups = on_root(comm, lambda: twins(Z))
    M = len(distinct)
    shuffle = np.random.default_rng(seed).permutation(M)
    order = distinct[shuffle]
    Z, Y = Z[order], group_means(Y, groups)[shuffle]
    if not parameters:
        Z /= z_scale
    Y /= y_scale
    if M <= SPECTRAL_LIMIT:
        folds = np.array_split(np.arange(M), min(M, 5 if M <= 200 else 3))
    else:
        folds = [np.arange(M - min(_HELD_ROWS, M // 3), M)]
    recipe, frame = choose_recipe(Z, Y, folds, parameters=parameters, rounds=rounds, comm=comm)
    if M <= SPECTRAL_LIMIT:
        solution = _solve_few(Z, Y, recipe, frame, folds, comm)
        if parameters and M <= _BLENDING_LIMIT:
            own = recipe.settings, np.asarray(solution.model.metric)
            solution = blend(solution, [own, *recipe.rivals], Z, Y, comm)
    else:
        solution = _solve_many(Z, Y, recipe, frame, folds[0], n_features, seed, comm)
    held = slice(M - len(solution.residuals), M)
    model = _without_unused_inputs(solution.model.scaled(1 if parameters else z_scale, y_scale))
    errors = np.array([tuned.error for _, tuned in recipe.stages])
    residuals = solution.residuals * y_scale
    return _trimmed(
        Tuned(
            model,
            order[held],
            Y[held] * y_scale - residuals,
            recipe.settings,
            solution.penalties,
            errors,
        ),
        residuals,
    )


def solve_again(
    model: Expansion,
    settings: Settings,
    penalties: np.ndarray,
    Z: np.ndarray,
    Y: np.ndarray,
    seed: int,
    comm: MPI.Comm | None,
) -> Expansion:
    """Fit other data, which may have more outputs, with the same metric and kernel. Collective."""
    metric, terms = np.asarray(model.metric), model.terms
    if len(Z) <= SPECTRAL_LIMIT:
        penalties = np.pad(penalties, (0, Y.shape[1]), mode="edge")[: Y.shape[1]]
        return on_root(comm, lambda: solve_spectral(Z, Y, metric, settings, penalties).model)
    if terms.radial and on_root(comm, lambda: len(Z) <= _cholesky_limit()):
        penalty = float(np.median(penalties[:8]))
        return on_root(comm, lambda: solve_cholesky(Z, Y, metric, settings, penalty).model)
    size = 4096 if terms.radial else len(terms)
    held = min(_HELD_ROWS, len(Z))
    fit = solve_features(Z, Y, metric, settings, n_features=size, n_held=held, seed=seed, comm=comm)
    return fit[0].model


def constant_fit(Z: np.ndarray, Y: np.ndarray) -> Tuned:
    """Predict the mean, which is all that constant inputs or outputs allow."""
    model = Expansion(np.zeros(0), np.zeros((0, 1)), KernelTerms(np.zeros((1, 1)), 1), Y[:1, :0])
    return Tuned(model, np.arange(len(Z)), Y[:, :0])


def _solve_few(
    Z: np.ndarray,
    Y: np.ndarray,
    recipe: Recipe,
    frame: Frame,
    folds: list[np.ndarray],
    comm: MPI.Comm | None,
) -> Solution:
    settings = recipe.settings
    if not recipe.learns:
        return on_root(comm, lambda: solve_spectral(Z, Y, replay(recipe, frame, Z, Y), settings))

    # A learned metric has seen the outputs, so each fold is judged under one learned without it.
    def cross_fit(fold: np.ndarray | None) -> Any:
        metric = replay(recipe, frame, Z, Y, fold)
        if fold is None:
            return metric
        return kernel_spectrum(settings.gram(embed(Z, metric)), Y, fold)[0]

    *spectra, metric = share_out(comm, cross_fit, [*folds, None])

    def finish() -> Solution:
        penalties = choose_penalties(spectra)[0]
        residuals = np.vstack([spectrum.residuals(penalties) for spectrum in spectra])
        # A few scales cannot overfit enough to mislead the choice of penalties.
        given = penalties if len(recipe.stages) > 1 else None
        solution = solve_spectral(Z, Y, np.asarray(metric), settings, given)
        return solution._replace(residuals=residuals)

    return on_root(comm, finish)


def _solve_many(
    Z: np.ndarray,
    Y: np.ndarray,
    recipe: Recipe,
    frame: Frame,
    fold: np.ndarray,
    n_features: int,
    seed: int,
    comm: MPI.Comm | None,
) -> Solution:
    settings, tuned = recipe.stages[-1]
    metric = on_root(comm, lambda: replay(recipe, frame, Z, Y, fold))
    features, fewer = solve_features(
        Z,
        Y,
        metric,
        settings,
        n_features=n_features,
        n_held=len(fold),
        seed=seed,
        comm=comm,
        rival=n_features // 2,
    )

    def exact(n_rows: int) -> Solution:
        return solve_cholesky(Z[-n_rows:], Y[-n_rows:], metric, settings, tuned.penalty, len(fold))

    def exact_if_better() -> Solution:
        error, limit = mean_norm(features.residuals), _cholesky_limit()
        if limit < _TRIAL_ROWS:
            return features
        # The kernel is costly, so it needs a sign that the features fall short: that half of them
        # do much worse, or that the kernel nearly matches them on a part of the data.
        if (
            mean_norm(fewer) < 1.08 * error
            and mean_norm(exact(_TRIAL_ROWS).residuals) > 1.02 * error
        ):
            return features
        best = exact(limit)
        return best if mean_norm(best.residuals) < 0.99 * error else features

    return on_root(comm, exact_if_better)


def _cholesky_limit() -> int:
    return min(_CHOLESKY_LIMIT, int(np.sqrt(max(available_bytes(), 0) / 16)))


def _without_unused_inputs(model: Expansion) -> Expansion:
    metric = np.asarray(model.metric)
    used = len(metric) if model.others else used_inputs(metric)
    return replace(model, centre=model.centre[:used], metric=metric[:used])


def _trimmed(tuned: Tuned, residuals: np.ndarray) -> Tuned:
    """Drop the trailing outputs that cost prediction time and add no accuracy."""
    misses = np.sum(residuals**2, axis=0)
    gains = np.sum((tuned.held_predictions + residuals) ** 2, axis=0) - misses
    lost = np.append(np.cumsum(gains[::-1])[::-1], 0)
    typical = len(residuals) * mean_norm(residuals) ** 2
    count = int(np.argmax(lost <= lost.min() + 0.002 * typical))
    return replace(
        tuned,
        model=tuned.model.leading_outputs(count),
        held_predictions=tuned.held_predictions[:, :count].copy(),
    )
