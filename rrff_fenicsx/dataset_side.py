"""One side of a dataset: many Functions of one space, or rows of parameters."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.layout import Layout, SpaceLayout, same_ranks
from rrff_fenicsx.fem.transfer.sampler import RowCollector, Sampler, in_step, same_space
from rrff_fenicsx.io.storage.dataset_file import StoredRows
from rrff_fenicsx.parallel.collective import shared_errors, sum_over_ranks
from rrff_fenicsx.regression.arrays.checks import blocks


class SampleSet(Sequence):
    """Distributed values that become Functions as they are indexed. All calls are collective."""

    def __init__(self, layout: Layout, rows: np.ndarray | StoredRows) -> None:
        self.layout, self.rows = layout, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) or np.ndim(index):
            rows = self.rows
            part = rows.subset(index) if isinstance(rows, StoredRows) else rows[index]
            return SampleSet(self.layout, part)
        start = range(len(self))[operator.index(index)]
        return self.layout.function(self.block(slice(start, start + 1))[0])

    def __iter__(self) -> Iterator[Any]:
        for block in self.blocks():
            yield from map(self.layout.function, self.block(block))

    def blocks(self) -> list[slice]:
        return blocks(len(self), self.layout.size, 1 << 20)

    def block(self, rows: slice) -> np.ndarray:
        with shared_errors(self.layout.comm):
            return self.rows[rows]

    def on(self, space: Any, comm: MPI.Comm) -> SampleSet | None:
        """These samples in ``space``, if that takes no interpolation."""
        if same_space(self.layout.space, space) and same_ranks(self.layout.comm, comm):
            return self
        if isinstance(self.rows, StoredRows):
            try:
                return SampleSet(*self.rows.on(space, comm))
            except InputError:
                pass
        return None

    def with_noise(self, level: float, seed: Sequence[int]) -> SampleSet:
        """Noise of ``level`` times each sample's Euclidean norm, the same on any partition."""
        layout, noisy = self.layout, np.array(self.block(slice(None)))
        shared = layout.comm if isinstance(layout, SpaceLayout) else None
        squares = sum_over_ranks(shared, np.einsum("ij,ij->i", noisy, noisy))
        for i, row in enumerate(noisy):
            noise = np.random.default_rng([*seed, i]).standard_normal(layout.size)
            row += level * np.sqrt(squares[i] / (noise @ noise)) * noise[layout.columns]
        return SampleSet(layout, noisy)


def collect(samplers: Sequence[Sampler], inputs: Any, outputs: Any) -> tuple[SampleSet, SampleSet]:
    """Read pairs in step, so that they may come from a generator that reuses one Function."""
    if outputs is None:
        if not (hasattr(inputs, "inputs") and hasattr(inputs, "outputs")):
            raise InputError("Pass inputs and outputs, or one Dataset.")
        inputs, outputs = inputs.inputs, inputs.outputs
    comm, given = samplers[1].comm, {"inputs": inputs, "outputs": outputs}
    if all(isinstance(side, SampleSet) for side in given.values()) and len(inputs) == len(outputs):
        ready = [s.on(r.space, comm) for s, r in zip(given.values(), samplers, strict=True)]
        if all(s is not None and r.accepts(s.layout) for s, r in zip(ready, samplers, strict=True)):
            return ready[0], ready[1]
    expected = 0 if callable(outputs) else operator.length_hint(outputs)
    collectors = [RowCollector(sampler, expected) for sampler in samplers]
    for pair in in_step(comm, **given):
        for collector, value in zip(collectors, pair, strict=True):
            collector.append(value)
    first, second = (
        SampleSet(sampler.layout, collector.rows())
        for sampler, collector in zip(samplers, collectors, strict=True)
    )
    return first, second


def row_batches(
    sampler: Sampler, samples: Any, size: int, numbered: bool = True
) -> Iterator[np.ndarray]:
    """This rank's values of the samples, up to ``size`` rows at a time, in one reused array."""
    ready = samples.on(sampler.space, sampler.comm) if isinstance(samples, SampleSet) else None
    if ready is not None and sampler.accepts(ready.layout):
        yield from (ready.block(rows) for rows in blocks(len(ready), 1, size))
        return
    if not numbered:
        yield sampler.read(samples[0])[None]
        return
    rows, count = np.empty((size, sampler.layout.local_size)), 0
    for (value,) in in_step(sampler.comm, inputs=samples):
        sampler.read(value, count, rows[count % size])
        count += 1
        if count % size == 0:
            yield rows
    if count % size:
        yield rows[: count % size]
