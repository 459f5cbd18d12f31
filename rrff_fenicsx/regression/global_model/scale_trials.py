"""Short trials of scales.

A trial sees a few hundred samples at a few hundred nodes. Its result is the mean relative error of
its leave-one-out predictions, on the user's own scale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.regression.global_model.sides import NodeSample
from rrff_fenicsx.regression.reduction.output_scale import NORM, Link
from rrff_fenicsx.regression.trust.calibration import ReferenceNorm
from rrff_fenicsx.regression.tuning.kernel_search import (
    LADDERS,
    Ladders,
    Settings,
    descend,
    embed,
    rank_ladder,
    score,
)
from rrff_fenicsx.regression.tuning.leave_one_out import kernel_spectrum
from rrff_fenicsx.regression.tuning.metric import likeliest_scales, plain_frame
from rrff_fenicsx.regression.tuning.metric_choice import SCALED_PARAMETERS, search_outputs

# Smaller errors are the rounding of the POD, and tell no scale from another.
EXACT = 1e-7
_NU = 5


class TrialKernel(NamedTuple):
    metric: np.ndarray
    settings: Settings
    penalty: float


class Trial(NamedTuple):
    link: Link
    error: float
    kernel: TrialKernel


class Trials(NamedTuple):
    """Not collective.

    Attributes:
        rows: The samples to use, none of which repeats another.
        parameters: Whether each input coordinate gets a length of its own.
        groups: Samples with the same number are held out together.
        scale_free: Whether errors are relative to each output's norm, however small it is.
    """

    rows: np.ndarray
    parameters: bool
    groups: np.ndarray | None
    scale_free: bool

    def run(
        self, Z: np.ndarray, block: NodeSample, link: Link, kernel: TrialKernel | None = None
    ) -> Trial:
        """Predict one block of outputs from the coordinates Z. Without a kernel, one is tuned."""
        Z, values, roots = Z[self.rows], block.values[self.rows], np.sqrt(block.volumes)
        groups = None if self.groups is None else self.groups[self.rows]
        norms = np.linalg.norm(values * roots, axis=1)
        logarithms = np.log(norms) if link.kind == NORM else np.zeros(len(norms))
        targets = np.column_stack([logarithms, link.forward(values, norms) * roots])
        centred = targets - targets.mean(axis=0)
        kernel = kernel or self._tuned(Z, centred, groups)
        gram = kernel.settings.gram(embed(Z, kernel.metric))
        spectrum = kernel_spectrum(gram, centred, slice(None), groups)[0]
        predicted = targets - spectrum.residuals(kernel.penalty)
        misses = (link.values(predicted[:, 1:] / roots, predicted) - values) * roots
        sizes = ReferenceNorm.of(norms, self.scale_free)(norms)
        error = np.mean(np.linalg.norm(misses, axis=1) / np.where(sizes > 0, sizes, 1))
        return Trial(link, max(float(error), EXACT), kernel)

    def _tuned(self, Z: np.ndarray, targets: np.ndarray, groups: np.ndarray | None) -> TrialKernel:
        squares, vectors = np.linalg.eigh(targets @ targets.T)
        shares = np.maximum(squares[::-1], 0) / max(squares.mean(), 1e-300)
        Y = search_outputs((vectors[:, ::-1] * np.sqrt(shares))[:, : targets.shape[1]])
        d = Z.shape[1]
        ladders: Ladders
        if self.parameters and d <= SCALED_PARAMETERS:
            frame = plain_frame(Z, likeliest_scales(Z, Y, _NU, budget=20))
            start = Settings(d, sigma=math.sqrt(frame.variances.sum()), nu=_NU)
            ladders = {"linear": [0, 1e3]}
        else:
            frame, start = plain_frame(Z), Settings(d, nu=_NU)
            ladders = {"sigma": LADDERS["sigma"], "linear": [0, 30, 1e5]}
            ladders |= {} if self.parameters else {"rank": rank_ladder(d)[::-2][::-1]}
        views = [(frame, np.arange(len(Z)))]
        settings, best = descend(
            start, ladders, lambda s: score(s, Z, Y, views, groups=groups), None, 1
        )
        return TrialKernel(settings.metric(frame), settings, best.penalty)
