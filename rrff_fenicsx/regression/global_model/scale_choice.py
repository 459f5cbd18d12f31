"""Chooses the scales on which the inputs and the outputs are learned.

Short trials rank the candidates. Those that are close to the best are fitted in full, and
``ScaleCandidate.verdict`` decides between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.regression.global_model.scale_trials import Trial, Trials
from rrff_fenicsx.regression.global_model.sides import NodeSample
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.output_scale import LOG, PLAIN, Link

# A trial has fewer samples than a fit, one kernel and no local correction. So it can be wrong
# about two scales by this factor.
_CLOSE = 3.0
# A change of scale gives up linearity, so it has to gain this factor.
_COST_OF_CHANGE = 1.05
# Few samples cannot show that a logarithm helps, though it mostly does where values span decades.
# Its error from n samples is taken times exp(-_CREDIT_FOR_LOGARITHMS / n).
_CREDIT_FOR_LOGARITHMS = 4.0
# At so many samples a trial's error is as good an estimate as a fit's held-out error.
_TRIAL_WORTH = 15
# Beyond so many samples a third fit costs more than it is likely to gain.
_CHEAP_FIT = 100


class ScaleCandidate(NamedTuple):
    """A scale for the inputs, and a link for each block of the outputs.

    Attributes:
        trial_error: The geometric mean over the blocks.
        handicap: Multiplies its errors when it is compared with others.
    """

    warp: Warp
    links: list[Link]
    trial_error: float = 1.0
    handicap: float = 1.0

    def verdict(self, held_out_error: float, n_samples: int) -> float:
        """Of its full fit; the lowest wins. With few samples, two estimates are steadier."""
        weight = _TRIAL_WORTH / (_TRIAL_WORTH + n_samples)
        return self.handicap * self.trial_error**weight * held_out_error ** (1 - weight)


class InputScale(NamedTuple):
    """A warp, the coordinates that it gives, and whether it takes every possible logarithm."""

    warp: Warp
    Z: np.ndarray
    all_logarithms: bool = False


class _Tried(NamedTuple):
    """An input scale, and for each block the trials of some links, the best first."""

    inputs: InputScale
    blocks: list[list[Trial]]


class ScaleSearch:
    """Not collective.

    Args:
        trials: Runs them.
        blocks: Each block of outputs, at the columns that vary.
        links: What to try for each, beside its own scale.
    """

    def __init__(self, trials: Trials, blocks: list[NodeSample], links: list[list[Link]]) -> None:
        self._trials, self._blocks, self._links = trials, blocks, links
        self._credit = math.exp(-_CREDIT_FOR_LOGARITHMS / len(trials.rows))

    def finalists(
        self,
        scales: list[InputScale],
        logarithms: Warp,
        coordinates: Callable[[Warp], np.ndarray],
        n_samples: int,
    ) -> list[ScaleCandidate]:
        """The best candidate, and those of its rivals that are close.

        The rivals are the best with one change undone, and logarithms wherever they are possible.

        Args:
            scales: Of the inputs; first their own.
            logarithms: Of parameters, any of which may be used without the others.
            coordinates: Gives the coordinates for a part of ``logarithms``.
            n_samples: How many a full fit has.
        """
        tried = [self._with_every_link(scale) for scale in scales]
        if len(logarithms.channels):
            everything = InputScale(logarithms, coordinates(logarithms), all_logarithms=True)
            tried.append(self._with_every_link(everything))
            start = min(tried[0], tried[-1], key=self._cost)
            tried += self._with_some_logarithms(start, logarithms, coordinates)
        leader = min(tried, key=self._cost)
        best = self._candidate(leader)
        linked = any(link.kind != PLAIN for link in best.links)
        undone = self._candidate(leader if linked else tried[0], PLAIN)
        logged = next((own for own in tried if own.inputs.all_logarithms), tried[0])
        found = [best]
        for rival in (undone, self._candidate(logged, LOG)):
            is_new = not any(rival.warp is own.warp and rival.links == own.links for own in found)
            if is_new and _cost(rival) < _CLOSE * _cost(best):
                found.append(rival)
        return found[: 3 if n_samples <= _CHEAP_FIT else 2]

    def _with_every_link(self, inputs: InputScale) -> _Tried:
        def cost(trial: Trial) -> float:
            return trial.error * self._handicap(trial.link)

        blocks = [
            sorted((self._trials.run(inputs.Z, block, link) for link in [Link(), *links]), key=cost)
            for block, links in zip(self._blocks, self._links, strict=True)
        ]
        return _Tried(inputs, blocks)

    def _with_some_logarithms(
        self, start: _Tried, logarithms: Warp, coordinates: Callable[[Warp], np.ndarray]
    ) -> list[_Tried]:
        """Up to twice, change each parameter's scale if that helps while the kernel is held."""
        everything = frozenset(logarithms.channels.tolist())
        seen, found = {frozenset[int](), everything}, []
        for _ in range(2 if len(everything) > 1 else 0):
            subset, leaders = frozenset(start.inputs.warp.channels.tolist()), _leaders(start)
            error = _geometric_mean(trial.error for trial in leaders)
            subset ^= {
                channel
                for channel in everything
                if self._error_like(leaders, coordinates(logarithms.of(subset ^ {channel}))) < error
            }
            if subset in seen:
                break
            seen.add(subset)
            warp = logarithms.of(subset)
            found.append(self._with_every_link(InputScale(warp, coordinates(warp))))
            if self._cost(found[-1]) >= self._cost(start):
                break
            start = found[-1]
        return found

    def _error_like(self, trials: list[Trial], Z: np.ndarray) -> float:
        pairs = zip(self._blocks, trials, strict=True)
        return _geometric_mean(self._trials.run(Z, b, t.link, t.kernel).error for b, t in pairs)

    def _candidate(self, tried: _Tried, kind: str | None = None) -> ScaleCandidate:
        """With each block's best link of this kind, or else its best of all."""
        chosen = [next((t for t in own if t.link.kind == kind), own[0]) for own in tried.blocks]
        handicap = _geometric_mean(self._handicap(trial.link) for trial in chosen)
        if len(tried.inputs.warp.channels):
            handicap *= _COST_OF_CHANGE * (self._credit if tried.inputs.all_logarithms else 1)
        error = _geometric_mean(trial.error for trial in chosen)
        return ScaleCandidate(tried.inputs.warp, [trial.link for trial in chosen], error, handicap)

    def _handicap(self, link: Link) -> float:
        return {PLAIN: 1, LOG: _COST_OF_CHANGE * self._credit}.get(link.kind, _COST_OF_CHANGE)

    def _cost(self, tried: _Tried) -> float:
        return _cost(self._candidate(tried))


def _cost(candidate: ScaleCandidate) -> float:
    return candidate.trial_error * candidate.handicap


def _leaders(tried: _Tried) -> list[Trial]:
    return [trials[0] for trials in tried.blocks]


def _geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
