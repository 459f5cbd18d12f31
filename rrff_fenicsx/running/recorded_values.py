"""A program's Constants and Functions, followed from solve to solve as parts of a dataset."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import cell_nodes, native
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.layout import SpaceLayout, check_spaces, same_ranks
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout

Value: TypeAlias = fem.Function | fem.Constant


class Change(IntEnum):
    """What differs from the last solve, on one rank. The greatest over the ranks counts."""

    NONE = 0
    VALUES = 1
    MESH = 2
    SPACE = 3


class Spaces:
    """One solver's layouts. Most of its Functions share a space, and a layout is dear to make."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._layouts: dict[tuple[Any, bool], SpaceLayout] = {}

    def layout(self, space: fem.FunctionSpace, is_complex: bool) -> SpaceLayout:
        """Collective. Raises ``InputError`` if no file can hold the space."""
        if (key := (native(space), is_complex)) not in self._layouts:
            if not same_ranks(space.mesh.comm, self.comm):
                raise InputError("Its mesh is on other ranks than the solution's.")
            check_spaces(1, space)
            self._layouts[key] = SpaceLayout(space, is_complex)
        return self._layouts[key]


class WatchedConstant:
    """The real or the imaginary part of a Constant.

    Attributes:
        source: The Constant's name.
        name: The part's name in the dataset.
    """

    refusal = None

    def __init__(self, source: str, value: fem.Constant, imaginary: bool, comm: MPI.Comm) -> None:
        self.source, self.name = source, source + "_imaginary" * imaginary
        self._imaginary = imaginary
        self._last = self._numbers(value)
        self.layout = ParameterLayout(len(self._last), comm)

    def take(self, value: Value) -> Change:
        """Copy the present values. Not collective."""
        if not isinstance(value, fem.Constant) or value.value.size != len(self._last):
            return Change.SPACE
        before, self._last = self._last, self._numbers(value)
        return Change(before.tobytes() != self._last.tobytes())

    def whole(self) -> np.ndarray:
        return self._last

    def _numbers(self, value: fem.Constant) -> np.ndarray:
        return np.array(value.value.imag if self._imaginary else value.value.real, float).ravel()


class WatchedFunction:
    """A Function, or others that take its place on equal spaces. Making one is collective.

    Attributes:
        source, name: The Function's name.
        layout: None if no file can hold the space. The values are still watched.
        refusal: The reason for that.
    """

    def __init__(self, name: str, value: fem.Function, spaces: Spaces) -> None:
        self.source = self.name = name
        self._space = space = value.function_space
        self._dofs: np.ndarray | slice = slice(None)
        if len(space.component()):  # As from split(): its array is that of the whole.
            space, dofs = space.collapse()
            self._dofs = np.ravel(dofs)
        self._last = fem.Function(space, dtype=value.dtype)
        self._last.x.array[:] = value.x.array[self._dofs]
        self.layout: SpaceLayout | None = None
        self.refusal: str | None = None
        try:
            self.layout = spaces.layout(space, np.iscomplexobj(value.x.array))
        except InputError as error:
            self.refusal = str(error)
        self._placement = self.layout.placement if self.layout else Placement(space.mesh)

    def take(self, value: Value) -> Change:
        """Copy the present values. Not collective."""
        if not isinstance(value, fem.Function) or not self._is_on_an_equal_space(value):
            return Change.SPACE
        if not np.array_equal(value.function_space.mesh.geometry.x, self._placement.x):
            return Change.MESH
        last, now = self._last.x.array, value.x.array[self._dofs]
        if last.tobytes() == now.tobytes():
            return Change.NONE
        last[:] = now
        return Change.VALUES

    def whole(self) -> np.ndarray | None:
        """The values last taken, in file order, on rank 0. Collective."""
        assert self.layout is not None
        rows = np.empty((1, self.layout.local_size))
        self.layout.read(self._last, rows[0])
        whole = self.layout.gather(rows)
        return None if whole is None else whole[0]

    def _is_on_an_equal_space(self, value: fem.Function) -> bool:
        first, present = self._space, value.function_space
        return value.dtype == self._last.dtype and (
            native(present) is native(first)
            or (
                present.ufl_element() == first.ufl_element()
                and np.array_equal(present.dofmap.list, first.dofmap.list)
                and np.array_equal(cell_nodes(present.mesh), cell_nodes(first.mesh))
            )
        )


Watched: TypeAlias = WatchedConstant | WatchedFunction


def watch(name: str, value: Value, spaces: Spaces) -> list[Watched]:
    """The parts of a dataset that stand for ``value``. Collective."""
    if isinstance(value, fem.Function):
        return [WatchedFunction(name, value, spaces)]
    kinds = (False, True) if np.iscomplexobj(value.value) else (False,)
    return [WatchedConstant(name, value, imaginary, spaces.comm) for imaginary in kinds]
