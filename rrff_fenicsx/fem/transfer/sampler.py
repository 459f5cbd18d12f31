"""The sampling map: whatever the user passes, as a checked vector of one space."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sized
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError, NonFiniteError
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.spaces.layout import Layout, ParameterLayout, make_layout, same_ranks
from rrff_fenicsx.fem.transfer.interpolation import Transfer, interpolate_callable
from rrff_fenicsx.parallel.collective import require_same, shared_errors
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import as_numbers

_CACHED_TRANSFERS = 8


class Transfers:
    """Interpolation between spaces, with the set-up of the last few pairs kept. Collective."""

    def __init__(self) -> None:
        self._cache: OrderedDict[tuple, tuple[Transfer, Any, Any]] = OrderedDict()

    def __call__(
        self, function: fem.Function, target: fem.FunctionSpace, out: fem.Function | None = None
    ) -> fem.Function:
        if len(function.function_space.component()):
            function = function.collapse()
        source = function.function_space
        # Collapsing makes a new space each time, but the set-up needs only its mesh and element.
        key = id(native(source.mesh)), source.ufl_element(), id(native(target))
        # The entry holds both spaces, so that their ids cannot be used again.
        entry = self._cache.pop(key, None) or (Transfer(source, target), source, target)
        self._cache[key] = entry
        if len(self._cache) > _CACHED_TRANSFERS:
            self._cache.popitem(last=False)
        return entry[0](function, out)


def same_space(first: Any, second: Any) -> bool:
    return first is second or (native(first) == native(second))


class Sampler:
    """Reads Functions on any mesh of the domain, callables, or parameters. Collective.

    Args:
        space: A function space, or a number of parameters.
        comm: Its ranks.
        role: ``"input"`` or ``"output"``, for messages.
        layout: If not given, the first sample decides whether it is complex.
    """

    def __init__(self, space: Any, comm: MPI.Comm, role: str, layout: Layout | None = None) -> None:
        self.space, self.comm, self._role, self._layout = space, comm, role, layout
        self._transfers, self._blanks = Transfers(), Blanks(space)

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            self._layout = make_layout(self.space, self.comm, False)
        return self._layout

    def accepts(self, layout: Layout) -> bool:
        """Whether vectors of another layout of this space can be used as they are."""
        return self._layout is None or self._layout.is_complex == layout.is_complex

    def is_single(self, value: Any) -> bool:
        """Whether ``value`` is one sample, not many."""
        if isinstance(self.space, fem.FunctionSpace):
            return callable(value) or isinstance(value, str) or not isinstance(value, Iterable)
        if callable(value) or not np.iterable(value):
            return True
        if not isinstance(value, Sized) or len(value) == 0 or np.iterable(next(iter(value))):
            return False
        return self.space > 1 or len(value) == 1

    def read(
        self, value: Any, index: int | None = None, row: np.ndarray | None = None
    ) -> np.ndarray:
        """This rank's values. ``index`` names the sample in messages."""
        name = f"The {self._role}" if index is None else f"The {self._role} of sample {index}"
        if not isinstance(self.space, fem.FunctionSpace):
            values = self._parameters(value, name)
            if row is not None:
                row[:] = values
            return values
        function = self._function(value, name)
        is_complex = function.x.array.dtype.kind == "c"
        if self._layout is None:
            self._layout = make_layout(self.space, self.comm, is_complex)
        layout = self._layout
        assert not isinstance(layout, ParameterLayout)
        row = np.empty(layout.local_size) if row is None else row
        layout.read(function, row)
        with shared_errors(self.comm):
            if not np.isfinite(row).all():
                raise NonFiniteError(f"{name} has NaN or infinite values.")
            if is_complex and not layout.is_complex and function.x.array.imag.any():
                raise InputError(f"{name} is complex, but the training data began real.")
        return row

    def _parameters(self, value: Any, name: str) -> np.ndarray:
        with shared_errors(self.comm):
            if callable(value):
                raise InputError(f"{name} must be {self.space} numbers, not a function.")
            values = np.atleast_1d(as_numbers(value, name))
            if values.shape != (self.space,):
                raise InputError(
                    f"{name} must be {self.space} numbers; its shape is {values.shape}."
                )
            if not np.isfinite(values).all():
                raise NonFiniteError(f"{name} has NaN or infinite values.")
            if values.imag.any():
                raise InputError(f"{name} is complex. Pass real and imaginary parts separately.")
        require_same(self.comm, values.tolist(), name.lower())
        return values.real.astype(float)

    def _function(self, value: Any, name: str) -> fem.Function:
        is_function = isinstance(value, fem.Function)
        own = is_function and same_space(value.function_space, self.space)
        if self.comm.size == 1 and own:
            return value
        with shared_errors(self.comm):
            if not callable(value):
                raise InputError(
                    f"{name} must be a dolfinx Function or a callable, not {type(value).__name__}."
                )
            if is_function and not same_ranks(value.function_space.mesh.comm, self.comm):
                raise InputError(f"{name} is on a mesh with another communicator.")
        require_same(self.comm, (is_function, own), f"the space of {name.lower()}")
        try:
            if not is_function:
                return interpolate_callable(value, self.space, self._blanks)
            return value if own else self._transfers(value, self.space)
        except InputError as error:
            raise InputError(f"{name} does not fit the {self._role} space. {error}") from None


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
