"""A fitted map between distributed vectors: reduce, regress, expand, correct."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root, sum_over_ranks
from rrff_fenicsx.regression.arrays.measures import error_ratios
from rrff_fenicsx.regression.global_model.decoding import Block, Decoder
from rrff_fenicsx.regression.global_model.encoding import Encoder
from rrff_fenicsx.regression.global_model.sides import VectorSide, channel_columns, weighted
from rrff_fenicsx.regression.local.correction import Correction, CorrectionState
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.output_scale import OutputScale, Restorer
from rrff_fenicsx.regression.reduction.pod import InnerProduct, column_statistics, decompose
from rrff_fenicsx.regression.trust.calibration import Calibration, ReferenceNorm
from rrff_fenicsx.regression.trust.novelty import Novelty, nearer_to_failures
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT

CALIBRATION_SAMPLES = 1000


@dataclass
class Core:
    """The part of a fitted model that is the same on all ranks.

    Attributes:
        warp: Changes the inputs' scale before anything else sees them.
        model: From input to leading output coordinates. Any object with ``predict`` serves, but
            only an ``Expansion`` can be saved and differentiated.
        scale: On which the outputs are learned.
        blocks: The output channels that were learned together.
        inputs: The training coordinates, kept for adding samples.
        outputs: Likewise.
        groups: The group of each, or nothing if none were given.
        failures: The coordinates of inputs whose solves failed.
        corrections: One for each field that it helps.
        calibration: Gives error bounds.
        novelty: Tells inputs far from the data.
        smoothed: Whether noise was taken out of the modes, which are then not orthonormal.
        tuned_samples: How many samples there were at the last tuning.
        choices: What was chosen, for people to read.
        pinned: Whether the values that never vary are Dirichlet values, which new outputs get too.
    """

    warp: Warp
    model: Any
    scale: OutputScale
    blocks: list[Block]
    inputs: np.ndarray
    outputs: np.ndarray
    groups: np.ndarray
    failures: np.ndarray
    corrections: list[CorrectionState]
    calibration: Calibration
    novelty: Novelty
    smoothed: bool
    tuned_samples: int
    choices: dict[str, Any]
    pinned: bool = False

    def summary(self) -> dict[str, Any]:
        held_out = {"held_out_error": self.calibration.l2.mean_error}
        return {"samples": len(self.inputs)} | self.choices | held_out


class ErrorEstimate(NamedTuple):
    """For each prediction, a bound on its relative error, and its pointwise deviation."""

    bounds: np.ndarray
    std: np.ndarray


class _Point(NamedTuple):
    """An input, warped; its coordinates; and its output's, with their expansion."""

    warped: np.ndarray
    z: np.ndarray
    y: np.ndarray
    expanded: np.ndarray


class Pipeline:
    """Maps this rank's columns of inputs, one a row, to those of outputs. Collective."""

    def __init__(
        self,
        encoder: Encoder,
        core: Core,
        decoder: Decoder,
        sides: tuple[VectorSide, VectorSide],
        corrections: list[Correction] | None = None,
    ) -> None:
        self.encoder, self.core, self.decoder, self.sides = encoder, core, decoder, sides
        inputs, self._outputs = sides
        self._comm = self._outputs.comm
        self._input_comm, self._columns = inputs.inner.comm, channel_columns(inputs)
        self.restorer = Restorer(core.scale, decoder.labels)
        clouds = inputs.clouds, self._outputs.clouds
        self.corrections = corrections or [
            Correction(state, *clouds, profile(decoder), self._comm) for state in core.corrections
        ]

    def changed(self, core: Core, decoder: Decoder) -> Pipeline:
        """With the same encoder and local correction."""
        return Pipeline(self.encoder, core, decoder, self.sides, self.corrections)

    def encode(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.encoder(self.core.warp(U, self._columns), self._input_comm)

    def predict(self, U: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The outputs of inputs U, whose coordinates are Z."""
        return self.expand(U, self.core.model.predict(Z))

    def decode(self, Y: np.ndarray) -> np.ndarray:
        """The outputs with these coordinates, on the user's scale. Not collective."""
        return self.restorer(self.decoder(Y), Y)

    def expand(self, U: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """As ``decode``, but corrected with the help of the inputs U."""
        T = self.decoder(Y)
        if self.corrections:
            self._correct(self.core.warp(U, self._columns), T)
        return self.restorer(T, Y)

    def novel(self, Z: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Which inputs are far from the training data. Not collective."""
        return self.core.novelty(Z, energies) > 1

    def near_failures(self, Z: np.ndarray) -> np.ndarray:
        """Which inputs are nearer to a failed solve than to any other. Not collective."""
        return nearer_to_failures(Z, self.core.failures, self.core.inputs)

    def errors(self, P: np.ndarray, true: np.ndarray, norm: str = "L2") -> np.ndarray:
        """Relative to the true outputs' norms, or to a typical one where those are negligible."""
        inner, calibration = self._inner(norm), self.core.calibration
        scores = calibration.h1 if norm == "H1" else calibration.l2
        reference = scores.reference if scores else ReferenceNorm()
        return error_ratios(inner.norms(P - true), reference(inner.norms(true)))

    def uncertainty(
        self, Z: np.ndarray, P: np.ndarray, confidence: float, norm: str = "L2"
    ) -> ErrorEstimate:
        """Of the predictions P for the coordinates Z."""
        inner, calibration = self._inner(norm), self.core.calibration
        l2 = self._outputs.inner.norms(P)
        difficulty = on_root(self._comm, lambda: calibration.difficulty(Z, l2))
        sizes = l2 if norm == "L2" else inner.norms(P)
        bounds = calibration.scores(norm).bounds(difficulty, sizes, confidence)
        return ErrorEstimate(bounds, np.outer(difficulty, self.decoder.error))

    def jvp(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        model, at = self.expansion("Differentiating"), self._point(u)
        du = du * self.core.warp.slopes(u, self._columns)
        dy = model.jvp(at.z[0], sum_over_ranks(self._input_comm, self.encoder.duals @ du))
        dt = dy @ self.decoder.modes[: len(dy)]
        for correction in self.corrections:
            correction.jvp(at.warped, at.expanded, du[None], dt[None])
        if self.core.scale.linear:
            return dt
        t = self._correct(at.warped, at.expanded)
        return self.restorer.jvp(t, at.y, dt[None], dy[None])[0]

    def vjp(self, u: np.ndarray, covector: np.ndarray) -> np.ndarray:
        model, at = self.expansion("Differentiating"), self._point(u)
        gu, gt, gy = np.zeros_like(u), covector[None].copy(), np.zeros_like(at.y)
        if not self.core.scale.linear:
            gt, gy = self.restorer.vjp(self._correct(at.warped, at.expanded.copy()), at.y, gt)
        for correction in self.corrections:
            correction.vjp(at.warped, at.expanded, gu[None], gt)
        gy += gt @ self.decoder.modes[: gy.shape[1]].T
        gz = model.gradients(at.z, sum_over_ranks(self._outputs.inner.comm, gy))[0, 0]
        return (gu + gz @ self.encoder.duals[: len(gz)]) * self.core.warp.slopes(u, self._columns)

    def basis(self, rank: int) -> np.ndarray:
        """Up to ``rank`` leading modes of the outputs, on the user's scale."""
        core, width = self.core, len(self.decoder.mean)
        if len(core.blocks) == 1 and not (core.scale.linked or core.smoothed):
            return self.decoder.modes[:rank]
        Y = core.outputs[-max(4 * rank, 400) :]
        V = self.decode(Y)
        inner = weighted(self._outputs, np.sum([b.weights for b in core.blocks], axis=0), width)
        return decompose(V, column_statistics(V)[0], inner, rank)[0]

    def least_known(self, Z: np.ndarray, count: int) -> list[int]:
        """Rows of Z that are worth solving next, given all samples so far. Not collective."""
        spread = self.core.calibration.spread
        points = spread.embed(self.core.inputs[-SPECTRAL_LIMIT:])
        return replace(spread, points=points).least_known(Z, count)

    def expansion(self, purpose: str) -> Expansion:
        if not isinstance(self.core.model, Expansion):
            raise InputError(f"{purpose} needs an AutoRRFF, RRFF or KernelRidge as the regressor.")
        return self.core.model

    def _correct(self, warped: np.ndarray, T: np.ndarray) -> np.ndarray:
        for correction in self.corrections:
            correction.apply(warped, T)
        return T

    def _point(self, u: np.ndarray) -> _Point:
        z = self.encode(u[None])[0]
        y = self.core.model.predict(z)
        return _Point(self.core.warp(u[None], self._columns), z, y, self.decoder(y))

    def _inner(self, norm: str) -> InnerProduct:
        if norm == "L2":
            return self._outputs.inner
        if norm != "H1":
            raise InputError(f"norm must be 'L2' or 'H1', not {norm!r}.")
        if norm not in (known := inner_products(self._outputs)):
            raise InputError("These outputs have no H1 norm. Use the L2 norm.")
        return known[norm]


def inner_products(outputs: VectorSide) -> dict[str, InnerProduct]:
    h1 = getattr(outputs, "h1", None)
    return {"L2": outputs.inner} | ({} if h1 is None else {"H1": h1})


def profile(decoder: Decoder) -> np.ndarray:
    """What the local correction knows of the training outputs as a whole."""
    return np.array([decoder.mean, decoder.deviation])
