"""The sampling map: whatever the user passes, as a checked vector of one side."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Mapping, Set
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError, NonFiniteError
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.spaces.layout import Layout, SpaceLayout, same_ranks
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Structure, as_parts, parts_of
from rrff_fenicsx.fem.transfer.interpolation import Transfer, interpolate_callable
from rrff_fenicsx.parallel.collective import require_same, shared_errors
from rrff_fenicsx.regression.arrays.checks import as_numbers

_CACHED_TRANSFERS = 8
_OWN_SHAPES = (
    " If each sample has its own shape, make the Surrogate or Dataset with varying_mesh=True, or "
    "give a Problem the attribute varying_mesh = True."
)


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
    """Whether two sides have the very same parts."""
    return first is second or (
        Structure.of(first) == Structure.of(second)
        and all(
            native(a) == native(b) for a, b in zip(*map(parts_of, (first, second)), strict=True)
        )
    )


class Sampler:
    """Reads the samples of one side as rows, part by part. Collective.

    Args:
        space: A function space, a count of numbers, or a dict or list of those.
        comm: Its ranks.
        role: ``"input"`` or ``"output"``, for messages.
        layout: If not given, it has the meshes where they are now, and the first sample decides
            which parts are complex.

    Attributes:
        times: At which it reads histories, if it reads any.
        takes_no_input: Whether the user gives nothing for a sample, but for its shape.
    """

    times: Any = None
    takes_no_input = False

    def __init__(self, space: Any, comm: MPI.Comm, role: str, layout: Layout | None = None) -> None:
        self.space, self.comm, self._role, self._layout = space, comm, role, layout
        self.structure = Structure.of(space)
        self._titles = self.structure.titles(role)
        known = [None] * len(self._titles) if layout is None else as_parts(layout).parts
        self.readers: list[Any] = [
            FieldReader(part, role, own)
            if isinstance(part, fem.FunctionSpace)
            else NumberReader(own or ParameterLayout(part, comm), role)
            for part, own in zip(parts_of(space), known, strict=True)
        ]

    @property
    def layout(self) -> Layout:
        """Asked for before any sample is read, it is real."""
        if self._layout is None:
            self._layout = self._joined([reader.layout for reader in self.readers])
        return self._layout

    def layout_for(self, is_complex: Any) -> Layout:
        """The layout with this ``is_complex``, and the meshes where this sampler found them."""
        kinds = [is_complex] if self.structure.kind == "single" else is_complex
        return self._joined([r.layout_for(k) for r, k in zip(self.readers, kinds, strict=True)])

    def accepts(self, layout: Layout) -> bool:
        """Whether vectors of another layout of this space can be used as they are."""
        if self._layout is None or self._layout is layout:
            return True
        return all(r.accepts(p) for r, p in zip(self.readers, as_parts(layout).parts, strict=True))

    def is_single(self, value: Any) -> bool:
        """Whether ``value`` is one sample, not many."""
        if self.structure.kind == "single":
            return self.readers[0].is_single(value)
        if callable(value) or not _is_many(value):
            return True
        if isinstance(value, Mapping):
            first = self.structure.names[0]
            return first not in value or self.readers[0].is_single(value[first])
        return (
            self.structure.kind == "list"
            and isinstance(value, list | tuple | np.ndarray)
            and len(value) == len(self.readers)
            and self.readers[0].is_single(value[0])
        )

    def peeked(self, value: Any) -> tuple[bool, Any]:
        """``is_single``, and ``value`` with nothing taken from it."""
        return self.is_single(value), value

    def read(
        self, value: Any, index: int | None = None, row: np.ndarray | None = None
    ) -> np.ndarray:
        """This rank's values. ``index`` names the sample in messages."""
        where = "" if index is None else f" of sample {index}"
        if self.structure.kind == "single":
            values = self.readers[0].read(value, f"The {self._role}{where}", row)
            self._layout = self.readers[0].layout
            return values
        with shared_errors(self.comm):
            items = self.structure.split(value, f"The {self._role}{where}")
        parts = zip(self.readers, items, self._titles, strict=True)
        rows = [reader.read(item, f"The {title}{where}") for reader, item, title in parts]
        return np.concatenate(rows, out=np.empty(self.layout.local_size) if row is None else row)

    def read_some(self, value: Any, what: str) -> list[np.ndarray | None]:
        """Each part's values, or ``None`` for one of several that is left out."""
        with shared_errors(self.comm):
            items = self.structure.split(value, f"The {what}", optional=value is not None)
        missing = [item is None and len(items) > 1 for item in items]
        require_same(self.comm, missing, f"the parts of the {what}")
        parts = zip(self.readers, items, self.structure.titles(what), missing, strict=True)
        return [None if gone else r.read(item, f"The {title}") for r, item, title, gone in parts]

    def with_fields(self, value: Any, change: Callable[[int, Any], Any], name: str) -> Any:
        """The sample with ``change(index of the part, field)`` in place of each of its fields."""
        with shared_errors(self.comm):
            items = self.structure.split(value, name)
        parts = enumerate(zip(self.readers, items, strict=True))
        return self.structure.join(
            reader.with_fields(item, partial(change, i), name) for i, (reader, item) in parts
        )

    def prepared(self, input: Any, output: Any, index: int) -> tuple[Any, Any]:
        """A pair as the user gave it, in the form that this and the outputs' sampler read."""
        return input, output

    def learn(self, layout: Any, rows: Any) -> None:
        """Let the layout note what it needs of the training inputs."""

    def _joined(self, layouts: list[Any]) -> Layout:
        if self.structure.kind == "single":
            return layouts[0]
        return PartsLayout(self.structure, layouts, self.comm)


class NumberReader:
    """Reads a row of numbers that is the same on all ranks. Collective."""

    def __init__(self, layout: ParameterLayout, role: str) -> None:
        self.layout, self._takes_text = layout, role == "input"

    def layout_for(self, is_complex: bool) -> ParameterLayout:
        return self.layout

    def accepts(self, layout: ParameterLayout) -> bool:
        return layout.labels.keys() <= self.layout.labels.keys()

    def is_single(self, value: Any) -> bool:
        if callable(value) or not _is_many(value):
            return True
        if not hasattr(value, "__len__") or len(value) == 0 or _is_many(next(iter(value))):
            return False
        return self.layout.size > 1 or len(value) == 1

    def read(self, value: Any, name: str, row: np.ndarray | None = None) -> np.ndarray:
        count = self.layout.size
        with shared_errors(self.layout.comm):
            if callable(value):
                raise InputError(f"{name} must be {count} numbers, not a function.")
            values = np.atleast_1d(as_numbers(self._coded(value), name))
            if values.shape != (count,):
                raise InputError(f"{name} must be {count} numbers; its shape is {values.shape}.")
            if not np.isfinite(values).all():
                raise NonFiniteError(f"{name} has NaN or infinite values.")
            if values.imag.any():
                raise InputError(f"{name} is complex. Pass real and imaginary parts separately.")
        require_same(self.layout.comm, values.tolist(), f"t{name[1:]}")
        row = np.empty(count) if row is None else row
        row[:] = values.real
        return row

    def with_fields(self, value: Any, change: Callable[[Any], Any], name: str) -> Any:
        return value

    def _coded(self, value: Any) -> Any:
        numeric = getattr(getattr(value, "dtype", None), "kind", "O") in "biufc"
        if numeric or not self._takes_text or isinstance(value, Mapping | Set):
            return value
        return [self.layout.coded(entry) for entry in (value if _is_many(value) else [value])]


class FieldReader:
    """Reads Functions on any mesh of the domain, and callables. Collective.

    A Function of the space itself keeps its DOF values, wherever the mesh has moved. Others are
    interpolated with both meshes where they are now.
    """

    def __init__(self, space: fem.FunctionSpace, role: str, layout: SpaceLayout | None) -> None:
        self._space, self._comm, self._role, self._layout = space, space.mesh.comm, role, layout
        self._placement = Placement(space.mesh) if layout is None else layout.placement
        self._transfers, self._blanks = Transfers(), Blanks(space)

    @property
    def layout(self) -> SpaceLayout:
        self._layout = self._layout or self.layout_for(False)
        return self._layout

    def layout_for(self, is_complex: bool) -> SpaceLayout:
        return SpaceLayout(self._space, is_complex, self._placement)

    def accepts(self, layout: SpaceLayout) -> bool:
        if self.layout.is_complex != layout.is_complex:
            return False
        return layout.nodal or layout.placement.same_as(self._placement)

    def is_single(self, value: Any) -> bool:
        return callable(value) or not _is_many(value)

    def read(self, value: Any, name: str, row: np.ndarray | None = None) -> np.ndarray:
        function = self._function(value, name)
        is_complex = function.x.array.dtype.kind == "c"
        layout = self._layout = self._layout or self.layout_for(is_complex)
        row = np.empty(layout.local_size) if row is None else row
        layout.read(function, row)
        with shared_errors(self._comm):
            if not np.isfinite(row).all():
                raise NonFiniteError(f"{name} has NaN or infinite values.")
            if is_complex and not layout.is_complex and function.x.array.imag.any():
                raise InputError(f"{name} is complex, but the training data began real.")
        return row

    def with_fields(self, value: Any, change: Callable[[Any], Any], name: str) -> Any:
        return change(value)

    def _function(self, value: Any, name: str) -> fem.Function:
        is_function = isinstance(value, fem.Function)
        own = is_function and same_space(value.function_space, self._space)
        if self._comm.size == 1 and own:
            return value
        with shared_errors(self._comm):
            if not callable(value):
                raise InputError(
                    f"{name} must be a dolfinx Function or a callable, not {type(value).__name__}."
                )
            if is_function and not same_ranks(value.function_space.mesh.comm, self._comm):
                raise InputError(f"{name} is on a mesh with another communicator.")
        require_same(self._comm, (is_function, own), f"the space of t{name[1:]}")
        try:
            if not is_function:
                return interpolate_callable(value, self._space, self._blanks)
            return value if own else self._transfers(value, self._space)
        except InputError as error:
            advice = _OWN_SHAPES if "lie outside" in str(error) else ""
            raise InputError(
                f"{name} does not fit the {self._role} space. {error}{advice}"
            ) from None


def _is_many(value: Any) -> bool:
    return not isinstance(value, str) and np.iterable(value)
