"""What the other sources of a call say of its runs: their parameters, and how many there are."""

import os
from dataclasses import replace
from pathlib import Path

from rrff_fenicsx.io.arrays.array_files import open_arrays
from rrff_fenicsx.io.sources.sources import (
    FIELD_SUFFIXES,
    TEXT_SUFFIXES,
    ReadOptions,
    is_in,
    matches,
    split_index,
    split_pattern,
)
from rrff_fenicsx.io.tables.table import Table

_MOST_PARAMETERS = 50  # A wider array is taken to hold fields.


def run_tables(options: ReadOptions) -> list[Table]:
    """The tables and narrow arrays that may have a row for each run."""
    tables: dict[object, Table] = {}
    for name, key in map(split_pattern, options.beside):
        path = Path(name)
        if not path.is_file() or path.suffix.lower() in FIELD_SUFFIXES:
            continue
        if path.suffix.lower() in TEXT_SUFFIXES:
            tables[path] = options.table(path)
        elif table := _array_table(path, key, options):
            tables[path, key] = table
    return list(tables.values())


def apart_from(path: Path, options: ReadOptions) -> ReadOptions:
    """The options without the other sources in one file."""
    return replace(options, beside=[source for source in options.beside if not is_in(source, path)])


def possible_counts(options: ReadOptions) -> set[int]:
    """The numbers of samples that the other sources may have, as far as is cheap to tell."""
    counts = {len(table.values) for table in run_tables(options)}
    for name, _ in map(split_pattern, options.beside):
        if os.path.isdir(name):
            counts.add(len(matches(os.path.join(name, "*"))))
        elif not os.path.exists(name):
            counts.add(len(matches(name)))
        elif Path(name).suffix.lower() not in FIELD_SUFFIXES and (file := open_arrays(Path(name))):
            end = -1 if options.samples_axis == "last" else 0
            counts |= {shape[end] for shape in file.shapes.values() if shape}
    return counts


def _array_table(path: Path, key: str | None, options: ReadOptions) -> Table | None:
    if (file := open_arrays(path)) is None:
        return None
    key, index = split_index(key)
    key = key or (next(iter(file.shapes)) if len(file.shapes) == 1 else None)
    shape = file.shapes.get(key or "", ())
    if key is None or not 1 <= len(shape) <= 2 or min((*shape, 1)[:2]) > _MOST_PARAMETERS:
        return None
    try:
        rows = file.read(key, index)
    except IndexError:  # The source's own reader words this.
        return None
    rows = rows.reshape(-1, 1) if rows.ndim < 2 or len(rows) == 1 else rows
    rows = rows.T if options.samples_axis == "last" and rows.shape[1] > 1 else rows
    if rows.shape[1] > _MOST_PARAMETERS:
        return None
    name = path.stem if path.suffix.lower() == ".npy" else key.rpartition("/")[2]
    return Table(path, rows.real.astype(float), [name] if rows.shape[1] == 1 else None, {})
