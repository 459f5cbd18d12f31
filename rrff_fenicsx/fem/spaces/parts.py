"""A side of a model as a list of named parts, and their vectors joined into one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError, counted

Part: TypeAlias = fem.FunctionSpace | int
Spaces: TypeAlias = Part | Mapping[str, Part] | Sequence[Part]


@dataclass(frozen=True)
class Structure:
    """How a side holds its parts. Samples, results and options hold theirs the same way.

    Attributes:
        kind: Whether the side is one bare part, a list or a dict.
        names: The keys of a dict, or the indices of a list.
    """

    kind: Literal["single", "list", "dict"]
    names: tuple[Any, ...] = (0,)

    @classmethod
    def of(cls, side: Spaces) -> Structure:
        if isinstance(side, Mapping):
            return cls("dict", tuple(side))
        if isinstance(side, list | tuple):
            return cls("list", tuple(range(len(side))))
        return cls("single")

    def split(self, value: Any, what: str, *, optional: bool = False) -> list[Any]:
        """One item a part. If they are ``optional``, those that are left out are ``None``."""
        if self.kind == "single":
            return [value]
        if optional and value is None:
            return [None] * len(self.names)
        if self.kind == "list":
            listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            if not listed or len(value) != len(self.names):
                found = f"{len(value)}" if listed else f"a {type(value).__name__}"
                raise InputError(
                    f"{what} must be a list of {counted(len(self.names), 'part')}, not {found}."
                )
            return list(value)
        if not isinstance(value, Mapping):
            raise InputError(
                f"{what} must be a dict of {list(self.names)}, not a {type(value).__name__}."
            )
        if value.keys() - self.names or (len(value) < len(self.names) and not optional):
            raise InputError(f"{what} has the parts {list(value)}, not {list(self.names)}.")
        return [value.get(name) for name in self.names]

    def join(self, items: Iterable[Any]) -> Any:
        if self.kind == "dict":
            return dict(zip(self.names, items, strict=True))
        return list(items) if self.kind == "list" else next(iter(items))

    def titles(self, role: str) -> list[str]:
        """For messages, such as ``input 'load'``."""
        return [role] if self.kind == "single" else [f"{role} {name!r}" for name in self.names]


def parts_of(side: Spaces) -> list[Any]:
    return Structure.of(side).split(side, "A side")


def side_comm(*sides: Spaces | None, default: MPI.Comm | None = None) -> MPI.Comm:
    """The communicator of the last mesh. Without a mesh, ``default`` or ``COMM_WORLD``."""
    spaces = [p for side in sides for p in parts_of(side) if isinstance(p, fem.FunctionSpace)]
    return spaces[-1].mesh.comm if spaces else MPI.COMM_WORLD if default is None else default


class Joined:
    """Vectors that hold those of several layouts in turn, on each rank and in files.

    Attributes:
        parts: The layouts.
        slices: Where each lies in this rank's vector.
    """

    def __init__(self, parts: Sequence[Any], comm: MPI.Comm) -> None:
        self.parts, self.comm = list(parts), comm
        ends = np.cumsum([part.local_size for part in parts]).tolist()
        self.slices = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.size, self.local_size = sum(part.size for part in parts), ends[-1]

    @cached_property
    def columns(self) -> np.ndarray:
        """Where this rank's values go in a file. Collective."""
        return self.join_columns([part.columns for part in self.parts])

    def join_columns(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """From each part's columns in a file of its own."""
        starts = np.cumsum([0, *(part.size for part in self.parts)])
        return np.concatenate([start + own for start, own in zip(starts, columns, strict=False)])

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        """Whole rows in file order, on rank 0. Collective."""
        whole = [p.gather(rows[:, own]) for p, own in zip(self.parts, self.slices, strict=True)]
        if self.comm.rank:
            return None
        return whole[0] if len(whole) == 1 else np.hstack(whole)


class PartsLayout(Joined):
    """The layout of a side that is a list or a dict."""

    def __init__(self, structure: Structure, parts: Sequence[Any], comm: MPI.Comm) -> None:
        super().__init__(parts, comm)
        self.structure = structure
        self.is_complex = tuple(part.is_complex for part in parts)

    @property
    def space(self) -> Spaces:
        return self.structure.join(part.space for part in self.parts)

    def with_parts(self, parts: Sequence[Any]) -> Any:
        """The same side with other layouts of its parts. That of a bare part is the part's own."""
        if self.structure.kind == "single":
            return parts[0]
        return PartsLayout(self.structure, parts, self.comm)

    def function(self, row: np.ndarray) -> Any:
        """The sample with these values. Collective."""
        pairs = zip(self.parts, self.slices, strict=True)
        return named(self.structure, [part.function(row[own]) for part, own in pairs])


def named(structure: Structure, values: Sequence[Any]) -> Any:
    """Join new values. Those of a dict's Functions take their keys as names, which files show."""
    for name, value in zip(structure.names, values, strict=True):
        if structure.kind == "dict" and isinstance(value, fem.Function):
            value.name = name
    return structure.join(values)


def as_parts(layout: Any) -> PartsLayout:
    """Any layout as a list of parts, which may be one."""
    if isinstance(layout, PartsLayout):
        return layout
    return PartsLayout(Structure("single"), [layout], layout.comm)
