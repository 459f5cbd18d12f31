"""What a fitted model remembers of its training inputs. Only this module looks inside a model.

A model keeps no inputs, but it keeps their coordinates ``Z = (warp(U) - mean) @ duals.T``. Each
coordinate belongs to one number or one field, so ranges and modes follow from inverting that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg

from rrff_fenicsx.fem.model.sides import has_history
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.regression.global_model.sides import channel_columns
from rrff_fenicsx.regression.pipeline.fit import REMEMBERED_MODES


class Column(NamedTuple):
    """The range of one number, or the labels of one category."""

    low: float
    high: float
    labels: Sequence[str] = ()


class Modes(NamedTuple):
    """The leading modes of a field, a history or a shape.

    Attributes:
        ranges: Of each mode's amplitude in training, in standard deviations.
        combine: From amplitudes to the mean input plus that much of each mode.
    """

    ranges: list[Column]
    combine: Callable[[Sequence[float]], Any]


def output_times(surrogate: Any) -> list[float] | None:
    """``None`` also for a model whose only histories are inputs."""
    return surrogate.times.tolist() if has_history(surrogate._fitted().outputs) else None


class TrainingPart:
    """The part of the input with this index. With ``varying_mesh``, the last is the shape."""

    def __init__(self, surrogate: Any, index: int) -> None:
        model = surrogate._fitted()
        self._side, self._part = model.inputs, model.inputs.parts[index]
        self._layout, self._own = as_parts(self._side.layout).parts[index], self._side.slices[index]
        # In files of older versions, an output may have dropped an input that it hardly uses.
        pipeline = max((head.pipeline for head in model.heads), key=lambda p: len(self._kept(p)))
        kept = self._kept(pipeline)
        self._encoder, self._warp = pipeline.encoder, pipeline.core.warp
        self._duals = pipeline.encoder.duals[kept, self._own]
        self._amplitudes = pipeline.core.inputs.T[kept]

    def columns(self) -> list[Column] | None:
        """One for each entry of a row of numbers. ``None`` for any other kind of part."""
        if not hasattr(self._part, "categories"):
            return None
        changes = np.zeros((2, self._duals.shape[1]))
        for k, column in zip(*np.nonzero(self._duals), strict=True):
            changes[:, column] = np.quantile(self._amplitudes[k] / self._duals[k, column], [0, 1])
        (lows, highs), columns, at = map(self._from_mean, changes), [], 0
        for labels in self._part.categories:
            columns.append(Column(float(lows[at]), float(highs[at]), labels))
            at += len(labels) or 1
        return columns

    def modes(self) -> Modes:
        amplitudes = self._amplitudes[:REMEMBERED_MODES]
        vectors = np.zeros((len(amplitudes), self._duals.shape[1]))
        for k, amplitude in enumerate(amplitudes):
            vectors[k] = amplitude.std() * self._mode(self._duals[k])
        return Modes(
            [Column(float(a.min() / a.std()), float(a.max() / a.std())) for a in amplitudes],
            lambda amounts: self._layout.function(self._from_mean(np.asarray(amounts) @ vectors)),
        )

    def shape_modes(self) -> Modes:
        """They combine to positions of the nodes of the model's mesh."""
        ranges, displacement = self.modes()
        reference = self._side.layout.reference
        return Modes(ranges, lambda amounts: reference.positions(displacement(amounts)))

    def _kept(self, pipeline: Any) -> np.ndarray:
        """The coordinates that belong to this part."""
        duals = pipeline.encoder.duals[: pipeline.core.inputs.shape[1]]
        return np.flatnonzero(duals[:, self._own].any(axis=1))

    def _mode(self, dual: np.ndarray) -> np.ndarray:
        """A dual is its mode times the mass matrix, and times a weight for each component."""
        volumes = np.concatenate([c.volumes.repeat(c.components) for c in self._part.clouds])
        weigh = self._part.inner.weigh
        mass = LinearOperator((len(dual), len(dual)), lambda x: weigh(x.reshape(1, -1))[0])
        weighted, _ = cg(mass, dual, rtol=1e-10, M=diags_array(1 / volumes))
        mode = weighted * volumes / self._encoder.weights[self._own]
        return mode / (mode @ dual)

    def _from_mean(self, change: np.ndarray) -> np.ndarray:
        """The mean input plus a change on the model's scale, as a vector on the user's scale."""
        row, channels = self._encoder.mean.copy(), channel_columns(self._side)
        row[self._own] += change
        return self._warp.inverse(row[None], channels)[0, self._own]
