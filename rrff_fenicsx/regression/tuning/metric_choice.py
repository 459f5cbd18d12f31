"""Chooses how to build the metric and the kernel, from the training data alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, share_out
from rrff_fenicsx.parallel.progress import step
from rrff_fenicsx.regression.tuning.kernel_fits import solve_cholesky
from rrff_fenicsx.regression.tuning.kernel_search import (
    LADDERS,
    Score,
    Settings,
    descend,
    rank_ladder,
    score,
)
from rrff_fenicsx.regression.tuning.metric import (
    Frame,
    gradient_frame,
    likeliest_scales,
    plain_frame,
)

if TYPE_CHECKING:
    from mpi4py import MPI

SCALED_PARAMETERS = 32
_SEARCH_OUTPUTS = 48
_LEARNING_ROWS = 5000
_SCALED_NUS = [3, 5, 7, math.inf]
_WHITENING = [-0.5, -0.375, -0.25, -0.125, 0, 0.125, 0.25, 0.5]
_GRADIENT_POWERS = [0.125, 0.25, 0.375, 0.5]


@dataclass
class Recipe:
    """Steps that can be replayed on any subset of the rows.

    Attributes:
        stages: Settings and score, first in the plain frame, then after each round of learning
            the metric from the last stage's gradients.
        scales_nu: If set, the plain frame has the likeliest scales for the kernel of this ``nu``.
        scales: The likeliest scales for that kernel, or else for ``nu`` = 5, if they were sought.
        judged_frame: The last stage's frame as it was learned without the last fold.
        judged_row: That fold's first row.
        rivals: The settings and metrics of the kernels that were tried for parameters.
    """

    stages: list[tuple[Settings, Score]] = field(default_factory=list)
    scales_nu: float | None = None
    scales: np.ndarray | None = None
    judged_frame: Frame | None = None
    judged_row: int = -1
    rivals: list[tuple[Settings, np.ndarray]] = field(default_factory=list)

    @property
    def settings(self) -> Settings:
        return self.stages[-1][0]

    @property
    def learns(self) -> bool:
        """Whether the metric depends on the outputs, which makes leave-one-out optimistic."""
        return len(self.stages) > 1 or self.scales_nu is not None


def choose_recipe(
    Z: np.ndarray,
    Y: np.ndarray,
    folds: list[np.ndarray],
    *,
    parameters: bool,
    rounds: int,
    groups: np.ndarray | None,
    comm: MPI.Comm | None,
) -> tuple[Recipe, Frame]:
    """Tune on shuffled rows. A learned metric is judged on a fold that it has not seen. Collective.

    Returns:
        The recipe, and its plain frame.
    """
    M, d = Z.shape
    sample, together = np.arange(M)[-_search_size(M) :], None
    if groups is not None:  # The last rows may all be of one group.
        sample = np.linspace(0, M - 1, len(sample)).astype(int)
        together = groups[sample]
    Zs, Ys, everyone = Z[sample], search_outputs(Y[sample]), np.arange(len(sample))

    def search(
        start: Settings, views: list[tuple[Frame, np.ndarray]], sweeps: int, **more: list
    ) -> tuple[Settings, Score]:
        ladders = LADDERS | more
        return descend(start, ladders, lambda s: score(s, Zs, Ys, views, M, together), comm, sweeps)

    frame = on_root(comm, lambda: plain_frame(Z))
    shape: dict[str, list] = {} if parameters else {"power": _WHITENING, "rank": rank_ladder(d)}
    recipe = Recipe([search(Settings(d), [(frame, everyone)], 3, **shape)])
    if parameters and 1 < d <= SCALED_PARAMETERS and M >= 8:
        recipe, frame = _with_likeliest_scales(recipe, frame, Zs, Ys, together, comm)

    # One fold says little about few samples.
    validation = folds if M <= 200 else folds[-1:]
    scored = [np.flatnonzero(np.isin(sample, fold)) for fold in validation]
    frames, base = [frame] * len(validation), recipe.stages[0][0].metric(frame)
    views = list(zip(frames, scored, strict=True))
    error = on_root(comm, lambda: score(recipe.settings, Zs, Ys, views, M, together).error)
    for _ in range(rounds if base.shape[1] > 1 and M >= 20 else 0):
        step("learning the frequency law")
        frames = share_out(
            comm,
            lambda job: _learn(Z, Y, rows_without(M, job[0]), job[1], base, *recipe.stages[-1]),
            list(zip(validation, frames, strict=True)),
        )
        start = recipe.settings if len(recipe.stages) > 1 else replace(recipe.settings, power=0.25)
        ranks = sorted({*rank_ladder(base.shape[1]), start.rank})
        views = list(zip(frames, scored, strict=True))
        stage = search(start, views, 2, power=_GRADIENT_POWERS, rank=ranks)
        gain = 1 - stage[1].error / error if error > 1e-9 else 0
        if gain < (0.05 if parameters else 0.005):
            break
        recipe.stages.append(stage)
        recipe.judged_frame, recipe.judged_row = frames[-1], validation[-1][0]
        error = stage[1].error
        if gain < 0.02:
            break
    return recipe, frame


def replay(
    recipe: Recipe, frame: Frame, Z: np.ndarray, Y: np.ndarray, fold: np.ndarray | None = None
) -> list[np.ndarray]:
    """The metrics of the recipe and of its rivals, learned without the rows of ``fold``."""
    rows, change = rows_without(len(Z), fold), np.ones(Z.shape[1])
    if recipe.scales is not None and fold is not None:
        sample = rows[: _search_size(len(Z))]
        scales = likeliest_scales(Z[sample], search_outputs(Y[sample]), recipe.scales_nu or 5)
        change = scales / recipe.scales
        frame = frame if recipe.scales_nu is None else plain_frame(Z, scales)
    # The first rival has the same length for all inputs. The others' change as these scales do.
    rivals = [change[:, None] * m if i else m for i, (_, m) in enumerate(recipe.rivals)]
    is_judged = fold is not None and fold[0] == recipe.judged_row
    if is_judged and recipe.judged_frame is not None and recipe.scales_nu is None:
        return [recipe.settings.metric(recipe.judged_frame), *rivals]
    if recipe.scales_nu is not None and len(recipe.stages) == 1:
        return [rivals[1 + _SCALED_NUS.index(recipe.scales_nu)], *rivals]
    base = recipe.stages[0][0].metric(frame)
    for stage in recipe.stages[:-1]:
        frame = _learn(Z, Y, rows, frame, base, *stage)
    return [recipe.settings.metric(frame), *rivals]


def rows_without(M: int, fold: np.ndarray | None) -> np.ndarray:
    return np.setdiff1d(np.arange(M), [] if fold is None else fold)[:_LEARNING_ROWS]


def _learn(
    Z: np.ndarray,
    Y: np.ndarray,
    rows: np.ndarray,
    frame: Frame,
    base: np.ndarray,
    settings: Settings,
    tuned: Score,
) -> Frame:
    metric = settings.metric(frame)[: used_inputs(base)]
    model = solve_cholesky(Z[rows], Y[rows], metric, settings, tuned.penalty).model
    return gradient_frame(model, Z[rows], base[: len(metric)])


def used_inputs(metric: np.ndarray) -> int:
    return int(np.flatnonzero(metric.any(axis=1))[-1]) + 1


def _with_likeliest_scales(
    recipe: Recipe,
    frame: Frame,
    Z: np.ndarray,
    Y: np.ndarray,
    groups: np.ndarray | None,
    comm: MPI.Comm | None,
) -> tuple[Recipe, Frame]:
    everyone = np.arange(len(Z))

    def candidate(nu: float) -> tuple[Recipe, Frame]:
        scaled = plain_frame(Z, likeliest_scales(Z, Y, nu))
        length = math.sqrt(scaled.variances.sum())
        # Likelihood sets the length more steadily than leave-one-out does on few samples.
        settings = Settings(Z.shape[1], sigma=length, nu=nu)
        stage = settings, score(settings, Z, Y, [(scaled, everyone)], groups=groups)
        return Recipe([stage], nu), scaled

    candidates = [(recipe, frame), *share_out(comm, candidate, _SCALED_NUS)]
    best, frame = min(candidates, key=lambda pair: pair[0].stages[0][1].error)
    best.rivals = [(rival.settings, rival.settings.metric(own)) for rival, own in candidates]
    best.scales = np.diag(candidates[1 + _SCALED_NUS.index(best.scales_nu or 5)][1].axes)
    return best, frame


def _search_size(M: int) -> int:
    return min(M, 400 if M <= 1500 else 600)


def search_outputs(Y: np.ndarray) -> np.ndarray:
    """The leading outputs, and sums over bands of the rest, which miss by as much in total."""
    if Y.shape[1] <= _SEARCH_OUTPUTS:
        return Y
    half = _SEARCH_OUTPUTS // 2
    bands = np.geomspace(half, Y.shape[1], half, endpoint=False).astype(int)
    return np.add.reduceat(Y, np.union1d(np.arange(half), bands), axis=1)
