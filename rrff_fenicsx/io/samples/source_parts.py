"""The source of each part of a dataset, and whether it holds rows of numbers or fields."""

from dataclasses import dataclass, replace

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.samples.listing import Listing
from rrff_fenicsx.io.sources.file_lists import FileList
from rrff_fenicsx.io.sources.sources import FIELD_SUFFIXES, ReadOptions, Source, table_in
from rrff_fenicsx.io.tables.headings import coordinate_columns, of_one_quantity
from rrff_fenicsx.io.tables.table import by_position
from rrff_fenicsx.io.values.histories import Histories, read_histories
from rrff_fenicsx.io.values.number_rows import is_one_number_a_sample
from rrff_fenicsx.io.values.table_columns import Numbers, is_sweep


@dataclass
class Part:
    """One part's files, and how to read them.

    Attributes:
        in_runs: Its numbers, if they come from runs over time and so have been read already.
    """

    name: str
    files: FileList
    options: ReadOptions
    points: Source | np.ndarray | None
    is_numbers: bool = False
    in_runs: Histories | Numbers | None = None

    @property
    def is_array(self) -> bool:
        """Whether its files are arrays or tables, which have no mesh."""
        return self.files.files[0].suffix.lower() not in FIELD_SUFFIXES


def sort_parts(parts: list[Part], mesh: Source | None, *, parameters: bool) -> None:
    """Set ``is_numbers`` where no model says what the parts are."""
    inputs = [part for part in parts if part.options.role == "inputs"]
    for part in parts:
        part.in_runs = numbers_in_runs(part, mesh)
        part.is_numbers = part.in_runs is not None
    if parameters:
        loose = [part for part in inputs if len(inputs) == 1 or not _has_own_place(part, mesh)]
        for part in loose or inputs[:1]:
            part.is_numbers = True
    for part in parts:
        beside = [p for p in parts if p is not part and p.files.files == part.files.files]
        part.is_numbers = part.is_numbers or _plainly_numbers(part, beside)
    if not parameters and all(part.is_numbers for part in parts):
        for part in parts:  # Vectors as long as the points given are one field each.
            placed = mesh is not None or part.points is not None
            if placed and part.in_runs is None:
                part.is_numbers = not _has_own_place(part, mesh)


def numbers_in_runs(part: Part, mesh: Source | None) -> Histories | Numbers | None:
    """The part's numbers over time, unless it has none, or has points for them."""
    if not part.is_array or (isinstance(part.points, str) and part.points == "grid"):
        return None
    placed = mesh is not None or part.points is not None
    may_be_field = placed or table_in(part.files.files[0], part.options) is None
    try:
        found = read_histories(part.files, part.options)
    except InputError:
        if may_be_field and _has_own_place(part, mesh):
            return None
        raise
    if not isinstance(found, Histories):
        return found
    # One column is no field, and columns x and y beside the time are those of a path.
    if found.headings and (len(found.headings) == 1 or coordinate_columns(found.headings)):
        return found
    return None if may_be_field and _has_own_place(part, mesh) else found


def _plainly_numbers(part: Part, same_file: list[Part]) -> bool:
    """One number a sample, columns named as different things, or the settings of a sweep."""
    path, key = part.files.files[0], part.files.keys[0]
    if part.files.order is not None or not part.is_array:
        return False
    if (table := table_in(path, part.options)) is None:
        return is_one_number_a_sample(part.files.sources()[0], part.options)
    if is_sweep(table):
        return key is None and part.options.role == "inputs" and bool(same_file)
    if key is None:
        return table.values.shape[1] - len(table.text) == 1
    columns = table.columns(key)
    # Beside other numbers, x and y are parameters, such as the position of a source.
    if set(table.coordinate_columns()) - set(columns) and not any(p.is_numbers for p in same_file):
        return False
    names = table.headings(columns)
    few = len(names) <= 3 and not any(name[-1:].isdigit() for name in names)
    return len(names) == 1 or (not by_position(key) and (few or not of_one_quantity(names)))


def _has_own_place(part: Part, mesh: Source | None) -> bool:
    """Whether it can be read as fields without making up their points."""
    if not part.is_array:
        return True
    try:
        listing = Listing(part.files, part.points, mesh, replace(part.options, notes=[]))
    except InputError:
        return False
    return not listing.on_unit_grid
