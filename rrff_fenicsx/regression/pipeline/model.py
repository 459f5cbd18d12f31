"""A fitted map between distributed vectors: reduce, regress, expand, correct."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import sum_over_ranks
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.local.correction import Correction, CorrectionState
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.pod import InnerProduct
from rrff_fenicsx.regression.trust.calibration import Calibration
from rrff_fenicsx.regression.trust.novelty import Novelty
from rrff_fenicsx.regression.tuning.kernel_search import Settings
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT

if TYPE_CHECKING:
    from mpi4py import MPI


class Side(Protocol):
    """The vectors of the inputs or of the outputs. Parameters have no clouds."""

    @property
    def comm(self) -> MPI.Comm: ...

    @property
    def inner(self) -> InnerProduct: ...

    @property
    def clouds(self) -> list[Cloud]: ...


def channel_columns(side: Side) -> list[slice]:
    """Where each parameter, or each component of each field, lies in this rank's vector."""
    if not side.clouds:
        return [slice(i, i + 1) for i in range(side.inner.size)]
    return [
        slice(cloud.start + i, cloud.columns.stop, cloud.components)
        for cloud in side.clouds
        for i in range(cloud.components)
    ]


@dataclass
class Encoder:
    """This rank's columns of the map from an input to its coordinates.

    Attributes:
        mean: Subtracted first.
        duals: ``(d, n)``; their products with the centred input are the coordinates.
        weights: The diagonal weights of its squared norm.
    """

    mean: np.ndarray
    duals: np.ndarray
    weights: np.ndarray

    def __call__(self, U: np.ndarray, comm: MPI.Comm | None) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the squared norms. Collective."""
        centred = U - self.mean
        sums = np.empty((len(U), len(self.duals) + 1))
        sums[:, :-1] = centred @ self.duals.T
        sums[:, -1] = np.square(centred, out=centred) @ self.weights
        sum_over_ranks(comm, sums)
        return sums[:, :-1], sums[:, -1]


@dataclass
class Decoder:
    """This rank's columns of the map from coordinates to an output.

    Attributes:
        mean: Of the training outputs.
        deviation: Of the training outputs; zero where they all agree.
        error: The root mean square of held-out errors at unit difficulty.
        modes: ``(r, n)``.
    """

    mean: np.ndarray
    deviation: np.ndarray
    error: np.ndarray
    modes: np.ndarray

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        values = Y @ self.modes[: Y.shape[1]]
        values += self.mean
        return values


@dataclass
class Core:
    """The part of a fitted model that is the same on all ranks.

    Attributes:
        warp: Changes the inputs' scale before anything else sees them.
        model: From input to leading output coordinates. Any object with ``predict`` serves, but
            only an ``Expansion`` can be saved and differentiated.
        inputs: The training coordinates, kept for adding samples.
        outputs: Likewise.
        field_weights: Each output field's weight in the inner product of the modes.
        settings: The tuned kernel, if any.
        penalties: The tuned penalties, if any.
        corrections: One for each field that it helps.
        calibration: Gives error bounds.
        novelty: Tells inputs far from the data.
        choices: What was chosen, for people to read.
    """

    warp: Warp
    model: Any
    inputs: np.ndarray
    outputs: np.ndarray
    field_weights: np.ndarray
    settings: Settings | None
    penalties: np.ndarray | None
    corrections: list[CorrectionState]
    calibration: Calibration
    novelty: Novelty
    choices: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        held_out = {"held_out_error": self.calibration.held_out_error}
        return {"samples": len(self.inputs)} | self.choices | held_out


class Pipeline:
    """Maps this rank's columns of inputs, one a row, to those of outputs. Collective."""

    def __init__(
        self,
        encoder: Encoder,
        core: Core,
        decoder: Decoder,
        sides: tuple[Side, Side],
        corrections: list[Correction] | None = None,
    ) -> None:
        self.encoder, self.core, self.decoder, self.sides = encoder, core, decoder, sides
        inputs, outputs = sides
        self._comm = outputs.comm
        self._input_comm, self._columns = inputs.inner.comm, channel_columns(inputs)
        profile = np.array([decoder.mean, decoder.deviation])
        self.corrections = corrections or [
            Correction(state, inputs.clouds, outputs.clouds, profile, self._comm)
            for state in core.corrections
        ]

    def encode(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.encoder(self.core.warp(U, self._columns), self._input_comm)

    def predict(self, U: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The outputs of inputs U, whose coordinates are Z."""
        P = self.decoder(self.core.model.predict(Z))
        for correction in self.corrections:
            correction.apply(self.core.warp(U, self._columns), P)
        return P

    def jvp(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        model, z, p, warped = self._linearised_at(u)
        du = du * self.core.warp.slopes(u, self._columns)
        dy = model.jvp(z[0], sum_over_ranks(self._input_comm, self.encoder.duals @ du))
        dp = dy @ self.decoder.modes[: len(dy)]
        for correction in self.corrections:
            correction.jvp(warped, p, du[None], dp[None])
        return dp

    def vjp(self, u: np.ndarray, covector: np.ndarray) -> np.ndarray:
        model, z, p, warped = self._linearised_at(u)
        gu, gp = np.zeros_like(u), covector.copy()
        for correction in self.corrections:
            correction.vjp(warped, p, gu[None], gp[None])
        gy = sum_over_ranks(self._comm, self.decoder.modes[: model.weights.shape[1]] @ gp)
        gz = model.gradients(z, gy[None])[0, 0]
        return (gu + gz @ self.encoder.duals[: len(gz)]) * self.core.warp.slopes(u, self._columns)

    def least_known(self, Z: np.ndarray, count: int) -> list[int]:
        """Rows of Z that are worth solving next, given all samples so far. Not collective."""
        spread = self.core.calibration.spread
        points = spread.embed(self.core.inputs[-SPECTRAL_LIMIT:])
        return replace(spread, points=points).least_known(Z, count)

    def expansion(self, purpose: str) -> Expansion:
        if not isinstance(self.core.model, Expansion):
            raise InputError(f"{purpose} needs an AutoRRFF, RRFF or KernelRidge as the regressor.")
        return self.core.model

    def _linearised_at(self, u: np.ndarray) -> tuple[Expansion, np.ndarray, np.ndarray, np.ndarray]:
        model, z = self.expansion("Differentiating"), self.encode(u[None])[0]
        return model, z, self.decoder(model.predict(z)), self.core.warp(u[None], self._columns)
