"""The pipelines of a fitted model, on rows as the layouts of its sides hold them.

Each part of the output has a pipeline of its own. So it is learned as if it were alone, whatever
the units of the others, and has its own errors and bounds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rrff_fenicsx.fem.model.pipeline_side import PipelineSide
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Structure
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.pipeline.model import Core, Pipeline
from rrff_fenicsx.regression.pipeline.recalibration import calibrated
from rrff_fenicsx.regression.reduction.pod import Snapshots


class Predicted(NamedTuple):
    """A batch of one part's predictions.

    Attributes:
        coordinates: Of the inputs.
        values: The pipeline's output vectors.
        novel: Which inputs are far from the training data.
        near_failures: Which are nearer to an input whose solve failed than to any other.
    """

    coordinates: np.ndarray
    values: np.ndarray
    novel: np.ndarray
    near_failures: np.ndarray


@dataclass(frozen=True)
class Head:
    """What predicts one part of the output. All calls are collective."""

    pipeline: Pipeline
    side: PipelineSide

    def predict(self, U: np.ndarray) -> Predicted:
        Z, energies = self.pipeline.encode(U)
        novel, near_failures = self.pipeline.novel(Z, energies), self.pipeline.near_failures(Z)
        return Predicted(Z, self.pipeline.predict(U, Z), novel, near_failures)

    def errors(self, predicted: Predicted, true: np.ndarray, norm: str) -> np.ndarray:
        return self.pipeline.errors(predicted.values, self.side.pack(true), norm)

    def uncertainty(
        self, predicted: Predicted, confidence: float, norm: str
    ) -> tuple[np.ndarray, float]:
        """The pointwise deviation and the bound, for a batch of one."""
        estimate = self.pipeline.uncertainty(
            predicted.coordinates, predicted.values, confidence, norm
        )
        bound = float(np.hypot(estimate.bounds[0], self.side.layout.loss))
        return self.side.unpack(estimate.std)[0], bound


@dataclass(frozen=True)
class FittedModel:
    """It never changes, so copies of a surrogate can share it. All calls are collective.

    Attributes:
        inputs: What the pipelines see of the inputs.
        outputs: The layouts of the output's parts.
        heads: One a part.
    """

    inputs: PipelineSide
    outputs: PartsLayout
    heads: list[Head]

    def predict(self, rows: np.ndarray) -> list[Predicted]:
        U = self.inputs.pack(rows)
        return [head.predict(U) for head in self.heads]

    def rows_of(self, batch: list[Predicted]) -> Iterator[tuple[np.ndarray, ...]]:
        """For each sample of a batch, the values of each part."""
        pairs = zip(self.heads, batch, strict=True)
        return zip(*[head.side.unpack(predicted.values) for head, predicted in pairs], strict=True)

    def errors(self, batch: list[Predicted], true: np.ndarray, norm: str) -> list[np.ndarray]:
        parts = zip(self.heads, batch, self.outputs.slices, strict=True)
        return [head.errors(predicted, true[:, own], norm) for head, predicted, own in parts]

    def calibrated(self, inputs: Snapshots, outputs: list[Snapshots]) -> FittedModel:
        """``outputs`` has the samples of each part."""
        U = self.inputs.packed(inputs)
        heads = [
            replace(head, pipeline=calibrated(head.pipeline, U, head.side.packed(V)))
            for head, V in zip(self.heads, outputs, strict=True)
        ]
        return replace(self, heads=heads)

    def encode(self, rows: np.ndarray) -> list[np.ndarray]:
        U = self.inputs.pack(rows)
        return [head.pipeline.encode(U)[0] for head in self.heads]

    def least_known(self, coordinates: list[np.ndarray], count: int) -> list[int]:
        """The parts take turns to pick, from the coordinates that ``encode`` gave each."""

        def pick() -> list[int]:
            pairs = zip(self.heads, coordinates, strict=True)
            turns = zip(*(head.pipeline.least_known(Z, count) for head, Z in pairs), strict=True)
            return list(dict.fromkeys(itertools.chain(*turns)))[:count]

        return on_root(self.outputs.comm, pick)

    def jvp(self, row: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        u, du = self.inputs.pack(row[None])[0], self.inputs.pack_change(change)
        return [head.side.unpack(head.pipeline.jvp(u, du)[None])[0] for head in self.heads]

    def vjp(self, row: np.ndarray, covectors: list[np.ndarray | None]) -> np.ndarray:
        """The sum over the parts that have a covector."""
        u = self.inputs.pack(row[None])[0]
        gradient = np.zeros_like(u)
        for head, covector in zip(self.heads, covectors, strict=True):
            if covector is not None:
                gradient += head.pipeline.vjp(u, head.side.pack(covector[None])[0])
        return self.inputs.unpack(gradient[None])[0]


def joined_summary(outputs: Structure, cores: list[Core]) -> dict[str, Any]:
    """What the fit chose. Each fact but the number of samples has the structure of the output."""
    summaries = [core.summary() for core in cores]
    keys = dict.fromkeys(itertools.chain(*summaries))
    facts = {key: outputs.join(summary.get(key) for summary in summaries) for key in keys}
    return facts | {"samples": max(summary["samples"] for summary in summaries)}
