"""The fitted local correction of one output field, with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import sum_over_ranks
from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.local.features import Neighbourhoods
from rrff_fenicsx.regression.local.network import Network

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass
class CorrectionState:
    """The part that is the same on all ranks.

    Attributes:
        output_field: Which field is corrected.
        input_channels: Rows of (input field, component) that are read.
        output_channels: The components that are corrected.
        levels: The mean and the standard deviation ``(channels, 2)``, inputs first.
        box: The corners of the field's bounding box.
        networks: One a round.
        passes: How often a network's changes are averaged over the neighbours.
    """

    output_field: int
    input_channels: np.ndarray
    output_channels: np.ndarray
    levels: np.ndarray
    box: np.ndarray
    networks: list[Network] = field(default_factory=list)
    passes: int = 0


class Correction:
    """Adds each round's network to the prediction. All calls are collective.

    Vectors hold all fields, one sample a row, and are changed in place.

    Args:
        state: What was learned.
        inputs: The input fields.
        outputs: The output fields.
        profile: The outputs' mean and standard deviation, as two vectors. Values whose deviation
            is zero are never changed.
        comm: The ranks that share the nodes.
    """

    def __init__(
        self,
        state: CorrectionState,
        inputs: list[Cloud],
        outputs: list[Cloud],
        profile: np.ndarray,
        comm: MPI.Comm | None,
    ) -> None:
        self.state, self.target = state, outputs[state.output_field]
        self._sources = [(inputs[i], component) for i, component in state.input_channels]
        self._neighbourhoods = Neighbourhoods(
            self.target,
            [cloud for cloud, _ in self._sources],
            len(state.output_channels),
            state.box,
            comm,
        )
        self._means, self._scales = state.levels.T[:, :, None, None]
        self._predicted = slice(len(self._sources), None)
        mean, deviation = self.target.channels(profile)[state.output_channels].transpose(2, 0, 1)
        self._free = (deviation > 0)[..., None]
        offset, scale = self._means[self._predicted, 0], self._scales[self._predicted, 0]
        position = (self.target.points - state.box[0]) / (state.box[1] - state.box[0]).max()
        self._static = np.vstack(
            [
                position.T,
                np.log(self._neighbourhoods.radii),
                (mean - offset) / scale,
                deviation / scale,
            ]
        )
        nodes = sum_over_ranks(comm, np.array([len(position)]))[0]
        self._nodes_per_rank = int(nodes) // (1 if comm is None else comm.size)

    def batches(self, n_samples: int) -> list[slice]:
        return blocks(n_samples, self._nodes_per_rank, 1 << 14)

    def apply(self, U: np.ndarray, P: np.ndarray, networks: list[Network] | None = None) -> None:
        for batch in self.batches(len(P)):
            features = None
            for network in self.state.networks if networks is None else networks:
                features = self.features(U[batch], P[batch], features)
                self.add(P[batch], network(features))

    def features(self, U: np.ndarray, P: np.ndarray, old: np.ndarray | None = None) -> np.ndarray:
        """``(F, nodes * B)``, node by node. ``old`` features of the same inputs are overwritten."""
        channels = zip(self._channels(U, P), self._means, self._scales, strict=True)
        count = self._neighbourhoods.count
        shape = count + len(self._static), self._static.shape[1], len(P)
        features = np.empty(shape) if old is None else old.reshape(shape)
        standard = [(c - mean) / scale for c, mean, scale in channels]
        self._neighbourhoods(standard, features[:count], inputs_known=old is not None)
        if old is None:
            features[count:] = self._static[..., None]
        return features.reshape(len(features), -1)

    def standardised(self, P: np.ndarray) -> np.ndarray:
        """Changes of the prediction as the networks give them, ``(c, nodes * B)``."""
        changes = self.target.channels(P)[self.state.output_channels] * self._free
        return (changes / self._scales[self._predicted]).reshape(len(changes), -1)

    def add(self, P: np.ndarray, changes: np.ndarray) -> None:
        changes = self._averaged(changes.reshape(*self._free.shape[:2], len(P))) * self._free
        self.target.channels(P)[self.state.output_channels] += (
            changes * self._scales[self._predicted]
        )

    def jvp(self, u: np.ndarray, p: np.ndarray, du: np.ndarray, dp: np.ndarray) -> None:
        """Turn ``dp``, the change of the uncorrected ``p``, into that of the corrected one."""
        count = self._neighbourhoods.count
        for network, features in self._trajectory(u, p):
            channels = [c / s for c, s in zip(self._channels(du, dp), self._scales, strict=True)]
            change = np.zeros_like(features)
            self._neighbourhoods(channels, change[:count, :, None], features[:count, :, None])
            self.add(dp, network.jvp(features, change))

    def vjp(self, u: np.ndarray, p: np.ndarray, gu: np.ndarray, gp: np.ndarray) -> None:
        """Pull ``gp`` back to the uncorrected ``p``, and add the input's part to ``gu``."""
        count = self._neighbourhoods.count
        for network, features in self._trajectory(u, p)[::-1]:
            covectors = self.standardised(gp) * self._scales[self._predicted, 0] ** 2
            covectors = self._averaged(covectors[..., None], adjoint=True)[..., 0]
            pulled = self._neighbourhoods.adjoint(
                network.vjp(features, covectors)[:count, :, None], features[:count, :, None]
            )
            for view, part, scale in zip(self._channels(gu, gp), pulled, self._scales, strict=True):
                view += part / scale

    def _averaged(self, changes: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        average = self._neighbourhoods.stencil.average
        assert average is not None
        for _ in range(self.state.passes):
            changes = np.array([average.adjoint(c) if adjoint else average @ c for c in changes])
        return changes

    def _trajectory(self, u: np.ndarray, p: np.ndarray) -> list[tuple[Network, np.ndarray]]:
        p, steps = p.copy(), []
        for network in self.state.networks:
            steps.append((network, self.features(u, p)))
            self.add(p, network(steps[-1][1]))
        return steps

    def _channels(self, U: np.ndarray, P: np.ndarray) -> list[np.ndarray]:
        predicted = [(self.target, component) for component in self.state.output_channels]
        return [cloud.channels(U)[component] for cloud, component in self._sources] + [
            cloud.channels(P)[component] for cloud, component in predicted
        ]
