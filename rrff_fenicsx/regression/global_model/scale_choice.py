"""Decides by short trials on which scales the inputs and the outputs are learned.

A trial sees a few hundred samples at a few hundred nodes, and is judged by the mean relative error
of its leave-one-out predictions on the user's own scale.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.regression.global_model.sides import Sketch
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.output_scale import LOG, LOGIT, NORM, Link, has_near_zeros
from rrff_fenicsx.regression.trust.calibration import Yardstick
from rrff_fenicsx.regression.tuning.folds import twins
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

FEWEST_SAMPLES = 8
# A change of scale must leave at most this share of the error.
_WORTH_KEEPING = 0.85
# On fields a logarithm also helps the local correction. On parameters it magnifies the rare wild
# prediction in a corner of their range, which a trial is unlikely to meet.
_WORTH_A_LOGARITHM = {False: 0.95, True: 0.5}
_CLOSE_CALL, _EXACT = 0.3, 1e-7


class Choice(NamedTuple):
    """The inputs' scale, and for each block the links that beat the plain one, the best first."""

    warp: Warp
    links: list[list[Link]]


class _Kernel(NamedTuple):
    metric: np.ndarray
    settings: Settings
    penalty: float


class _Trial(NamedTuple):
    error: float
    kernel: _Kernel


def possible_links(block: Sketch, bounds: tuple[float, float], cheap: bool) -> list[Link]:
    """Those that fit the values, and would change them enough to matter."""
    values, (low, high), links = block.values, bounds, []
    if not values.size:
        return []
    least_ratio = 2 if cheap else 10
    norms = np.sqrt(values**2 @ block.volumes)
    from_rest = has_near_zeros(norms)
    if values.shape[1] > 1 and not from_rest and norms.min() < norms.max() / least_ratio:
        links.append(Link(NORM))
    for origin, span in dict.fromkeys([(0.0, 1.0), (0.0, -1.0), (low, 1.0), (high, -1.0)]):
        if math.isfinite(origin) and (link := Link(LOG, origin, span)).admits(values):
            ranges = np.ptp(link.forward(values), axis=0)
            if not from_rest and np.median(ranges) > math.log(least_ratio):
                links.append(link)
    if math.isfinite(high - low):
        # A margin lets values reach the bounds. A wider one flattens what lies close to them.
        margins = (high - low) * np.array([1e-2, 1e-4, 1e-8])
        logits = [Link(LOGIT, low - margin, high - low + 2 * margin) for margin in margins]
        links += [link for link in logits if link.admits(values)]
    return links


class ScaleSearch:
    """Not collective.

    Args:
        blocks: Each block of outputs, at the columns that vary.
        links: What to try for each.
        Z: The coordinates of the inputs on their own scale.
        parameters: Whether each coordinate gets a length of its own.
        groups: Rows with the same number are held out together.
        searched: So many leading rows are searched on. The others settle close calls.
    """

    def __init__(
        self,
        blocks: list[Sketch],
        links: list[list[Link]],
        Z: np.ndarray,
        parameters: bool,
        groups: np.ndarray | None,
        searched: int,
    ) -> None:
        self._all_rows = twins(Z)[0]
        self._rows = self._all_rows[self._all_rows < searched]
        self._blocks, self._groups = blocks, groups
        self._links, self._Z, self._parameters = links, Z, parameters

    def choose(
        self,
        warps: list[tuple[Warp, np.ndarray]],
        logarithms: Warp,
        coordinates: Callable[[Warp], np.ndarray],
        jointly: bool = False,
    ) -> Choice:
        """Outputs first, then inputs, and outputs again if the inputs' scale changed.

        Args:
            warps: Scales for the inputs, each with the coordinates that it gives.
            logarithms: Of parameters, any of which may be used without the others.
            coordinates: Gives the coordinates for a part of ``logarithms``.
            jointly: Whether each of ``warps`` gets links of its own. An input that resembles the
                output gains from a logarithm only if the output takes one too.
        """
        if len(self._rows) < FEWEST_SAMPLES or not self._Z.any():
            return Choice(Warp(), [[] for _ in self._blocks])
        ranked = self._rank_links(self._Z)
        links = [ranking[0][0] for ranking in ranked]

        def tried(Z: np.ndarray, like: list[_Trial] | None = None) -> list[_Trial]:
            kernels = [trial.kernel for trial in like] if like else [None] * len(links)
            jobs = zip(self._blocks, links, kernels, strict=True)
            return [self._trial(Z, *job) for job in jobs]

        plain = [ranking[0][1] for ranking in ranked]
        subsets, everything = {frozenset[int](): plain}, frozenset(logarithms.channels.tolist())
        for _ in range(2):
            # With the kernel held fixed, one solve tells whether a parameter's change helps.
            start = min(subsets, key=lambda subset: _overall(subsets[subset]))
            changes = {
                channel
                for channel in everything
                if _overall(tried(coordinates(logarithms.of(start ^ {channel})), subsets[start]))
                < _overall(subsets[start])
            }
            for subset in [start ^ changes, everything] if changes else []:
                if subset not in subsets:
                    subsets[subset] = tried(coordinates(logarithms.of(subset)))
            if _overall(subsets[start]) == min(map(_overall, subsets.values())):
                break
        results = [(_WORTH_KEEPING * _overall(plain), Warp(), self._Z)]
        for subset, trials in subsets.items():
            if subset:
                warp = logarithms.of(subset)
                results.append((_overall(trials), warp, coordinates(warp)))
        for warp, Z in warps:
            trials = [ranking[0][1] for ranking in self._rank_links(Z)] if jointly else tried(Z)
            results.append((_overall(trials), warp, Z))
        _, warp, Z = min(results, key=lambda result: result[0])
        if len(warp.channels) and any(self._links):
            ranked = self._rank_links(Z)
        pairs = zip(self._blocks, ranked, strict=True)
        return Choice(warp, [self._confirmed(Z, block, ranking) for block, ranking in pairs])

    def _confirmed(
        self, Z: np.ndarray, block: Sketch, ranking: list[tuple[Link, _Trial]]
    ) -> list[Link]:
        """A link can help few samples, and yet spoil the smoothness that many would profit from."""
        *better, (_, plain) = ranking
        more = len(self._all_rows) > 1.3 * len(self._rows)
        if better and more and better[0][1].error > _CLOSE_CALL * plain.error:
            linked, unlinked = (
                min(
                    self._trial(Z, block, link, None, self._all_rows, nu).error
                    for nu in (5, np.inf)
                )
                for link in (better[0][0], Link())
            )
            if unlinked < linked:
                return []
        return [link for link, _ in better]

    def _rank_links(self, Z: np.ndarray) -> list[list[tuple[Link, _Trial]]]:
        """For each block, the links that are worth keeping, the best first, and the plain one."""
        ranked = []
        for block, links in zip(self._blocks, self._links, strict=True):
            plain = self._trial(Z, block, Link())
            trials = [(link, self._trial(Z, block, link)) for link in links]
            better = [pair for pair in trials if self._charged(pair) < plain.error]
            ranked.append([*sorted(better, key=self._charged), (Link(), plain)])
        return ranked

    def _charged(self, pair: tuple[Link, _Trial]) -> float:
        link, trial = pair
        worth = _WORTH_A_LOGARITHM[self._parameters] if link.kind == LOG else _WORTH_KEEPING
        return trial.error / worth

    def _trial(
        self,
        Z: np.ndarray,
        block: Sketch,
        link: Link,
        kernel: _Kernel | None = None,
        rows: np.ndarray | None = None,
        nu: float = 5,
    ) -> _Trial:
        rows = self._rows if rows is None else rows
        Z, block, roots = Z[rows], Sketch(block.values[rows], block.volumes), np.sqrt(block.volumes)
        groups = None if self._groups is None else self._groups[rows]
        norms = np.linalg.norm(block.values * roots, axis=1)
        logarithms = np.log(norms) if link.kind == NORM else np.zeros(len(norms))
        targets = np.column_stack([logarithms, link.forward(block.values, norms) * roots])
        centred = targets - targets.mean(axis=0)
        kernel = kernel or self._tuned(Z, centred, groups, nu)
        gram = kernel.settings.gram(embed(Z, kernel.metric))
        spectrum = kernel_spectrum(gram, centred, slice(None), groups)[0]
        predicted = targets - spectrum.residuals(kernel.penalty)
        misses = (link.values(predicted[:, 1:] / roots, predicted) - block.values) * roots
        sizes = Yardstick.of(norms, scale_free=any(self._links))(norms)
        error = np.mean(np.linalg.norm(misses, axis=1) / np.where(sizes > 0, sizes, 1))
        return _Trial(max(float(error), _EXACT), kernel)

    def _tuned(
        self, Z: np.ndarray, targets: np.ndarray, groups: np.ndarray | None, nu: float
    ) -> _Kernel:
        squares, vectors = np.linalg.eigh(targets @ targets.T)
        shares = np.maximum(squares[::-1], 0) / max(squares.mean(), 1e-300)
        Y = search_outputs((vectors[:, ::-1] * np.sqrt(shares))[:, : targets.shape[1]])
        d = Z.shape[1]
        ladders: Ladders
        if self._parameters and d <= SCALED_PARAMETERS:
            frame = plain_frame(Z, likeliest_scales(Z, Y, nu, budget=20))
            start = Settings(d, sigma=math.sqrt(frame.variances.sum()), nu=nu)
            ladders = {"linear": [0, 1e3]}
        else:
            frame, start = plain_frame(Z), Settings(d, nu=nu)
            ladders = {"sigma": LADDERS["sigma"], "linear": [0, 30, 1e5]}
            ladders |= {} if self._parameters else {"rank": rank_ladder(d)[::-2][::-1]}
        views = [(frame, np.arange(len(Z)))]
        settings, best = descend(
            start, ladders, lambda s: score(s, Z, Y, views, groups=groups), None, 1
        )
        return _Kernel(settings.metric(frame), settings, best.penalty)


def _overall(trials: list[_Trial]) -> float:
    return float(np.exp(np.mean(np.log([trial.error for trial in trials]))))
