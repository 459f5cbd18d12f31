"""The samples that were predicted without their outputs: they teach and judge the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.global_model.fit import GlobalFit
from rrff_fenicsx.regression.global_model.sides import VectorSide
from rrff_fenicsx.regression.local.correction import Correction
from rrff_fenicsx.regression.local.training import (
    FEWEST_SAMPLES,
    Examples,
    example_counts,
    learn_correction,
)
from rrff_fenicsx.regression.pipeline.model import inner_products, profile
from rrff_fenicsx.regression.reduction.output_scale import Restorer
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.trust.calibration import (
    Calibration,
    ReferenceNorm,
    Scores,
    Tally,
    best_powers,
)
from rrff_fenicsx.regression.trust.spread import Spread

# With so few unseen samples a bound's coverage would vary widely between fits. A second correction
# that leaves out as many others doubles them.
_WORTH_A_SECOND_CORRECTION = range(30, 160)
# The tuning's choices hide as much error as so many samples have: for fields, and for parameters.
_CHOSEN_SAMPLES = {False: 1.5, True: 4.0}


class HeldOut:
    """Measures errors, learns the local correction, and calibrates. Collective.

    Attributes:
        rows: The samples that are used, at most ``limit``.
    """

    def __init__(
        self,
        U: Snapshots,
        V: Snapshots,
        fit: GlobalFit,
        sides: tuple[VectorSide, VectorSide],
        groups: np.ndarray | None,
        limit: int,
    ) -> None:
        self._U, self._V, self._fit, (self._inputs, self._outputs) = U, V, fit, sides
        self._comm, self._inner = self._outputs.comm, self._outputs.inner
        order = np.arange(min(limit, len(fit.main.held)))
        self._count, self._unseen = example_counts(len(order), self._inner.size)
        if groups is not None:  # So that the correction's unseen samples are of other groups.
            order[: self._count] = np.argsort(groups[fit.main.held[: self._count]], kind="stable")
        self.rows, self._coordinates = fit.main.held[order], fit.held_predictions[order]
        self._restorer = Restorer(fit.scale, fit.decoder.labels)
        self._norms = inner_products(self._outputs)
        self._tallies = {norm: Tally(*np.empty((3, len(order)))) for norm in self._norms}
        self._corrected: np.ndarray | None = None
        self._optimism = np.ones(len(order))
        self._measure(0, len(order))

    def mean_error(self) -> float:
        return float(self._tallies["L2"].errors.mean())

    def correct(self, rounds: int, seed: int) -> list[Correction]:
        """Learn the local correction, and make the errors those of the corrected model."""
        count, unseen = self._count, self._unseen
        if count < FEWEST_SAMPLES or not self._outputs.clouds:
            return []
        corrections, predictions = self._learn(np.arange(count), unseen, rounds, seed)
        if not corrections:
            return []
        before = {norm: tally.errors.copy() for norm, tally in self._tallies.items()}
        self._corrected, errors = predictions, self._tallies["L2"].errors
        self._measure(0, count, predictions)
        self._optimism[unseen:count] = max(1, errors[:unseen].mean() / errors[unseen:count].mean())
        if count == len(self.rows) and unseen in _WORTH_A_SECOND_CORRECTION:
            _, second = self._learn(np.roll(np.arange(count), -unseen), unseen, rounds, seed)
            self._measure(unseen, unseen, second)
            unseen *= 2
        for norm, tally in self._tallies.items():
            tally.errors[unseen:] = _imputed(before[norm], tally.errors[:unseen])
        return corrections

    def calibrate(
        self, spread: Spread, spreads: np.ndarray, exponents: tuple[float, ...], unfitted: float
    ) -> Calibration:
        """Also sets the decoder's pointwise error.

        ``spreads`` are those of the rows, left out. ``unfitted`` is the share of their error that
        is left when they are not.
        """
        for tally in self._tallies.values():
            tally.errors[:] *= self._selection_bias()
        references = {
            norm: ReferenceNorm.of(tally.true_sizes, self._fit.scale.linked)
            for norm, tally in self._tallies.items()
        }
        sizes = references["L2"](self._tallies["L2"].sizes)
        exponent, size_power = best_powers(self._tallies["L2"].errors, spreads, sizes, exponents)
        difficulty = spreads**exponent * sizes**size_power
        count = len(self.rows if self._corrected is None else self._corrected)
        squares = np.zeros_like(self._fit.decoder.mean)
        for block in self._inner.blocks(count, 1 << 21):
            P, V = self._pair(block, None if self._corrected is None else self._corrected[block])
            squares += (self._optimism[block] / difficulty[block]) ** 2 @ (P - V) ** 2
        self._fit.decoder.error = np.sqrt(squares / count)
        scores = {
            norm: Scores.of(tally, difficulty, references[norm])
            for norm, tally in self._tallies.items()
        }
        # The spread vanishes at a training input, but what the model did not fit there stays.
        floor = float(np.quantile(spreads, 0.25) * unfitted ** (1 / exponent))
        return Calibration(
            replace(spread, floor=floor), exponent, size_power, scores["L2"], scores.get("H1")
        )

    def _selection_bias(self) -> float:
        """Scales, kernel families and penalties were chosen on these samples, and suit them."""
        if not self._fit.main.kernels:
            return 1.0
        return 1 + _CHOSEN_SAMPLES[self._fit.inputs.parameters] / max(len(self.rows), 10)

    def _learn(
        self, which: np.ndarray, unseen: int, rounds: int, seed: int
    ) -> tuple[list[Correction], np.ndarray]:
        """The corrections, and the corrected predictions on the learned scale."""
        with shared_errors(self._comm):
            inputs, outputs = self._U[self.rows[which]], self._fit.scaled[self.rows[which]]
        decoder = self._fit.decoder
        examples = Examples(inputs, decoder(self._coordinates[which]), outputs, unseen)
        clouds = self._inputs.clouds, self._outputs.clouds
        noisy = self._fit.smoothing > 1
        learned = [
            learn_correction(
                i, *clouds, examples, profile(decoder), noisy, rounds, seed, self._comm
            )
            for i in range(len(clouds[1]))
        ]
        return [correction for correction in learned if correction], examples.predictions

    def _pair(self, block: slice, scaled: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Predictions and outputs on the user's scale. ``scaled`` replaces the global model's."""
        Y = self._coordinates[block]
        with shared_errors(self._comm):
            P = self._restorer(self._fit.decoder(Y) if scaled is None else scaled, Y)
            return P, self._V[self.rows[block]]

    def _measure(self, first: int, count: int, scaled: np.ndarray | None = None) -> None:
        for part in self._inner.blocks(count, 1 << 21):
            block = slice(first + part.start, first + part.stop)
            P, V = self._pair(block, None if scaled is None else scaled[part])
            for norm, inner in self._norms.items():
                self._tallies[norm].enter(block, P, V, inner)


def _imputed(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Corrected errors for the other samples, from the first, which the correction never saw.

    Measured errors would not do: they are too small and too alike on the samples that trained it.
    """
    floor = max(1e-9 * before.mean(), 1e-300)
    x, y = np.log(np.maximum(before, floor)), np.log(np.maximum(after, floor))
    known = x[: len(y)] - x[: len(y)].mean()
    slope = np.clip(known @ y / max(known @ known, 1e-300), 0, 1)
    # The last factor allows for a mean and a slope that were themselves estimated.
    scatter = (y - y.mean() - slope * known) * np.sqrt((len(y) + 2) / (len(y) - 2))
    trend = y.mean() + slope * (x[len(y) :] - x[: len(y)].mean())
    return np.exp(trend + np.resize(scatter, len(trend)))
