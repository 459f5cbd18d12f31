"""Inputs that their categories alone tell apart.

Nothing says what a label gives but its own samples. So leave-one-out tuning finds little to learn,
and would smooth away outputs that are known.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.tuning.folds import distinct_rows, group_means
from rrff_fenicsx.regression.tuning.tuned_model import Tuned

# Standardised labels lie at least 2 apart. A Gaussian of this inverse length is then below 1e-21.
_SHARPNESS = 5.0


def labels_identify(Z: np.ndarray, categorical: np.ndarray) -> bool:
    """Whether inputs that agree in the ``categorical`` columns agree in all."""
    return bool(categorical.any()) and len(distinct_rows(Z[:, categorical])[0]) == len(
        distinct_rows(Z)[0]
    )


def with_label_means(tuned: Tuned, Z: np.ndarray, Y: np.ndarray, categorical: np.ndarray) -> Tuned:
    """Add what the model misses of each label's mean output. New combinations stay as they were."""
    distinct, repeats = distinct_rows(Z)
    (_, d), width = Z.shape, Y.shape[1]
    smooth = tuned.model.placed(np.arange(tuned.model.weights.shape[1]), width, d)
    misses = group_means(Y, repeats) - smooth.predict(Z[distinct])
    metric = np.eye(d)[:, categorical] * (_SHARPNESS / Z[:, categorical].std(axis=0))
    table = Expansion(np.zeros(d), metric, KernelTerms(Z[distinct] @ metric, np.inf), misses)
    return replace(tuned, model=replace(smooth, others=[*smooth.others, table]))


def judged_by_repeats(tuned: Tuned, Z: np.ndarray, Y: np.ndarray, seed: int) -> Tuned:
    """With each sample predicted by the others of its label, if enough labels have several.

    That is the right test if every possible input is among the samples.
    """
    repeats = distinct_rows(Z)[1]
    counts = np.bincount(repeats)[repeats]
    held = np.random.default_rng(seed).permutation(np.flatnonzero(counts > 1))
    if len(held) < len(tuned.held):
        return tuned
    own_share = (Y - group_means(Y, repeats)[repeats])[held] / (counts[held, None] - 1)
    return replace(tuned, held=held, held_predictions=tuned.model.predict(Z[held]) - own_share)
