"""The samples that were predicted without their outputs: they teach and judge the model."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.regression.local.correction import Correction
from rrff_fenicsx.regression.local.training import (
    FEWEST_SAMPLES,
    Examples,
    example_counts,
    learn_correction,
)
from rrff_fenicsx.regression.pipeline.model import Decoder, Side
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.trust.calibration import Calibration, best_exponent, safe_ratio
from rrff_fenicsx.regression.trust.spread import Spread

# With so few unseen samples a bound's coverage would vary widely between fits. A second correction
# that leaves out as many others doubles them.
_WORTH_A_TWIN = range(30, 160)


class HeldOut:
    """Measures L2 errors, learns the local correction, and calibrates. Collective."""

    def __init__(
        self,
        U: Snapshots,
        V: Snapshots,
        rows: np.ndarray,
        coordinates: np.ndarray,
        decoder: Decoder,
        sides: tuple[Side, Side],
    ) -> None:
        self._U, self._V, self._rows, self._coordinates = U, V, rows, coordinates[: len(rows)]
        self._decoder, (self._inputs, self._outputs) = decoder, sides
        self._comm, self._inner = self._outputs.comm, self._outputs.inner
        self._corrected: Examples | None = None
        self.errors, self._true_norms, self._norms = np.empty((3, len(rows)))
        self._optimism = np.ones(len(rows))
        for block in self._inner.blocks(len(rows), 1 << 21):
            self._measure(block, *self._pair(block))

    def correct(self, seed: int) -> list[Correction]:
        """Learn the local correction, and make the errors those of the corrected model."""
        count, unseen = example_counts(len(self._rows), self._inner.size)
        if count < FEWEST_SAMPLES:
            return []
        corrections, examples = self._learn(np.arange(count), unseen, seed)
        if not corrections:
            return []
        self._corrected, before = examples, self.errors.copy()
        self._measure(slice(count), examples.predictions, examples.outputs)
        optimism = self.errors[:unseen].mean() / self.errors[unseen:count].mean()
        self._optimism[unseen:count] = max(1, optimism)
        if count == len(self._rows) and unseen in _WORTH_A_TWIN:
            _, twin = self._learn(np.roll(np.arange(count), -unseen), unseen, seed)
            self._measure(
                slice(unseen, 2 * unseen), twin.predictions[:unseen], twin.outputs[:unseen]
            )
            unseen *= 2
        self.errors[unseen:] = _imputed(before, self.errors[:unseen])
        return corrections

    def _learn(
        self, which: np.ndarray, unseen: int, seed: int
    ) -> tuple[list[Correction], Examples]:
        with shared_errors(self._comm):
            inputs = self._U[self._rows[which]]
        predictions, outputs = self._pair(which)
        examples = Examples(inputs, predictions, outputs, unseen)
        clouds = self._inputs.clouds, self._outputs.clouds
        profile = np.array([self._decoder.mean, self._decoder.deviation])
        learned = [
            learn_correction(i, *clouds, examples, profile, seed, self._comm)
            for i in range(len(clouds[1]))
        ]
        return [correction for correction in learned if correction], examples

    def calibrate(self, spread: Spread, exponents: tuple[float, ...]) -> Calibration:
        """Also sets the decoder's pointwise error. The spread's points begin with these samples."""
        spreads = on_root(self._comm, spread.left_out)[: len(self._rows)]
        exponent = best_exponent(self.errors, spreads, exponents)
        difficulty = spreads**exponent
        count = len(self._corrected.outputs) if self._corrected else len(self._rows)
        squares = np.zeros_like(self._decoder.mean)
        for block in self._inner.blocks(count, 1 << 21):
            P, V = (
                [x[block] for x in self._corrected[1:3]] if self._corrected else self._pair(block)
            )
            squares += (self._optimism[block] / difficulty[block]) ** 2 @ (P - V) ** 2
        self._decoder.error = np.sqrt(squares / count)
        relative = safe_ratio(self.errors, self._true_norms)
        defined = np.isfinite(relative)
        scores = np.where(
            defined, np.where(defined, relative, 0) * self._norms / difficulty, np.inf
        )
        mean = float(relative[defined].mean()) if defined.any() else np.inf
        return Calibration(spread, exponent, np.sort(scores), mean)

    def _pair(self, block: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with shared_errors(self._comm):
            return self._decoder(self._coordinates[block]), self._V[self._rows[block]]

    def _measure(self, block: slice, P: np.ndarray, V: np.ndarray) -> None:
        self.errors[block] = self._inner.norms(P - V)
        self._true_norms[block], self._norms[block] = self._inner.norms(V), self._inner.norms(P)


def _imputed(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Corrected errors for the other samples, from the first, which the correction never saw.

    Measured errors would not do: they are too small and too alike on the samples that trained it.
    """
    floor = max(1e-6 * before.mean(), 1e-300)
    x, y = np.log(np.maximum(before, floor)), np.log(np.maximum(after, floor))
    known = x[: len(y)] - x[: len(y)].mean()
    slope = np.clip(known @ y / max(known @ known, 1e-300), 0, 1)
    # The last factor allows for a mean and a slope that were themselves estimated.
    scatter = (y - y.mean() - slope * known) * np.sqrt((len(y) + 2) / (len(y) - 2))
    trend = y.mean() + slope * (x[len(y) :] - x[: len(y)].mean())
    return np.exp(trend + np.resize(scatter, len(trend)))
