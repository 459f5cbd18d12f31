"""The files of a folder, a pattern or a table's column, in the order of their samples."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import file_named_by, refuse_unread_format
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.meshes.vtk_files import VTK_SUFFIXES
from rrff_fenicsx.io.meshes.xdmf_reader import XDMF_SUFFIXES
from rrff_fenicsx.io.sources import pairing
from rrff_fenicsx.io.sources.name_values import natural_key, without_numbers
from rrff_fenicsx.io.sources.natural_order import require_no_gap, require_same_runs
from rrff_fenicsx.io.sources.run_tables import run_tables
from rrff_fenicsx.io.sources.sources import (
    FIELD_SUFFIXES,
    TEXT_SUFFIXES,
    ReadOptions,
    Source,
    joined_source,
    matches,
    split_pattern,
    split_source,
    table_in,
)
from rrff_fenicsx.io.sources.step_files import StepFiles, runs_of_steps

# Where a folder has several kinds, the earlier is preferred.
_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
# The files that one of each kind may only be the index of.
_COMPANIONS = {suffix: {".h5"} for suffix in XDMF_SUFFIXES} | {
    suffix: set(VTK_SUFFIXES[i + 1 :]) - {".vtk"}
    for i, suffix in enumerate(VTK_SUFFIXES)
    if suffix.startswith(".p") or suffix in (".vtm", ".vtpd")
}


class FileList(NamedTuple):
    """The files of a source, with their keys.

    Attributes:
        order: How their order was found, or None for a plain file.
        steps: Where a file is one step, all files of each run. ``files`` has the first of each.
    """

    files: list[Path]
    keys: list[str | None]
    order: str | None = None
    steps: Sequence[StepFiles] = ()

    def sources(self) -> list[str]:
        """Each as ``FILE:KEY``."""
        return list(map(joined_source, self.files, self.keys))

    def names(self) -> list[str]:
        """Of each file, or of each run of files."""
        return [run.name for run in self.steps] or [str(path) for path in self.files]

    def paths(self) -> list[Path]:
        """Every file that is read."""
        return [path for run in self.steps for path in run.files] or self.files


def list_files(source: Source | Sequence[Source], options: ReadOptions) -> FileList:
    """The files of a source. A list of sources keeps its order.

    Raises:
        InputError: There are none, they are of several kinds, their numbering has a gap, or their
            names disagree with the rows of a table.
    """
    if not isinstance(source, str | os.PathLike):
        if not (pairs := [split_source(item) for item in source]):
            raise InputError(f"The list of files for the {options.role} is empty.")
        files = FileList([path for path, _ in pairs], [key for _, key in pairs], "as listed")
        return _checked(files, options)
    name, key = split_pattern(source)
    if os.path.isdir(name):
        refuse_unread_format(Path(name))
        found = _contents(Path(name))
    elif os.path.exists(name) or not re.search(r"[*?\[]", name):
        path, key = split_source(source)
        named = _named_in_column(path, key, options)
        return _checked(named, options) if named else FileList([path], [key])
    elif not (found := [Path(match) for match in matches(name)]):
        raise InputError(f"No file matches {name}.")
    folders = [path for path in found if path.is_dir()]
    if nested := 2 * len(folders) > len(found):
        for folder in folders:
            refuse_unread_format(folder)
            found += _contents(folder)
    paths = sorted(set(_of_one_kind(found, name, options)), key=lambda p: natural_key(str(p)))
    runs = runs_of_steps(paths, options, nested=nested)
    paths = [run.files[0] for run in runs] or paths
    names = FileList(paths, [], steps=runs).names()
    if (paired := pairing.pair_with_rows(names, options)) is None:
        require_no_gap(names, name)
    chosen, order = paired or (list(range(len(paths))), pairing.NATURAL)
    steps = [runs[i] for i in chosen] if runs else []
    return FileList([paths[i] for i in chosen], [key] * len(chosen), order, steps)


def require_same_order(lists: list[FileList]) -> None:
    """Refuse to pair files in natural order with files whose names are those of other runs."""
    for files in (files for files in lists if files.order == pairing.NATURAL):
        for other in (other for other in lists if other.files != files.files):
            require_same_runs(files.names(), other.names())


def _checked(files: FileList, options: ReadOptions) -> FileList:
    pairing.require_rows_agree(files.names(), run_tables(options))
    return files


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(".")]


def _of_one_kind(found: list[Path], name: str, options: ReadOptions) -> list[Path]:
    used = {Path(split_pattern(other)[0]).resolve() for other in options.others}
    series = Counter(without_numbers(str(path)) for path in found)
    kinds: dict[str, list[Path]] = {}
    for path in found:
        # A table or a mesh may lie among the runs, and one of the runs may be the mesh.
        is_other = series[without_numbers(str(path))] == 1 and path.resolve() in used
        if not (path.is_dir() or is_other or _is_ours(path)):
            kinds.setdefault(path.suffix.lower(), []).append(path)
    for suffix in list(kinds):
        kinds = {k: v for k, v in kinds.items() if k not in _COMPANIONS.get(suffix, ())}
    readable = [s for s in (*FIELD_SUFFIXES, *_ARRAYS) if s in kinds]
    readable = readable or [s for s in TEXT_SUFFIXES if s in kinds]
    if not readable and len(kinds) == 1:
        readable = list(kinds)
    if not readable:
        for paths in kinds.values():
            refuse_unread_format(paths[0])
        raise InputError(
            f"{name} has no file of samples. For one folder a run, give a pattern such as "
            f"'{Path(name, '*', 'result.vtu')}'."
        )
    stems = {frozenset(path.with_suffix("") for path in kinds[suffix]) for suffix in readable}
    if len(stems) > 1:
        raise InputError(
            f"{name} has files of several kinds: {', '.join(readable)}. Choose with a pattern in "
            f"quotes, such as '{kinds[readable[0]][0].parent / ('*' + readable[0])}'."
        )
    files = kinds.pop(readable[0])
    if kinds:
        options.notes.append(f"Of {name}, only the {readable[0]} files are read.")
    return files


def _is_ours(path: Path) -> bool:
    """Whether it is a model that was saved among the runs."""
    if path.suffix != ".h5" or not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return "model" in str(file.attrs.get("format", ""))


def _named_in_column(path: Path, key: str | None, options: ReadOptions) -> FileList | None:
    """The files of ``TABLE:COLUMN`` or ``TABLE:COLUMN:KEY``."""
    if key is None or (table := table_in(path, options)) is None:
        return None
    heading, _, inner = key.partition(":")
    columns = [int(heading) - 1] if heading.isdecimal() else table.headed(heading)
    names = table.text.get(columns[0], []) if len(columns) == 1 else []
    if not any(re.search(r"\.[a-zA-Z]\w{0,4}$", name) for name in names):
        return None
    if "" in names:
        raise InputError(f"Row {names.index('') + 1} of {path} names no file in column {heading}.")
    files = [file_named_by(path, name) for name in names]
    return FileList(files, [inner or None] * len(files), f"by column {heading} of {path}")
