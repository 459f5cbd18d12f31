"""Reads sides whose parts may be histories."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.parts import PartsLayout, as_parts
from rrff_fenicsx.fem.time.layouts import History, WholeHistory
from rrff_fenicsx.fem.time.steps import Step, at_times
from rrff_fenicsx.fem.transfer.sampler import FieldReader, Sampler
from rrff_fenicsx.parallel.collective import require_same, shared_errors
from rrff_fenicsx.parallel.iteration import in_step
from rrff_fenicsx.parallel.memory import require_memory


def sampler_for(
    space: Any, comm: MPI.Comm, role: str, times: np.ndarray | None, layout: Any = None
) -> Sampler:
    if times is None:
        return Sampler(space, comm, role, layout)
    return TimeSampler(space, comm, role, times, layout)


class TimeSampler(Sampler):
    """The first sample decides which parts are histories, unless ``layout`` says. Collective.

    A history is an iterable with a value for each time, or of pairs ``(t, value)``. A side of
    several parts may also come as one such iterable, whose values hold all parts.
    """

    def __init__(
        self, space: Any, comm: MPI.Comm, role: str, times: np.ndarray, layout: Any = None
    ) -> None:
        known = None if layout is None else as_parts(layout)
        steps = known and PartsLayout(known.structure, [p.step for p in known.parts], comm)
        self._steps = Sampler(space, comm, role, steps)
        super().__init__(space, comm, role, steps)
        self._layout, self.times = layout, times
        parts = known.parts if known else [None] * len(self.readers)
        self.readers = [
            HistoryReader(reader, comm, times, part)
            for reader, part in zip(self._steps.readers, parts, strict=True)
        ]

    def accepts(self, layout: Any) -> bool:
        pairs = zip(self.readers, as_parts(layout).parts, strict=True)
        return all(reader.accepts(part) for reader, part in pairs)

    def peeked(self, value: Any) -> tuple[bool, Any]:
        if self.structure.kind != "single" or not isinstance(value, Iterator):
            return self.is_single(value), value
        start = list(itertools.islice(value, 1))
        single = self.readers[0].is_history and self.is_single(start)
        return bool(single), itertools.chain(start, value)

    def read(
        self, value: Any, index: int | None = None, row: np.ndarray | None = None
    ) -> np.ndarray:
        whole = self._is_run_of_samples(value)
        require_same(self.comm, whole, f"the form of an {self._role}")
        if not whole:
            return super().read(value, index, row)
        name = f"The {self._role}" + ("" if index is None else f" of sample {index}")

        def read_step(item: Any, name: str) -> np.ndarray:
            with shared_errors(self.comm):
                items = self.structure.split(item, name)
            parts = zip(self._steps.readers, items, self._titles, strict=True)
            return np.concatenate([r.read(x, f"{name}, in {title},") for r, x, title in parts])

        items = _timed_items(self.comm, value, name, self._is_sample)
        steps = _stacked(self.comm, ((t, read_step(x, n)) for t, x, n in items), self.times, name)
        ends = np.cumsum([reader.layout.local_size for reader in self._steps.readers])
        parts = zip(self.readers, np.split(steps, ends[:-1], axis=1), strict=True)
        return np.concatenate([reader.from_steps(own, name) for reader, own in parts], out=row)

    def with_fields(self, value: Any, change: Callable[[int, Any], Any], name: str) -> Any:
        """The first step of a run is changed at once, and the others as they are read."""
        whole = self._is_run_of_samples(value)
        require_same(self.comm, whole, f"the form of an {self._role}")
        if not whole:
            return super().with_fields(value, change, name)
        items = _timed_items(self.comm, value, name, self._is_sample)
        return _started((t, self._steps.with_fields(x, change, own)) for t, x, own in items)

    def _is_run_of_samples(self, value: Any) -> bool:
        if self.structure.kind == "single" or isinstance(value, Mapping | str):
            return False
        if self.structure.kind == "list" and isinstance(value, list | tuple | np.ndarray):
            return len(value) != len(self.readers) and len(value) == len(self.times)
        return np.iterable(value) and not callable(value)

    def _is_sample(self, value: Any) -> bool:
        listed = isinstance(value, list | tuple) and len(value) == len(self.readers)
        return isinstance(value, Mapping) if self.structure.kind == "dict" else listed


class HistoryReader:
    """Reads one part, as a history or as ``reader`` does. Collective."""

    def __init__(self, reader: Any, comm: MPI.Comm, times: np.ndarray, layout: Any) -> None:
        self._reader, self._comm, self._times = reader, comm, times
        self._history = layout if isinstance(layout, History) else None
        self.is_history = None if layout is None else isinstance(layout, History)
        self.is_field = isinstance(reader, FieldReader)

    @property
    def layout(self) -> Any:
        if self.is_history and self._history is None:
            self._history = WholeHistory(self._reader.layout, self._times)
        return self._history or self._reader.layout

    def layout_for(self, is_complex: bool) -> Any:
        return self._reader.layout_for(is_complex)

    def accepts(self, layout: Any) -> bool:
        if self.is_history is None:
            whole = isinstance(layout, WholeHistory) and np.array_equal(layout.times, self._times)
            return whole or not isinstance(layout, History)
        if self.is_history or isinstance(layout, History):
            return layout is self.layout
        return self._reader.accepts(layout)

    def is_single(self, value: Any) -> bool:
        if not self.is_history:
            return self._reader.is_single(value)
        if isinstance(value, Iterator | Mapping) or not _is_many(value):
            return True
        first = next(iter(value), ())
        if self._is_pair(first) and (self.is_field or len(self._times) != 2):
            return True
        if self.is_field:
            return callable(first)
        if not _is_many(first):
            return True
        return hasattr(first, "__len__") and np.shape(first) == (self._reader.layout.size,)

    def read(self, value: Any, name: str, row: np.ndarray | None = None) -> np.ndarray:
        if self.is_history is None:
            self.is_history = self._looks_like_history(value)
            require_same(self._comm, self.is_history, f"the form of t{name[1:]}")
        if not self.is_history:
            return self._reader.read(value, name, row)
        items = _timed_items(self._comm, value, name, self._is_value)
        rows = ((time, self._reader.read(item, own)) for time, item, own in items)
        values = self.from_steps(_stacked(self._comm, rows, self._times, name), name)
        if row is not None:
            row[:] = values
        return values

    def with_fields(self, value: Any, change: Callable[[Any], Any], name: str) -> Any:
        if not (self.is_field and _is_many(value)):
            return self._reader.with_fields(value, change, name)
        items = _timed_items(self._comm, value, name, self._is_value)
        return _started((t, change(item)) for t, item, _ in items)

    def from_steps(self, steps: np.ndarray, name: str) -> np.ndarray:
        if self.is_history is False:
            raise InputError(f"{name} has steps of a part that had none in the first sample.")
        if not self.is_field and self._reader.layout.labels:
            raise InputError(f"{name} has text. A category cannot change with time.")
        self.is_history = True
        return self.layout.from_steps(steps)

    def _looks_like_history(self, value: Any) -> bool:
        if not _is_many(value) or self.is_field or isinstance(value, Iterator | Mapping):
            return _is_many(value)
        return any(map(_is_many, value)) or (self._reader.layout.size == 1 and len(value) > 1)

    def _is_value(self, item: Any) -> bool:
        if self.is_field:
            return callable(item)
        size = self._reader.layout.size
        return len(item) == size if hasattr(item, "__len__") and np.ndim(item) else size == 1

    def _is_pair(self, item: Any) -> bool:
        return _is_pair(item, self._is_value)


def _started(steps: Iterator[tuple[float | None, Any]]) -> Iterator[Any]:
    """A run as a user gives it, whose first step is already computed."""
    started = itertools.chain(list(itertools.islice(steps, 1)), steps)
    return (value if t is None else (t, value) for t, value in started)


def _is_many(value: Any) -> bool:
    return not callable(value) and not isinstance(value, str) and np.iterable(value)


def _is_pair(item: Any, is_value: Any) -> bool:
    listed = isinstance(item, tuple | list) and len(item) == 2
    return listed and _is_time(item[0]) and is_value(item[1])


def _is_time(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


def _timed_items(
    comm: MPI.Comm, run: Any, name: str, is_value: Any
) -> Iterator[tuple[float | None, Any, str]]:
    """Each step's time if it has one, its value, and its name for messages."""
    with shared_errors(comm):
        if not _is_many(run):
            raise InputError(
                f"{name} must be a history: a value for each time, not one {type(run).__name__}."
            )
    if isinstance(run, Mapping):
        run = run.items()
    elif getattr(run, "times", None) is not None and hasattr(run, "__len__"):
        run = zip(run.times, run, strict=True) if len(run.times) == len(run) else run
    for k, (item,) in enumerate(in_step(comm, steps=run)):
        time, value = (float(item[0].real), item[1]) if _is_pair(item, is_value) else (None, item)
        require_same(comm, repr(time), f"the time of step {k} of t{name[1:]}")
        yield time, value, f"Step {k} of t{name[1:]}"


def _stacked(comm: MPI.Comm, steps: Iterable[Step], times: np.ndarray, name: str) -> np.ndarray:
    for k, row in enumerate(at_times(steps, times, name)):
        if k == 0:
            with shared_errors(comm):
                require_memory(
                    32 * len(times) * len(row),
                    f"Holding one run of {len(times)} steps",
                    "Use fewer times, or more ranks on more machines.",
                )
            stacked = np.empty((len(times), len(row)))
        stacked[k] = row
    return stacked
