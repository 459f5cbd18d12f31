"""One side of a dataset: many samples, as rows of this rank's values."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.shapes.side import ShapedLayout
from rrff_fenicsx.fem.spaces.layout import same_ranks
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout
from rrff_fenicsx.fem.spaces.parts import Structure, as_parts
from rrff_fenicsx.fem.time.sampler import sampler_for
from rrff_fenicsx.fem.transfer.sampler import Sampler, same_space
from rrff_fenicsx.io.storage.dataset_file import StoredRows
from rrff_fenicsx.parallel.collective import shared_errors, sum_over_ranks
from rrff_fenicsx.parallel.iteration import by_sample, in_step
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import blocks


class SampleSet(Sequence):
    """Distributed values that become Functions as they are indexed. All calls are collective."""

    def __init__(self, layout: Any, rows: np.ndarray | StoredRows) -> None:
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

    @property
    def times(self) -> np.ndarray | None:
        """Those of the parts that are histories."""
        parts = as_parts(self.layout).parts
        return next((part.times for part in parts if part.times is not None), None)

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
        parts = side.parts[:-1] if isinstance(side, ShapedLayout) else side.parts
        for k, (layout, own) in enumerate(zip(parts, side.slices, strict=False)):
            _add_noise(noisy[:, own], layout, level, seed, k)
        return SampleSet(self.layout, noisy)


class OnOwnMeshes(SampleSet):
    """Samples whose Functions come on a new mesh, with the nodes where that sample had them."""

    def __init__(self, samples: SampleSet, shaped_inputs: SampleSet) -> None:
        super().__init__(samples.layout, samples.rows)
        self._inputs, self._shapes = shaped_inputs, shaped_inputs.parts()[-1]

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if isinstance(found, SampleSet):
            return OnOwnMeshes(found, self._inputs[index])
        structure = as_parts(self.layout).structure
        return self._inputs.layout.moved(found, structure, self._shapes[index])

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


def without_shape(inputs: SampleSet) -> SampleSet:
    layout, rows = inputs.layout, inputs.rows
    if not isinstance(layout, ShapedLayout):
        return inputs
    own = slice(layout.slices[-1].start)
    return SampleSet(layout.plain, rows.part(own) if isinstance(rows, StoredRows) else rows[:, own])


def _add_noise(rows: np.ndarray, layout: Any, level: float, seed: Sequence[int], part: int) -> None:
    shared = not isinstance(layout, ParameterLayout)
    numeric = np.ones(layout.size, bool) if shared else ~layout.is_label(rows).any(axis=0)
    if not numeric.any():
        return
    values = rows if shared else rows * numeric
    squares = sum_over_ranks(layout.inner.comm, np.einsum("ij,ij->i", values, values))
    for i, row in enumerate(rows):
        rng = np.random.default_rng([*seed, i, part] if part else [*seed, i])
        noise = rng.standard_normal(layout.size) * numeric
        row += level * np.sqrt(squares[i] / (noise @ noise)) * noise[layout.columns]


def collect(
    samplers: Sequence[Sampler],
    inputs: Any,
    outputs: Any,
    collectors: Sequence[Any] | None = None,
) -> tuple[SampleSet, SampleSet]:
    """Read pairs in step, so that they may come from a generator that reuses one Function.

    ``collectors`` take the place of a ``RowCollector`` for each side.
    """
    inputs, outputs = _sides(inputs, outputs)
    if collectors is None and len(getattr(inputs, "rows", ())) == len(getattr(outputs, "rows", ())):
        first, second = _ready(samplers[0], inputs), _ready(samplers[1], outputs)
        if first is not None and second is not None:
            return first, second
    expected = 0 if callable(outputs) else operator.length_hint(outputs)
    collectors = collectors or [RowCollector(sampler, expected) for sampler in samplers]
    for index, pair in enumerate(pairs(samplers, inputs, outputs)):
        pair = samplers[0].prepared(pair[0], pair[1], index)
        for collector, value in zip(collectors, pair, strict=True):
            collector.append(value)
    first, second = (SampleSet(*collector.finish()) for collector in collectors)
    return first, second


def failed_rows(source: Any, layout: Any, times: np.ndarray | None) -> np.ndarray:
    """In this layout, the inputs whose solves failed, if ``source`` is a dataset that has any."""
    batches = [np.empty((0, layout.local_size))]
    # A failed solve leaves no shape.
    if len(failed := getattr(source, "failed_inputs", ())) and not isinstance(layout, ShapedLayout):
        sampler = sampler_for(layout.space, layout.comm, "input", times, layout)
        batches += map(np.array, row_batches(sampler, failed, 64))
    return np.vstack(batches)


def pairs(samplers: Sequence[Sampler], inputs: Any, outputs: Any) -> Iterator[tuple]:
    """The samples as the user gave them, from the arguments of ``fit``."""
    inputs, outputs = _sides(inputs, outputs)
    for sampler, side in zip(samplers, (inputs, outputs), strict=True):
        _require_times(sampler, side)
    comm = samplers[1].comm
    if inputs is None and samplers[0].takes_no_input:
        return ((None, v) for (v,) in in_step(comm, outputs=by_sample(comm, outputs)))
    return in_step(comm, inputs=by_sample(comm, inputs), outputs=by_sample(comm, outputs))


def _sides(inputs: Any, outputs: Any) -> tuple[Any, Any]:
    if outputs is not None:
        return inputs, outputs
    if not (hasattr(inputs, "inputs") and hasattr(inputs, "outputs")):
        raise InputError("Pass inputs and outputs, or one Dataset.")
    return inputs.inputs, inputs.outputs


def _ready(sampler: Sampler, samples: Any) -> SampleSet | None:
    """The samples, if their rows are those that the sampler would read."""
    if not isinstance(samples, SampleSet):
        return None
    _require_times(sampler, samples)
    ready = samples.on(sampler.space, sampler.comm)
    return ready if ready is not None and sampler.accepts(ready.layout) else None


def _require_times(sampler: Sampler, samples: Any) -> None:
    timed = isinstance(samples, SampleSet) and samples.times is not None
    if timed and sampler.times is None:
        raise InputError(
            "The samples are histories, so the Surrogate or Dataset needs times= when it is made."
        )


def row_batches(
    sampler: Sampler, samples: Any, size: int, numbered: bool = True
) -> Iterator[np.ndarray]:
    """This rank's values of the samples, up to ``size`` rows at a time, in one reused array."""
    if (ready := _ready(sampler, samples)) is not None:
        yield from (ready.block(rows) for rows in blocks(len(ready), 1, size))
        return
    if not numbered:
        yield sampler.read(samples[0])[None]
        return
    rows, count = np.empty((size, sampler.layout.local_size)), 0
    for (value,) in in_step(sampler.comm, inputs=by_sample(sampler.comm, samples)):
        sampler.read(value, count, rows[count % size])
        count += 1
        if count % size == 0:
            yield rows
    if count % size:
        yield rows[: count % size]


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

    def finish(self) -> tuple[Any, np.ndarray]:
        """The layout, and the rows in it."""
        self._rows.resize((self._count, self._sampler.layout.local_size), refcheck=False)
        return self._sampler.layout, self._rows
