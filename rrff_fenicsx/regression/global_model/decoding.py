"""Reduces outputs to coordinates, in blocks of channels that are learned together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.global_model.encoding import PARAMETER_COLUMNS
from rrff_fenicsx.regression.global_model.sides import NodeSample, VectorSide, channels, weighted
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.reduction.output_scale import NORM, PLAIN, Link, has_near_zeros
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.tuning.kernel_fits import Kernel

# Channels that are less alike than this depend on the inputs in different ways.
_ALIKE = 0.8
_OTHER_UNITS = 10


@dataclass
class Decoder:
    """This rank's columns of the map from coordinates to an output on its learned scale.

    Attributes:
        mean: Of the training outputs, on that scale.
        deviation: Of the training outputs; zero where they all agree.
        error: The root mean square of held-out errors at unit difficulty.
        modes: ``(r, n)``.
        labels: The block of each column, or -1 where the outputs all agree.
    """

    mean: np.ndarray
    deviation: np.ndarray
    error: np.ndarray
    modes: np.ndarray
    labels: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not len(self.labels):
            self.labels = np.where(self.deviation > 0, 0.0, -1.0)

    def placed(self, columns: np.ndarray, width: int) -> Decoder:
        """The same map into these columns of wider vectors, whose others are zero."""
        tables = {name: np.zeros((*x.shape[:-1], width)) for name, x in vars(self).items()}
        tables["labels"][:] = -1
        for name, table in tables.items():
            table[..., columns] = getattr(self, name)
        return Decoder(**tables)

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        values = Y @ self.modes[: Y.shape[1]]
        values += self.mean
        return values


@dataclass
class Block:
    """Output channels that share modes, a scale and a kernel.

    Attributes:
        weights: Of each channel in the inner product of the modes; 0 for those of other blocks.
        coordinates: Which of all coordinates are its own, the largest first.
        predicted: How many of them the model predicts.
        kernels: What was tuned: nothing, one kernel, or a blend.
    """

    weights: np.ndarray
    coordinates: np.ndarray
    predicted: int
    kernels: list[Kernel]


class FittedBlock(NamedTuple):
    """A block's modes, training coordinates and model, before it is joined with the others."""

    weights: np.ndarray
    link: Link
    modes: np.ndarray
    Y: np.ndarray
    model: Any = None
    predicted: int = 0
    kernels: Sequence[Kernel] = ()

    def with_model(self, model: Any, kernels: Sequence[Kernel]) -> FittedBlock:
        count = model.weights.shape[1] if isinstance(model, Expansion) else len(self.modes)
        return self._replace(model=model, predicted=count, kernels=kernels)


class JoinedBlocks(NamedTuple):
    blocks: list[Block]
    links: list[Link]
    modes: np.ndarray
    Y: np.ndarray
    model: Any


def join(fitted: list[FittedBlock]) -> JoinedBlocks:
    """Number the coordinates so that all that are predicted come first."""
    owners = np.repeat(np.arange(len(fitted)), [len(block.modes) for block in fitted])
    late = np.concatenate([np.arange(len(block.modes)) >= block.predicted for block in fitted])
    order = np.argsort(late, kind="stable")
    blocks = [
        Block(block.weights, np.flatnonzero(owners[order] == i), block.predicted, [*block.kernels])
        for i, block in enumerate(fitted)
    ]
    links = [
        Link(f.link.kind, f.link.origin, f.link.span, int(min(block.coordinates, default=0)))
        for f, block in zip(fitted, blocks, strict=True)
    ]
    if len(fitted) == 1:
        return JoinedBlocks(blocks, links, fitted[0].modes, fitted[0].Y, fitted[0].model)
    width, n_inputs = int((~late).sum()), max(len(block.model.centre) for block in fitted)
    members: list[Expansion] = [
        member.placed(block.coordinates[: block.predicted], width, n_inputs)
        for f, block in zip(fitted, blocks, strict=True)
        for member in f.model.members()
    ]
    model = members[0]
    model.others = members[1:]
    model.lattice = max(block.model.lattice for block in fitted)
    modes, Y = np.vstack([b.modes for b in fitted]), np.hstack([b.Y for b in fitted])
    return JoinedBlocks(blocks, links, modes[order], Y[:, order], model)


def choose_blocks(
    side: VectorSide, found: list[NodeSample], variances: np.ndarray, cheap: bool
) -> np.ndarray:
    """The block of each channel. One kernel serves those that vary alike from sample to sample.

    Unless fits are ``cheap``, it also serves those of about the same size.
    """
    own, blocks = channels(side), np.zeros(len(found), int)
    if len(own) <= PARAMETER_COLUMNS and all(channel.is_number for channel in own):
        return np.maximum(np.cumsum(variances > 0) - 1, 0)
    leaders: list[tuple[float, np.ndarray]] = []
    for i in np.argsort(-variances, kind="stable")[: np.count_nonzero(variances)]:
        centred = (found[i].values - found[i].values.mean(axis=0)) * np.sqrt(found[i].volumes)
        gram = centred @ centred.T
        gram /= np.linalg.norm(gram) or 1
        fits = [
            np.vdot(gram, other) + (not cheap and size < _OTHER_UNITS**2 * variances[i])
            for size, other in leaders
        ]
        most = 4 if own[i].is_number else 9
        if not leaders or (max(fits) < _ALIKE and len(leaders) < most):
            blocks[i] = len(leaders)
            leaders.append((variances[i], gram))
        else:
            blocks[i] = np.argmax(fits)
    return blocks


class ScaledOutputs:
    """Snapshots on their blocks' scales. Making them is collective; reading them is not.

    Attributes:
        norms: Those of each block that is learned as norm times shape, by its index.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        side: VectorSide,
        labels: np.ndarray,
        links: list[Link],
        weights: list[np.ndarray],
    ) -> None:
        self._snapshots, self._labels, self._links = snapshots, labels, links
        self.norms = {
            i: block_norms(snapshots, side, labels == i, weights[i])
            for i, link in enumerate(links)
            if link.kind == NORM
        }

    def __len__(self) -> int:
        return len(self._snapshots)

    def __getitem__(self, rows: Any, /) -> np.ndarray:
        values = self._snapshots[rows]
        if any(link.kind != PLAIN for link in self._links):
            values = np.array(values, dtype=float)
        for i, link in enumerate(self._links):
            if link.kind != PLAIN:
                norms, columns = self.norms[i][rows] if i in self.norms else None, self._labels == i
                values[:, columns] = link.forward(values[:, columns], norms)
        return values


def block_norms(
    snapshots: Snapshots, side: VectorSide, mask: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Collective."""
    inner, norms = weighted(side, weights, len(mask)), np.empty(len(snapshots))
    for rows in inner.blocks(len(snapshots)):
        with shared_errors(side.comm):
            values = snapshots[rows] * mask
        norms[rows] = inner.norms(values)
    return norms


def admits(
    link: Link, snapshots: Snapshots, side: VectorSide, mask: np.ndarray, weights: np.ndarray
) -> bool:
    """Whether all samples can be put on the link's scale in these columns. Collective."""
    if link.kind == NORM:
        return not has_near_zeros(block_norms(snapshots, side, mask, weights))
    with shared_errors(side.comm):
        blocks = side.inner.blocks(len(snapshots)) if link.pointwise else []
        here = all(link.admits(snapshots[rows][:, mask]) for rows in blocks)
    return here if side.comm is None else all(side.comm.allgather(here))
