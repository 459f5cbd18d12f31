"""Loops over what users pass that end on all ranks together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.parallel.collective import require_same, shared_errors

if TYPE_CHECKING:
    from mpi4py import MPI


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
            raise InputError(
                f"The {ended[0]} end after {counted(count, 'sample')}, before the others do."
            )
        count += 1
        yield items


def by_sample(comm: MPI.Comm, samples: Any) -> Any:
    """A dict of many values a part, as many dicts. Anything else stays as it is."""
    if not isinstance(samples, Mapping):
        return samples
    columns = {f"values of {name!r}": values for name, values in samples.items()}
    return (dict(zip(samples, items, strict=True)) for items in in_step(comm, **columns))
