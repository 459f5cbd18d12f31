"""Fits reduced coordinates with everything chosen from the data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.parallel.memory import available_bytes
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.tuning.blending import Candidate, blend
from rrff_fenicsx.regression.tuning.folds import distinct_rows, group_means, split
from rrff_fenicsx.regression.tuning.fresh_modes import FreshModes
from rrff_fenicsx.regression.tuning.kernel_fits import (
    Kernel,
    Solution,
    solve_cholesky,
    solve_features,
    solve_spectral,
)
from rrff_fenicsx.regression.tuning.kernel_search import embed
from rrff_fenicsx.regression.tuning.leave_one_out import (
    choose_penalties,
    kernel_spectrum,
    mean_norm,
)
from rrff_fenicsx.regression.tuning.metric import Frame
from rrff_fenicsx.regression.tuning.metric_choice import Recipe, choose_recipe, replay, used_inputs

if TYPE_CHECKING:
    from mpi4py import MPI

SPECTRAL_LIMIT = 2500
_TRIAL_ROWS, _CHOLESKY_LIMIT = 3500, 12_000
HELD_ROWS = 1500
_BLENDING_LIMIT = 800


@dataclass
class Tuned:
    """A fitted model, with what it takes to judge it and to solve it again.

    Attributes:
        model: Predicts the leading output coordinates; the rest cannot be predicted.
        held: Rows for which ``held_predictions`` were made without their own output.
        held_predictions: ``(len(held), r)``.
        kernels: Those that were tuned here, the main one first.
        stage_errors: Validation error in the plain frame and after each round of learning the
            metric, relative to the outputs' spread.
    """

    model: Expansion
    held: np.ndarray
    held_predictions: np.ndarray
    kernels: list[Kernel] = field(default_factory=list)
    stage_errors: np.ndarray | None = None


def tune(
    Z: np.ndarray,
    Y: np.ndarray,
    *,
    parameters: bool,
    rounds: int,
    n_features: int,
    seed: int,
    groups: np.ndarray | None = None,
    emphasis: np.ndarray | None = None,
    fewest: int = 0,
    blends: bool = True,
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
        groups: Rows with the same number are held out together.
        emphasis: The size of each output's mode in a second norm, in which it may matter more.
        fewest: So many outputs are kept, even if they cannot be predicted.
        blends: Whether several kernels may be averaged.
        comm: Its ranks share the work out.
    """
    if not (Z.any() and Y.any()):
        return constant_fit(Z, Y)
    z_scale, y_scale = (np.linalg.norm(side) / np.sqrt(len(Z)) for side in (Z, Y))
    distinct, repeats = on_root(comm, lambda: distinct_rows(Z))
    shuffle, groups, folds = _arrange(distinct, groups, seed)
    order, M = distinct[shuffle], len(distinct)
    Z, Y = Z[order], group_means(Y, repeats)[shuffle]
    if not parameters:
        Z /= z_scale
    Y /= y_scale
    recipe, frame = choose_recipe(
        Z, Y, folds, parameters=parameters, rounds=rounds, groups=groups, comm=comm
    )
    if M <= SPECTRAL_LIMIT:
        fresh = on_root(comm, lambda: FreshModes(Y, folds, groups))
        blends = blends and parameters and M <= _BLENDING_LIMIT
        solution = _solve_few(Z, Y, recipe, frame, folds, fresh, blends, comm)
        count = max(fewest, useful_outputs(fresh.targets, solution.residuals, emphasis))
        if solution.spline:  # Its late modes belong to single samples, and serve their neighbours.
            count = Y.shape[1]
        predictions = fresh.in_common_modes((fresh.targets - solution.residuals)[:, :count])
    else:  # One sample among so many hardly shapes the modes.
        solution = _solve_many(Z, Y, recipe, frame, folds[0], groups, n_features, seed, comm)
        count = max(fewest, useful_outputs(Y[folds[0]], solution.residuals, emphasis))
        predictions = (Y[folds[0]] - solution.residuals)[:, :count]
    model = solution.model.leading_outputs(count).scaled(1 if parameters else z_scale, y_scale)
    model = _without_unused_inputs(model).steadied(Z * (1 if parameters else z_scale), Y * y_scale)
    size = 0 if model.terms.radial else len(model.terms)
    main = Kernel(np.asarray(model.metric), recipe.settings, solution.penalties, size)
    return Tuned(
        model,
        order[M - len(predictions) :],
        predictions * y_scale,
        list(solution.blended) or [main],
        np.array([tuned.error for _, tuned in recipe.stages]),
    )


def constant_fit(Z: np.ndarray, Y: np.ndarray) -> Tuned:
    """Predict the mean, which is all that constant inputs or outputs allow."""
    model = Expansion(np.zeros(0), np.zeros((0, 1)), KernelTerms(np.zeros((1, 1)), 1), Y[:1, :0])
    return Tuned(model, np.arange(len(Z)), Y[:, :0])


def _arrange(
    distinct: np.ndarray, groups: np.ndarray | None, seed: int
) -> tuple[np.ndarray, np.ndarray | None, list[np.ndarray]]:
    """A random order of the distinct rows, their groups in it, and folds of the rows so ordered.

    Many rows have one fold, which comes last.
    """
    M, rng = len(distinct), np.random.default_rng(seed)
    shuffle, n_held = rng.permutation(M), min(HELD_ROWS, M // 3)
    if groups is not None:
        groups = rng.permutation(groups.max() + 1)[groups[distinct][shuffle]]
        # Repeats belong to the group of their first sample, which may leave just one.
        groups = groups if 1 < len(np.unique(groups)) < M else None
    if M <= SPECTRAL_LIMIT:
        return shuffle, groups, split(np.arange(M), groups, 5 if M <= 200 else 3)
    if groups is not None:
        held = groups > min(np.sort(groups)[-n_held - 1], np.unique(groups)[-2])
        order, n_held = np.argsort(held, kind="stable"), int(held.sum())
        shuffle, groups = shuffle[order], groups[order]
    return shuffle, groups, [np.arange(M - n_held, M)]


def _solve_few(
    Z: np.ndarray,
    Y: np.ndarray,
    recipe: Recipe,
    frame: Frame,
    folds: list[np.ndarray],
    fresh: FreshModes,
    blends: bool,
    comm: MPI.Comm | None,
) -> Solution:
    """The residuals are in the modes of ``fresh``."""
    settings, groups = recipe.settings, fresh.groups

    # A learned metric has seen the outputs, so each fold is judged under one learned without it.
    validation = folds if recipe.learns or (blends and recipe.rivals) else []
    whole, *by_fold = share_out(comm, lambda f: replay(recipe, frame, Z, Y, f), [None, *validation])
    kernels = [
        Candidate(own, whole[i], [metrics[i] for metrics in by_fold])
        for i, own in enumerate([settings, *(rival for rival, _ in recipe.rivals)])
    ]
    spectra = share_out(
        comm,
        lambda job: kernel_spectrum(settings.gram(embed(Z, job[1])), Y, job[0], groups)[0],
        list(zip(folds, kernels[0].fold_metrics, strict=True)) if recipe.learns else [],
    )

    def finish() -> Solution:
        # A few scales cannot overfit enough to mislead the choice of penalties.
        given = choose_penalties(spectra)[0] if len(recipe.stages) > 1 else None
        solution = solve_spectral(Z, Y, whole[0], settings, given, groups)
        residuals = fresh.residuals(spectra or solution.spectrum, solution.penalties)
        return Solution(solution.model, solution.penalties, residuals)

    main = on_root(comm, finish)
    return blend(main, kernels, Z, Y, fresh, comm) if blends else main


def _solve_many(
    Z: np.ndarray,
    Y: np.ndarray,
    recipe: Recipe,
    frame: Frame,
    fold: np.ndarray,
    groups: np.ndarray | None,
    n_features: int,
    seed: int,
    comm: MPI.Comm | None,
) -> Solution:
    settings, tuned = recipe.stages[-1]
    metric = on_root(comm, lambda: replay(recipe, frame, Z, Y, fold)[0])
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
        groups=groups,
    )

    def exact(n_rows: int) -> Solution:
        rows = slice(-max(n_rows, len(fold) + 1), None)
        return solve_cholesky(Z[rows], Y[rows], metric, settings, tuned.penalty, len(fold), groups)

    def exact_if_better() -> Solution:
        error, limit = mean_norm(features.residuals), cholesky_limit()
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


def cholesky_limit() -> int:
    return min(_CHOLESKY_LIMIT, int(np.sqrt(max(available_bytes(), 0) / 16)))


def _without_unused_inputs(model: Expansion) -> Expansion:
    metric = np.asarray(model.metric)
    used = len(metric) if model.others else used_inputs(metric)
    return replace(model, centre=model.centre[:used], metric=metric[:used])


def useful_outputs(Y: np.ndarray, residuals: np.ndarray, emphasis: np.ndarray | None) -> int:
    """The outputs after so many cost prediction time, and add no accuracy in either norm."""
    counts = []
    for sizes in [np.ones(1)] if emphasis is None else [np.ones(1), emphasis]:
        missed, whole = (residuals * sizes) ** 2, (Y * sizes) ** 2
        kept = np.pad(np.cumsum(missed, axis=1), ((0, 0), (1, 0)))
        dropped = np.pad(np.cumsum(whole[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        # By the mean norm: in a mean square, one outlier would decide for all samples.
        errors = np.sqrt(kept + dropped).mean(axis=0)
        counts.append(int(np.argmax(errors <= 1.001 * errors.min())))
    return max(counts)
