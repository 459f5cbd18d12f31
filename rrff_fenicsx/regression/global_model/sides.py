"""What a fit knows of the input or output vectors: their inner product, and their channels."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from rrff_fenicsx.parallel.collective import shared_errors, sum_over_ranks
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import InnerProduct, Snapshots

if TYPE_CHECKING:
    from mpi4py import MPI

_SKETCH_NODES = 400


class VectorSide(Protocol):
    """The vectors of the inputs or of the outputs.

    Parameters alone have no clouds. Among fields, a number is a cloud of one node in no dimension.
    An output side may also have ``h1``, a second inner product. An input side may have
    ``category_columns``: for each category, where this rank's vector has one column a label, and
    how many labels there are.
    """

    @property
    def comm(self) -> MPI.Comm | None: ...

    @property
    def inner(self) -> InnerProduct: ...

    @property
    def clouds(self) -> list[Cloud]: ...


@dataclass
class NumberColumns:
    """A side of separate numbers, which every rank holds."""

    inner: InnerProduct
    comm: MPI.Comm | None = None
    clouds: list[Cloud] = field(default_factory=list)


class Plain(NumberColumns):
    """A side that is one quantity, with no nodes."""


class Channel(NamedTuple):
    """A parameter, or one component of a field.

    Attributes:
        columns: Where it lies in this rank's vector.
        cloud: Its field's nodes, if it has any.
        part: The index of its field, or its own.
        is_number: Whether it has just one value.
    """

    columns: slice
    cloud: Cloud | None
    part: int
    is_number: bool

    def integral(self, vector: np.ndarray) -> float:
        """This rank's share."""
        values = vector[self.columns]
        return float(values.sum() if self.cloud is None else values @ self.cloud.volumes)


class NodeSample(NamedTuple):
    """Some samples of one channel at some nodes, and the volume that each node stands for."""

    values: np.ndarray
    volumes: np.ndarray


def are_numbers(side: VectorSide) -> bool:
    return not side.clouds and not isinstance(side, Plain)


def channels(side: VectorSide) -> list[Channel]:
    if isinstance(side, Plain):
        return [Channel(slice(None), None, 0, False)]
    if not side.clouds:
        return [Channel(slice(i, i + 1), None, i, True) for i in range(side.inner.size)]
    return [
        Channel(slice(c.start + i, c.columns.stop, c.components), c, part, not c.points.shape[1])
        for part, c in enumerate(side.clouds)
        for i in range(c.components)
    ]


def category_columns(side: VectorSide) -> list[tuple[slice, int]]:
    return getattr(side, "category_columns", [])


def label_combinations(side: VectorSide) -> int:
    return math.prod(count for _, count in category_columns(side))


def channel_columns(side: VectorSide) -> list[slice]:
    return [channel.columns for channel in channels(side)]


def by_column(side: VectorSide, values: np.ndarray, width: int) -> np.ndarray:
    """A vector of this length with one of ``values`` for each channel, or for each field."""
    vector, own = np.empty(width), channels(side)
    for i, channel in enumerate(own):
        vector[channel.columns] = values[i if len(values) == len(own) else channel.part]
    return vector


def integrals(side: VectorSide, vector: np.ndarray) -> np.ndarray:
    """Over each channel. Collective."""
    return sum_over_ranks(side.inner.comm, np.array([c.integral(vector) for c in channels(side)]))


def weighted(side: VectorSide, weights: np.ndarray, width: int) -> InnerProduct:
    """The side's inner product with a weight on each channel."""
    inner = side.inner
    if (weights == 1).all():
        return inner
    scale = by_column(side, weights, width)
    return replace(inner, weigh=lambda rows: inner.weigh(rows) * scale)


def node_samples(snapshots: Snapshots, side: VectorSide, rows: np.ndarray) -> list[NodeSample]:
    """On rank 0, one for each channel, at nodes that no partition changes. Collective."""
    comm, own = side.inner.comm, channels(side)
    with shared_errors(side.comm):
        first = snapshots[rows[:1]][0]
    counts = np.array([len(first[channel.columns]) for channel in own])
    totals, picks, places = sum_over_ranks(comm, counts.copy()), [], []
    for channel, count, total in zip(own, counts, totals, strict=True):
        cloud = channel.cloud
        ids, volumes = (cloud.ids, cloud.volumes) if cloud else (np.arange(count), np.ones(count))
        # The golden ratio spreads the nodes evenly, and falls into step with no grid.
        chosen = np.flatnonzero(ids * 0.6180339887498949 % 1 < _SKETCH_NODES / total)
        picks.append(np.arange(len(first))[channel.columns][chosen])
        places.append([ids[chosen], volumes[chosen] * max(1, total / _SKETCH_NODES)])
    with shared_errors(side.comm):
        columns = np.concatenate(picks)
        values = [snapshots[rows[b]][:, columns] for b in side.inner.blocks(len(rows), 1 << 21)]
    table = np.vstack([np.hstack(places), *values])
    mine = np.split(table, np.cumsum([len(pick) for pick in picks])[:-1], axis=1)
    found = []
    for parts in zip(*([mine] if comm is None else comm.gather(mine) or []), strict=True):
        table = np.hstack(parts)
        table = table[:, np.argsort(table[0], kind="stable")]
        found.append(NodeSample(table[2:], table[1]))
    return found
