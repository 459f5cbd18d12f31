"""Pairs named runs, such as files, with the rows of a table, and refuses where they disagree."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.sources.name_columns import Link, run_number_link, value_links
from rrff_fenicsx.io.sources.name_values import NameField, name_fields
from rrff_fenicsx.io.sources.natural_order import REMEDY, require_row_order
from rrff_fenicsx.io.sources.run_tables import run_tables
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.tables import headings
from rrff_fenicsx.io.tables.table import Table

NATURAL = "in natural order"
_COARSE = 0.01  # A name that is further from its row's value is worth a warning.


class Pairing(NamedTuple):
    """The run of each row, and a phrase that says how it was found."""

    runs: list[int]
    how: str


def pair_with_rows(names: Sequence[str], options: ReadOptions) -> Pairing | None:
    """The order in which a table has these runs, or None if they stay in their own.

    A column of names goes first, then one of run numbers, then the values in the names.

    Raises:
        InputError: The names and the rows disagree, or can be paired in several ways.
    """
    fields, tables = name_fields(names), run_tables(options)
    for find in (_by_names, _by_run_numbers, _by_values):
        for table in tables:
            if pairing := find(table, names, fields, options):
                require_rows_agree([names[i] for i in pairing.runs], tables)
                if spare := sorted(set(range(len(names))) - set(pairing.runs)):
                    options.notes.append(
                        f"{table.path} has no row for {len(spare)} of the runs, such as "
                        f"{names[spare[0]]}. They are left out."
                    )
                return pairing
    for table in (table for table in tables if len(table.values) == len(names)):
        require_row_order(table, names, [field for field in fields if field.usual], options)
    return None


def require_rows_agree(names: Sequence[str], tables: list[Table]) -> None:
    """Refuse names, one for each row, that carry the table's values in other rows."""
    fields = name_fields(names)
    for table in (table for table in tables if len(table.values) == len(names)):
        links = value_links(table, names, fields)
        agreed = [link for link in links if np.array_equal(link.rows, link.names)]
        for link in links:
            explained = not link.certain and any(
                link.column == other.column or link.field is other.field for other in agreed
            )
            chance = not link.certain and link.field is not None and link.field.is_consecutive
            wrong = np.flatnonzero(link.rows != link.names)
            if len(wrong) and link.is_mostly_shared and not (explained or chance):
                raise InputError(
                    f"{names[wrong[0]]} would be paired with row {wrong[0] + 1} of {table.path}, "
                    f"which has {_cells(table, [link], wrong[0])}. Correct the order or the names."
                )


def _by_names(
    table: Table, names: Sequence[str], _: list[NameField], options: ReadOptions
) -> Pairing | None:
    known: dict[PurePath, set[int]] = {}
    alike: dict[str, set[int]] = {}
    for i, path in enumerate(map(PurePath, names if table.text else ())):
        tails = [PurePath(*path.parts[start:]) for start in range(len(path.parts))]
        for tail in (*tails, *(t.with_suffix("") for t in tails), PurePath(path.parent.name)):
            known.setdefault(tail, set()).add(i)
        for own in (path.name, path.parent.name):
            alike.setdefault(_loosely(own), set()).add(i)
    for column, cells in table.text.items():
        paths = [PurePath(cell.replace("\\", "/")) for cell in cells]
        # The table may name them from another folder.
        found = [known.get(path) or known.get(PurePath(path.name), set()) for path in paths]
        if not any(found) and len(set(cells)) == len(cells):
            found = [alike.get(_loosely(path.name), set()) for path in paths]
        if 2 * sum(len(runs) == 1 for runs in found) > min(len(cells), len(names)):
            options.name_columns.add((table.path, column))
            return _one_each(found, cells, f"by column {table.listing([column])} of {table.path}")
    return None


def _loosely(name: str) -> str:
    """Equal for ``Job 3``, ``job_3.inp`` and ``job3.vtu``."""
    return re.sub(r"[\s_]|\.[a-z]\w{0,4}$", "", name.lower())


def _by_run_numbers(
    table: Table, _: Sequence[str], fields: list[NameField], options: ReadOptions
) -> Pairing | None:
    if (link := run_number_link(table, fields)) is None:
        return None
    if link.field is not None and headings.is_run_word(link.field.label):
        options.name_columns.add((table.path, link.column))
    return _joined(table, [link])


def _by_values(
    table: Table, names: Sequence[str], fields: list[NameField], options: ReadOptions
) -> Pairing | None:
    if not (links := value_links(table, names, fields)):
        return None
    in_step = [link for link in links if np.array_equal(link.rows, link.names)]
    for link in in_step:
        _check_place(table, names, link, links, fields, options)
    links = [
        link
        for link in links
        if link.certain
        or any(link is own for own in in_step)
        or all(link.column != own.column and link.field is not own.field for own in in_step)
    ]
    if len(in_step) == len(links):
        pairing = Pairing(list(range(len(names))), _by_values_of(table, links))
    else:
        _require_unambiguous(table, names, links)
        pairing = _joined(table, links)
    for link in links:
        if link.field is not None:
            named, own = link.field.values[pairing.runs], table.values[:, link.column].real
            off = abs(named - own) > _COARSE * abs(own) + 1e-14 * abs(own).max()
            if off.any():
                options.notes.append(
                    f"{names[pairing.runs[off.argmax()]]} is paired with "
                    f"{_cells(table, [link], off.argmax())} of {table.path}, as its rounded value."
                )
    return pairing


def _check_place(
    table: Table,
    names: Sequence[str],
    link: Link,
    links: list[Link],
    fields: list[NameField],
    options: ReadOptions,
) -> None:
    """In a square grid, either number fits either column. Only their order is left to go by."""
    if link.certain or (field := link.field) is None:
        return
    rivals = [own for own in links if own.field is field and own.is_complete]
    if all(np.array_equal(own.rows, link.rows) for own in rivals):
        return
    taken = [own.field for own in links if own.certain]
    places = [f for f in fields if f.usual == field.usual and f not in taken]
    places = [f for f in places if np.array_equal(f.levels, field.levels)]
    columns = [own.column for own in rivals]
    if len(places) < 2 or field not in places:
        return
    if places.index(field) != columns.index(link.column):
        _require_unambiguous(table, names, rivals)
    options.notes.append(
        f"The numbers in names such as {names[-1]} are taken to be {table.listing(columns)} of "
        f"{table.path}, in this order."
    )


def _require_unambiguous(table: Table, names: Sequence[str], links: list[Link]) -> None:
    for link in (link for link in links if link.field is not None and not link.certain):
        rivals = [
            other
            for other in links
            if other.field is link.field and not np.array_equal(other.rows, link.rows)
        ]
        if rivals or (link.field and link.field.is_counter):
            columns = " or ".join(table.headings([own.column for own in (link, *rivals)]))
            raise InputError(
                f"A number in names such as {names[-1]} may be column {columns} of {table.path}"
                f"{'' if rivals else ', or may only count the runs'}. Put the column's heading "
                "before it in each name, or list the file names in a column of the table."
            )


def _joined(table: Table, links: list[Link]) -> Pairing:
    runs: dict[tuple[int, ...], set[int]] = {}
    for i, codes in enumerate(zip(*(link.names.tolist() for link in links), strict=True)):
        runs.setdefault(codes, set()).add(i)
    rows = zip(*(link.rows.tolist() for link in links), strict=True)
    found = [runs.get(codes, set()) for codes in rows]
    cells = [_cells(table, links, row) for row in range(len(found))]
    return _one_each(found, cells, _by_values_of(table, links))


def _one_each(found: list[set[int]], cells: Sequence[str], how: str) -> Pairing:
    uses: Counter[int] = Counter()
    for row, runs in enumerate(found):
        uses.update(runs)
        if len(runs) != 1 or uses[min(runs)] > 1:
            problem = "several files" if len(runs) > 1 else "a file twice" if runs else "no file"
            raise InputError(
                f"Pairing {how} finds {problem} for {cells[row]}, in row {row + 1}. {REMEDY}"
            )
    return Pairing(list(uses), how)


def _by_values_of(table: Table, links: list[Link]) -> str:
    return f"by column {table.listing(sorted({link.column for link in links}))} of {table.path}"


def _cells(table: Table, links: list[Link], row: int | np.integer) -> str:
    """Such as ``nu=0.1, metal=steel``."""
    columns = sorted({link.column for link in links})
    cells = [
        table.text[i][row] if i in table.text else f"{table.values[row, i].real:.10g}"
        for i in columns
    ]
    names = table.headings(columns)
    return ", ".join(f"{n}={c}" if table.names else c for n, c in zip(names, cells, strict=True))
