"""Lists the files of one call, pairs them, and tells numbers from fields, on one process."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of
from rrff_fenicsx.io.arrays.array_axes import SamplesAxis
from rrff_fenicsx.io.fields.padding import Tensors
from rrff_fenicsx.io.samples.source_parts import Part, numbers_in_runs, sort_parts
from rrff_fenicsx.io.sources.file_lists import list_files, require_same_order
from rrff_fenicsx.io.sources.sources import (
    TEXT_SUFFIXES,
    GridOrder,
    ReadOptions,
    Role,
    Source,
    split_pattern,
)
from rrff_fenicsx.io.tables.headings import plain_headings
from rrff_fenicsx.io.tables.spelled_numbers import Decimal
from rrff_fenicsx.io.tables.table_file import TextOptions, read_table
from rrff_fenicsx.io.values.histories import Histories

Files = Source | Sequence[Source]
SideFiles = Files | Mapping[str, Files]
Points = Source | np.ndarray | None


@dataclass(frozen=True)
class FileOptions:
    """The options of ``read_dataset``, which the commands share."""

    parameters: bool = False
    points: Points = None
    input_points: Points = None
    output_points: Points = None
    mesh: Source | None = None
    times: Source | np.ndarray | None = None
    varying_mesh: bool = False
    samples_axis: SamplesAxis | None = None
    grid_order: GridOrder | None = None
    decimal: Decimal | None = None
    header: bool | None = None
    tensors: Tensors | None = None


@dataclass(frozen=True)
class Expected:
    """What a model takes on one side.

    Attributes:
        headings: Of the numbers, by part.
        histories: Whether each part changes with time.
    """

    spaces: Any
    headings: Mapping[str, list[str]] = field(default_factory=dict)
    times: np.ndarray | None = None
    histories: Sequence[bool] = ()


def side_structure(role: Role, given: SideFiles, expected: Expected | None) -> Structure:
    """The parts of one side: those that a model has, or else those that were given."""
    own = Structure("dict", tuple(given)) if isinstance(given, Mapping) else Structure("single")
    if expected is None:
        return own
    wanted = Structure.of(expected.spaces)
    misplaced = set(own.names) != set(wanted.names) and any(
        name in wanted.names and name != other
        for name, other in zip(own.names, wanted.names, strict=False)
    )
    if len(own.names) != len(wanted.names) or misplaced:
        names = ", ".join(map(str, wanted.names))
        raise InputError(
            f"The model takes one source of {role}, not {len(own.names)}. For several files, "
            "give a folder, or a pattern in quotes."
            if wanted.kind == "single"
            else f"The model's {role} are {names}. Give --{role} NAME=FILE[:KEY] for each."
        )
    return wanted


def parts_in_one_table(
    role: Role, given: SideFiles, expected: Expected, options: FileOptions
) -> tuple[SideFiles, Mapping[str, list[str]]]:
    """The sources and the headings of a side, with one table shared among its parts of numbers.

    A part that was not fitted to a table goes by its name. Not collective.
    """
    structure, sizes = Structure.of(expected.spaces), parts_of(expected.spaces)
    if not isinstance(given, str) or len(sizes) < 2 or not all(isinstance(n, int) for n in sizes):
        return given, expected.headings
    file, key = split_pattern(given)
    if key is not None or not (Path(file).is_file() and Path(file).suffix.lower() in TEXT_SUFFIXES):
        return given, expected.headings
    headed = {
        name: expected.headings.get(name) or plain_headings(name, size)
        for name, size in zip(map(str, structure.names), sizes, strict=True)
    }
    listed = [heading for own in headed.values() for heading in own]
    if len(set(listed)) < len(listed) or any(heading.isdecimal() for heading in listed):
        return given, expected.headings
    if not read_table(Path(file), TextOptions(options.decimal, options.header)).names:
        raise InputError(
            f"{file} has no headings. Head its columns {', '.join(listed)}, or give "
            f"--{role} NAME=FILE:COLUMNS for each of {', '.join(headed)}."
        )
    return dict.fromkeys(structure.names, given), headed


def planned_parts(
    sides: Mapping[Role, SideFiles],
    options: FileOptions,
    expected: Mapping[Role, Expected],
    others: Sequence[Source],
    notes: list[str],
) -> dict[Role, list[Part]]:
    """Each side's parts, with their files in the order of the samples. See ``SampleFiles``."""
    base = ReadOptions(
        samples_axis=options.samples_axis,
        grid_order=options.grid_order,
        text=TextOptions(options.decimal, options.header),
        tensors=options.tensors,
        varying_mesh=options.varying_mesh,
        for_model=bool(expected),
        over_time=any(any(side.histories) for side in expected.values()),
        beside=_named([*(s for side in sides.values() for s in _sources(side)), *others]),
        notes=notes,
    )
    planned = {
        role: _listed(given, options, expected.get(role), replace(base, role=role))
        for role, given in sides.items()
    }
    for part in planned.get("inputs", []) if "outputs" in sides else []:
        if not (part.is_array or part.files.order):  # Its steps are the inputs of the runs.
            part.options = replace(part.options, times=None)
    parts = [part for side in planned.values() for part in side]
    if expected:
        _sort_as_expected(planned, expected, options)
    else:
        sort_parts(parts, options.mesh, parameters=options.parameters)
    placed = options.mesh is not None or any(part.points is not None for part in parts)
    has_arrays = any(part.is_array and not part.is_numbers for part in parts)
    if placed and not (has_arrays or options.varying_mesh):
        notes.append("No source is an array of fields, so --mesh and --points are not used.")
    require_same_order([part.files for part in parts])
    return planned


def _listed(
    given: SideFiles, options: FileOptions, expected: Expected | None, base: ReadOptions
) -> list[Part]:
    names, sources = side_structure(base.role, given, expected).names, _sources(given)
    if isinstance(given, Mapping) and set(given) == set(names):
        sources = [given[name] for name in names]
    own = options.input_points if base.role == "inputs" else options.output_points
    points = options.points if own is None else own
    expected, parts = expected or Expected(None), []
    headed = expected.headings
    for i, (name, source) in enumerate(zip(map(str, names), sources, strict=True)):
        beside = [other for other in base.beside if other is not source]
        reading = replace(
            base,
            beside=beside,
            others=beside + _named([points, options.mesh, options.times]),
            is_history=any(expected.histories[i : i + 1]),
            headings=headed.get(name),
            other_headings=[h for k in names if str(k) != name for h in headed.get(str(k), [])],
            times=expected.times if options.times is None else options.times,
        )
        parts.append(Part(name, list_files(source, reading), reading, points))
    return parts


def _sort_as_expected(
    planned: dict[Role, list[Part]], expected: Mapping[Role, Expected], options: FileOptions
) -> None:
    for role, side in planned.items():
        for part, space in zip(side, parts_of(expected[role].spaces), strict=True):
            part.is_numbers = isinstance(space, int)
            if part.is_numbers and part.options.over_time:
                found = numbers_in_runs(part, options.mesh)
                if part.options.is_history or not isinstance(found, Histories):
                    part.in_runs = found
    if options.parameters and not any(part.is_numbers for part in planned.get("inputs", [])):
        raise InputError("The model's inputs are fields, so --parameters does not apply.")


def _sources(side: SideFiles) -> list[Any]:
    return list(side.values()) if isinstance(side, Mapping) else [side]


def _named(sources: list[Any]) -> list[Source]:
    return [source for source in sources if isinstance(source, str | os.PathLike)]
