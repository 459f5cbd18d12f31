"""What names a source of samples, ``FILE:KEY``, and the options with which it is read."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays.array_axes import SamplesAxis
from rrff_fenicsx.io.arrays.array_files import Index, open_arrays
from rrff_fenicsx.io.fields.padding import Tensors
from rrff_fenicsx.io.files.foreign import refuse_unread_format
from rrff_fenicsx.io.files.paths import existing_file
from rrff_fenicsx.io.meshes.exodus_file import EXODUS_SUFFIXES
from rrff_fenicsx.io.meshes.vtk_files import VTK_SUFFIXES
from rrff_fenicsx.io.meshes.xdmf_reader import XDMF_SUFFIXES
from rrff_fenicsx.io.tables.spelled_numbers import Decimal
from rrff_fenicsx.io.tables.table import Table
from rrff_fenicsx.io.tables.table_file import TextOptions, read_table

Source = str | os.PathLike[str]
Role = Literal["inputs", "outputs"]
GridOrder = Literal["c", "fortran"]

FIELD_SUFFIXES = (*XDMF_SUFFIXES, *VTK_SUFFIXES)
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MESH_SUFFIXES = (".msh", ".geo", ".inp", ".xml", *EXODUS_SUFFIXES)
_SLICE = r"\s*(?:-?\d+|(?:-?\d+)?\s*:\s*(?:-?\d+)?(?:\s*:\s*[1-9]\d*)?|\.\.\.)\s*"
_INDEXED = re.compile(rf"(.*)\[({_SLICE}(?:,{_SLICE})*)\]")


@dataclass(frozen=True)
class ReadOptions:
    """How to read one source. ``read_dataset`` describes the options that users give.

    Attributes:
        role: Picks an array of that name, and the option that messages advise.
        headings: The columns that a model was fitted on, to be found in a table of numbers.
        for_model: Whether the samples are for a model that has been fitted.
        other_headings: Those of the model's other parts, on this side.
        over_time: Whether the model that the samples are for has times.
        is_history: Whether that model takes this part as a history.
        others: All other sources of the same call. The columns that they name are taken.
        beside: Those of ``others`` that have something for each sample, unlike points or times.
        name_columns: Collects the tables' columns that were found to name the runs.
        notes: Collects what the user should be told.
        tables: The latest tables, so that the sources in one file parse it once.
    """

    role: Role = "inputs"
    samples_axis: SamplesAxis | None = None
    grid_order: GridOrder | None = None
    text: TextOptions = field(default_factory=TextOptions)
    tensors: Tensors | None = None
    times: Source | np.ndarray | None = None
    varying_mesh: bool = False
    headings: Sequence[str] | None = None
    for_model: bool = False
    other_headings: Sequence[str] = ()
    over_time: bool = False
    is_history: bool = False
    others: Sequence[Source] = ()
    beside: Sequence[Source] = ()
    name_columns: set[tuple[Path, int]] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    tables: dict[Path, Table] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for flag, value, allowed in (
            ("--samples-axis", self.samples_axis, get_args(SamplesAxis)),
            ("--grid-order", self.grid_order, get_args(GridOrder)),
            ("--decimal", self.text.decimal, get_args(Decimal)),
            ("--tensors", self.tensors, get_args(Tensors)),
        ):
            if value is not None and value not in allowed:
                raise InputError(f"{flag} must be {' or '.join(allowed)}, not {value!r}.")

    def table(self, path: Path) -> Table:
        """The table in a text file."""
        table = self.tables.pop(path, None) or read_table(path, self.text)
        self.tables[path] = table
        if len(self.tables) > 3:
            del self.tables[next(iter(self.tables))]
        return table


def split_pattern(source: Source) -> tuple[str, str | None]:
    """The file, folder or pattern of a source, and its key. Either may contain colons."""
    text = os.fspath(source)
    cuts = [len(text), *(i for i in range(len(text) - 1, 0, -1) if text[i] == ":")]
    for exists in (os.path.exists, matches):
        for cut in cuts:
            if exists(text[:cut]):
                return text[:cut], text[cut + 1 :] or None
    return text[: cuts[-1]], None


def joined_source(path: Path, key: str | None) -> str:
    """``FILE`` or ``FILE:KEY``."""
    return f"{path}:{key}" if key else str(path)


def is_in(source: Source, path: Path) -> bool:
    """Whether a source is this file, with or without a key."""
    # Tested as text first, since splitting a pattern lists its files.
    if path.name not in os.fspath(source):
        return False
    name = split_pattern(source)[0]
    return os.path.isfile(name) and os.path.samefile(name, path)


def matches(pattern: str) -> list[str]:
    """The paths that match a pattern with ``*``, ``**``, ``?`` or ``[]``."""
    return glob.glob(os.path.expanduser(pattern), recursive=True)


def split_source(source: Source) -> tuple[Path, str | None]:
    """The one file of ``FILE`` or ``FILE:KEY``, and the key."""
    name, key = split_pattern(source)
    if not os.path.exists(name) and len(found := matches(name)) == 1:
        name = found[0]
    if os.path.exists(name):
        refuse_unread_format(Path(name))
    return existing_file(name), key


def split_index(key: str | None) -> tuple[str | None, Index]:
    """``u`` and the index of a key such as ``u[:, -1]``."""
    if not (key and (match := _INDEXED.fullmatch(key))):
        return key, ()

    def item(text: str) -> object:
        if ":" in text:
            return slice(*(int(end) if end.strip() else None for end in text.split(":")))
        return ... if "." in text else int(text)

    return match[1] or None, tuple(map(item, match[2].split(",")))  # type: ignore[arg-type]


def table_in(path: Path, options: ReadOptions) -> Table | None:
    """The table in a file, or None if it holds arrays or fields."""
    if path.suffix.lower() in _MESH_SUFFIXES:
        raise InputError(
            f"{path} is read only as a mesh, with --mesh. Save its results as .vtu, XDMF or arrays."
        )
    if path.suffix.lower() in FIELD_SUFFIXES or open_arrays(path) is not None:
        return None
    return options.table(path)
