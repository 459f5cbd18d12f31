"""One side of a dataset: many samples, as rows of this rank's values."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.layout import Layout, SpaceLayout, same_ranks
from rrff_fenicsx.fem.spaces.parts import Structure, as_parts
from rrff_fenicsx.fem.transfer.sampler import Sampler, same_space
from rrff_fenicsx.io.storage.dataset_file import StoredRows
from rrff_fenicsx.parallel.collective import require_same, shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import blocks


class SampleSet(Sequence):
    """Distributed values that become Functions as they are indexed. All calls are collective."""

    def __init__(self, layout: Layout, rows: np.ndarray | StoredRows) -> None:
        self.layout: Any = layout
        self.rows = rows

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

    def parts(self) -> list[SampleSet]:
        """The same samples, part by part. Not collective."""
        side, rows = as_parts(self.layout), self.rows
        return [
            SampleSet(layout, rows.part(own) if isinstance(rows, StoredRows) else rows[:, own])
            for layout, own in zip(side.parts, side.slices, strict=True)
        ]

    def on(self, space: Any, comm: MPI.Comm) -> SampleSet | None:
        """These samples in ``space``, if that takes no interpolation."""
        if same_space(self.layout.space, space) and same_ranks(self.layout.comm, comm):
            return self
        alike = Structure.of(space) == Structure.of(self.layout.space)
        if isinstance(self.rows, StoredRows) and alike:
            try:
                return SampleSet(*self.rows.on(space, comm))
            except InputError:
                pass
        return None

    def with_noise(self, level: float, seed: Sequence[int]) -> SampleSet:
        """Noise of ``level`` times each part's Euclidean norm, the same on any partition."""
        side, noisy = as_parts(self.layout), np.array(self.block(slice(None)))
        for k, (layout, own) in enumerate(zip(side.parts, side.slices, strict=True)):
            _add_noise(noisy[:, own], layout, level, seed, k)
        return SampleSet(self.layout, noisy)


def _add_noise(rows: np.ndarray, layout: Any, level: float, seed: Sequence[int], part: int) -> None:
    shared = isinstance(layout, SpaceLayout)
    numeric = np.ones(layout.size, bool) if shared else ~layout.is_label(rows).any(axis=0)
    if not numeric.any():
        return
    values = rows if shared else rows * numeric
    squares = sum_over_ranks(layout.inner.comm, np.einsum("ij,ij->i", values, values))
    for i, row in enumerate(rows):
        rng = np.random.default_rng([*seed, i, part] if part else [*seed, i])
        noise = rng.standard_normal(layout.size) * numeric
        row += level * np.sqrt(squares[i] / (noise @ noise)) * noise[layout.columns]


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
    given = {name: _by_sample(comm, side) for name, side in given.items()}
    expected = 0 if callable(outputs) else operator.length_hint(given["outputs"])
    collectors = [RowCollector(sampler, expected) for sampler in samplers]
    for pair in in_step(comm, **given):
        for collector, value in zip(collectors, pair, strict=True):
            collector.append(value)
    first, second = (
        SampleSet(sampler.layout, collector.rows())
        for sampler, collector in zip(samplers, collectors, strict=True)
    )
    return first, second


def failed_rows(source: Any, layout: Layout) -> np.ndarray:
    """In this layout, the inputs whose solves failed, if ``source`` is a dataset that has any."""
    batches = [np.empty((0, layout.local_size))]
    if len(failed := getattr(source, "failed_inputs", ())):
        sampler = Sampler(layout.space, layout.comm, "input", layout)
        batches += map(np.array, row_batches(sampler, failed, 64))
    return np.vstack(batches)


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
    for (value,) in in_step(sampler.comm, inputs=_by_sample(sampler.comm, samples)):
        sampler.read(value, count, rows[count % size])
        count += 1
        if count % size == 0:
            yield rows
    if count % size:
        yield rows[: count % size]


def _by_sample(comm: MPI.Comm, samples: Any) -> Any:
    """A dict of many values a part, as many dicts. Anything else stays as it is."""
    if not isinstance(samples, Mapping):
        return samples
    columns = {f"values of {name!r}": values for name, values in samples.items()}
    return (dict(zip(samples, items, strict=True)) for items in in_step(comm, **columns))


def in_step(comm: MPI.Comm, **iterables: Any) -> Iterator[tuple]:
    """Like ``zip``, but unequal lengths are one error on all ranks. Collective."""
    with shared_errors(comm):
        for name, iterable in iterables.items():
            if callable(iterable) or isinstance(iterable, str) or not np.iterable(iterable):
                raise InputError(f"{name} must be many samples, not a {type(iterable).__name__}.")
        counts = {name: len(x) for name, x in iterables.items() if hasattr(x, "__len__")}
        if len(set(counts.values())) > 1:
            raise InputError(f"There are {' but '.join(f'{n} {x}' for x, n in counts.items())}.")
    require_same(comm, counts, "the number of samples")
    iterators, end, count = [iter(x) for x in iterables.values()], object(), 0
    while True:
        with shared_errors(comm):
            items = tuple(next(iterator, end) for iterator in iterators)
        ended = [name for name, item in zip(iterables, items, strict=True) if item is end]
        require_same(comm, ended, "the number of samples")
        if len(ended) == len(items):
            return
        if ended:
            raise InputError(f"The {ended[0]} end after {count} samples, before the others do.")
        count += 1
        yield items


class RowCollector:
    """Reads samples one at a time into one array, without ever holding them twice. Collective."""

    def __init__(self, sampler: Sampler, expected: int) -> None:
        self._sampler, self._expected = sampler, expected
        self._rows, self._count = np.empty((0, 0)), 0

    def append(self, value: Any) -> None:
        row = self._sampler.read(value, self._count)
        if self._count == len(self._rows):
            capacity = max(self._expected, self._count + self._count // 4 + 8)
            with shared_errors(self._sampler.layout.comm):
                require_memory(
                    8 * (capacity - self._count) * len(row),
                    f"Holding {capacity} samples of {len(row)} values on a rank",
                    "Use more ranks on more machines, or fit from a dataset file.",
                )
            self._rows.resize((capacity, len(row)), refcheck=False)
        self._rows[self._count] = row
        self._count += 1

    def rows(self) -> np.ndarray:
        self._rows.resize((self._count, self._sampler.layout.local_size), refcheck=False)
        return self._rows
