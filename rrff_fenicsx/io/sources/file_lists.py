"""The files of a folder, a pattern or a table's column, in the order of their samples."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import h5py

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import file_named_by, refuse_unread_format
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.sources.sources import (
    ReadOptions,
    Source,
    matches,
    split_pattern,
    split_source,
    table_in,
)
from rrff_fenicsx.io.tables.table import Table

# Where a folder has several kinds, the earlier is preferred.
_FIELDS = (".xdmf", ".xmf", ".pvd", ".pvtu", ".vtu", ".vtk")
_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_TEXT = (".csv", ".tsv", ".txt", ".dat")
_COMPANIONS = {".xdmf": {".h5"}, ".xmf": {".h5"}, ".pvd": {".pvtu", ".vtu"}, ".pvtu": {".vtu"}}
_NATURAL = "in natural order"
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


class FileList(NamedTuple):
    """Files with their keys, and how their order was found. ``order`` is None for a plain file."""

    files: list[Path]
    keys: list[str | None]
    order: str | None = None

    def sources(self) -> list[str]:
        """Each as ``FILE:KEY``."""
        return [f"{f}:{k}" if k else str(f) for f, k in zip(self.files, self.keys, strict=True)]


def list_files(source: Source | Sequence[Source], options: ReadOptions) -> FileList:
    """The files of a source. A list of sources is taken as it is.

    Raises:
        InputError: There are none, they are of several kinds, or their numbering has a gap.
    """
    if not isinstance(source, str | os.PathLike):
        if not (pairs := [split_source(item) for item in source]):
            raise InputError(f"The list of files for the {options.role} is empty.")
        return FileList([path for path, _ in pairs], [key for _, key in pairs], "as listed")
    name, key = split_pattern(source)
    if os.path.isdir(name):
        refuse_unread_format(Path(name))
        found = [path for path in Path(name).iterdir() if not path.name.startswith(".")]
    elif os.path.exists(name) or not re.search(r"[*?\[]", name):
        path, key = split_source(source)
        return _named_in_column(path, key, options) or FileList([path], [key])
    elif not (found := [Path(match) for match in matches(name)]):
        raise InputError(f"No file matches {name}.")
    files = sorted(_of_one_kind(found, name, options), key=_natural)
    for table in _tables(options):
        if paired := _paired(files, table, options):
            return FileList(paired[0], [key] * len(paired[0]), paired[1])
    _require_no_gap(files, name)
    return FileList(files, [key] * len(files), _NATURAL)


def file_numbers(files: list[Path]) -> list[float] | None:
    """The one number in which the names differ, if that is all that they differ in."""
    parts = [_NUMBER.split(str(path)) for path in files]
    if len({tuple(part[::2]) for part in parts}) != 1:
        return None
    numbers = zip(*([float(n) for n in part[1::2]] for part in parts), strict=True)
    varying = {column for column in numbers if len(set(column)) > 1}
    return list(varying.pop()) if len(varying) == 1 else None


def require_same_order(lists: list[FileList]) -> None:
    """Refuse to pair files in natural order with files that a table has put in another."""
    numbered = [(files, numbers) for files in lists if (numbers := file_numbers(files.files))]
    for files, numbers in numbered:
        for other, theirs in numbered:
            if files.order == _NATURAL and sorted(theirs) == numbers != theirs:
                i = next(i for i, number in enumerate(numbers) if number != theirs[i])
                raise InputError(
                    f"{files.files[i]} would be paired with {other.files[i]}. Name both in columns "
                    "of one table, and give each as TABLE:COLUMN."
                )


def _natural(path: Path) -> tuple[list[object], str]:
    parts = _NUMBER.split(str(path).lower())
    return [float(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def _of_one_kind(found: list[Path], name: str, options: ReadOptions) -> list[Path]:
    used = {Path(split_pattern(other)[0]).resolve() for other in options.others}
    series = Counter(_NUMBER.sub("", str(path)) for path in found)
    kinds: dict[str, list[Path]] = {}
    for path in found:
        # A table or a mesh may lie among the runs, and one of the runs may be the mesh.
        is_other = series[_NUMBER.sub("", str(path))] == 1 and path.resolve() in used
        if not (path.is_dir() or is_other or _is_ours(path)):
            kinds.setdefault(path.suffix.lower(), []).append(path)
    for suffix in list(kinds):
        kinds = {k: v for k, v in kinds.items() if k not in _COMPANIONS.get(suffix, ())}
    readable = [s for s in (*_FIELDS, *_ARRAYS) if s in kinds] or [s for s in _TEXT if s in kinds]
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


def _tables(options: ReadOptions) -> Iterator[Table]:
    for name, _ in map(split_pattern, options.others):
        if Path(name).suffix.lower() in _TEXT and os.path.isfile(name):
            yield options.table(Path(name))


def _paired(files: list[Path], table: Table, options: ReadOptions) -> tuple[list[Path], str] | None:
    """The files in the order of a table's rows, if a column has their names or their numbers."""
    known: dict[object, set[Path]] = {}
    for path in files:
        tails = [Path(*path.parts[i:]) for i in range(len(path.parts))]
        for tail in (*tails, *(tail.with_suffix("") for tail in tails), Path(path.parent.name)):
            known.setdefault(tail, set()).add(path)
    columns: dict[int, list] = {
        column: [Path(word.replace("\\", "/")) for word in words]
        for column, words in table.text.items()
    }
    for column, labels in columns.items():  # The table may name them from another folder.
        columns[column] = [label if label in known else Path(label.name) for label in labels]
    numbers = file_numbers(files) or []
    known |= {number: {path} for number, path in zip(numbers, files, strict=False)}
    for column in table.index_columns():
        ids, own = table.values[:, column].real.tolist(), set(numbers)
        # Neither pandas's row numbers, nor rows from 0 beside files from 1, name files.
        if own and table.headings([column]) != [""] and (set(ids) <= own or own < set(ids)):
            columns[column] = ids
    for column, labels in columns.items():
        found = [known.get(label, set()) for label in labels]
        if 2 * sum(len(paths) == 1 for paths in found) <= min(len(labels), len(files)):
            continue
        order = f"by column {table.listing([column])} of {table.path}"
        chosen: dict[Path, None] = {}
        for row, paths in enumerate(found):
            if len(paths) != 1 or paths <= chosen.keys():
                label = f"{labels[row]:g}" if isinstance(labels[row], float) else labels[row]
                problem = (
                    "no file"
                    if not paths
                    else "several files"
                    if len(paths) > 1
                    else "a file twice"
                )
                raise InputError(f"Pairing {order} finds {problem} for {label}, in row {row + 1}.")
            chosen |= dict.fromkeys(paths)
        table.file_columns.add(column)
        if spare := sorted(set(files) - set(chosen), key=_natural):
            options.notes.append(
                f"{table.path} has no row for {len(spare)} of the files, such as "
                f"{spare[0]}. They are left out."
            )
        return list(chosen), order
    return None


def _require_no_gap(files: list[Path], name: str) -> None:
    numbers = file_numbers(files) or []
    if not all(number.is_integer() for number in numbers):
        return
    gaps = [after - before for before, after in pairwise(numbers)]
    step = max(min(gaps), 1) if len(gaps) > 1 else 1  # Every tenth step is no gap.
    for i, gap in enumerate(gaps):
        if gap != step:
            raise InputError(
                f"The numbering of {name} has a {'gap' if gap else 'repeat'}: {files[i + 1]} "
                f"follows {files[i]}, so later samples would be paired wrongly. Restore what is "
                "missing, or list the file names in a column of the parameter table."
            )
