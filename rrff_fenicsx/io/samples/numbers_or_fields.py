"""Tells the sources that hold rows of numbers from those that hold fields, where no model does."""

from dataclasses import replace

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.samples.array_source import is_one_number_a_sample
from rrff_fenicsx.io.samples.file_lists import FileList
from rrff_fenicsx.io.samples.listing import Listing
from rrff_fenicsx.io.samples.sources import FIELD_SUFFIXES, ReadOptions, Source, table_in
from rrff_fenicsx.io.samples.table_samples import is_sweep
from rrff_fenicsx.io.tables.headings import of_one_quantity
from rrff_fenicsx.io.tables.table import by_position


def plainly_numbers(
    files: FileList, options: ReadOptions, *, only_file: bool, beside_numbers: bool
) -> bool:
    """Whether a source is one number a sample, or columns that were named as different things.

    So are the inputs of a sweep that is the ``only_file``: they are in its headings. A table
    that gives other numbers too is ``beside_numbers``, and its x and y are parameters.
    """
    path, key = files.files[0], files.keys[0]
    if files.order is not None or path.suffix.lower() in FIELD_SUFFIXES:
        return False
    if (table := table_in(path, options)) is None:
        return is_one_number_a_sample(files.sources()[0], replace(options, notes=[]))
    if is_sweep(table):
        return only_file and key is None and options.role == "inputs"
    if key is None:
        return table.values.shape[1] - len(table.text) == 1
    columns = table.columns(key)
    if set(table.coordinate_columns()) - set(columns) and not beside_numbers:
        return False
    few = len(columns) <= 2 and not any(name[-1:].isdigit() for name in table.headings(columns))
    named = not by_position(key) and (few or not of_one_quantity(table.headings(columns)))
    return len(columns) == 1 or named


def has_own_place(
    files: FileList, points: Source | np.ndarray | None, mesh: Source | None, options: ReadOptions
) -> bool:
    """Whether a source can be read as fields without making up their points."""
    if files.order is not None or files.files[0].suffix.lower() in FIELD_SUFFIXES:
        return True
    try:
        return not Listing(files, points, mesh, replace(options, notes=[])).on_unit_grid
    except InputError:
        return False
