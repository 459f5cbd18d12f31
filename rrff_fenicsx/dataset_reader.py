"""Reads other programs' files, folders and tables as a ``Dataset``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of
from rrff_fenicsx.io.arrays.array_axes import SamplesAxis
from rrff_fenicsx.io.fields.padding import Tensors
from rrff_fenicsx.io.files.advice import advice_as_arguments
from rrff_fenicsx.io.samples.reader import FieldSamples, NumberSamples, Spaces
from rrff_fenicsx.io.samples.source_parts import Part, sort_parts
from rrff_fenicsx.io.sources.file_lists import FileList, list_files, require_same_order
from rrff_fenicsx.io.sources.sources import GridOrder, ReadOptions, Role, Source
from rrff_fenicsx.io.tables.spelled_numbers import Decimal
from rrff_fenicsx.io.tables.table_file import TextOptions
from rrff_fenicsx.parallel.collective import on_root

Files = Source | Sequence[Source]
SideFiles = Files | Mapping[str, Files]
Points = Source | np.ndarray | None


def read_dataset(
    inputs: SideFiles | None,
    outputs: SideFiles | None = None,
    *,
    parameters: bool = False,
    points: Points = None,
    input_points: Points = None,
    output_points: Points = None,
    mesh: Source | None = None,
    times: Source | Sequence[float] | np.ndarray | None = None,
    varying_mesh: bool = False,
    samples_axis: SamplesAxis | None = None,
    grid_order: GridOrder | None = None,
    decimal: Decimal | None = None,
    header: bool | None = None,
    tensors: Tensors | None = None,
    comm: MPI.Comm | None = None,
) -> Dataset:
    """Read samples as ``rrff fit`` does. Collective; rank 0 reads the files, one at a time.

    ``metadata["read"]`` says what was read and how it was paired, and ``metadata["columns"]``
    holds the headings of parameters.

    Args:
        inputs: ``FILE`` or ``FILE:KEY``, where the key names an array, a function or columns. In
            place of the file may stand a folder, a pattern, or ``TABLE:COLUMN`` of file names. A
            list gives one file a sample in its order, and a dict gives named parts. None if the
            shape is the only input.
        outputs: The same. By default they are in the inputs' file.
        parameters: The inputs are rows of numbers. Of several parts, those without points are.
        points: Where the values are: ``FILE[:KEY]``, ``FILE:X,Y``, an array, or ``"grid"`` for a
            unit grid. By default the points in the same file, or else a unit grid.
        input_points: As ``points``, for the inputs alone.
        output_points: As ``points``, for the outputs alone.
        mesh: A mesh file. Arrays are on its nodes, vertices or cells, in the file's order, or in
            any order if they have points. VTK and XDMF files have their own.
        times: The samples are runs over these times, those in ``FILE[:KEY]``, their ``"own"``, or
            ``"even"`` ones from 0 to 1.
        varying_mesh: Each sample keeps the geometry of its own file.
        samples_axis: Which end of an array counts the samples.
        grid_order: How a grid was flattened, where only the values or only the points were.
        decimal: The decimal mark, where a text file does not show it.
        header: Whether a text file's first row is a header, where it counts 0, 1, 2, ...
        tensors: Whether DOLFINx's tensors are symmetric, where the file does not show it.
        comm: Communicator of the meshes, by default ``MPI.COMM_WORLD``.

    Raises:
        InputError: A file is damaged, has NaN, or is ambiguous. The message names the remedy.
        MemoryError: The data do not fit in memory.
    """
    options = FileOptions(
        parameters=parameters,
        points=points,
        input_points=input_points,
        output_points=output_points,
        mesh=mesh,
        times=times if times is None or isinstance(times, str | os.PathLike) else np.array(times),
        varying_mesh=varying_mesh,
        samples_axis=samples_axis,
        grid_order=grid_order,
        decimal=decimal,
        header=header,
        tensors=tensors,
    )
    if inputs is None and not (varying_mesh and outputs):
        raise InputError("Name the inputs. Only with varying_mesh and outputs may they be None.")
    given: dict[Role, Any] = {"inputs": inputs, "outputs": inputs if outputs is None else outputs}
    sides = {role: files for role, files in given.items() if files is not None}
    with advice_as_arguments():
        return SampleFiles(sides, options, MPI.COMM_WORLD if comm is None else comm).dataset()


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
    """What a model takes on one side: its spaces, its headings by part, and its times."""

    spaces: Any
    headings: Mapping[str, list[str]] = field(default_factory=dict)
    times: np.ndarray | None = None


class Side:
    """The samples of one side, in the shape that a ``Surrogate`` takes. Collective."""

    def __init__(
        self, structure: Structure, parts: dict[str, NumberSamples | FieldSamples]
    ) -> None:
        self.structure, self.parts = structure, parts
        self.space = structure.join(part.space for part in parts.values())

    def __len__(self) -> int:
        return len(next(iter(self.parts.values())))

    def __iter__(self) -> Iterator[Any]:
        return map(self.structure.join, zip(*self.parts.values(), strict=True))


class SampleFiles:
    """The files of one call, listed, paired and opened. Collective.

    Args:
        sides: The sources of the inputs, and of the outputs if they are needed.
        options: How to read them.
        comm: Communicator of the meshes.
        expected: What a model takes. Without it, the files and options decide.
        others: Further sources of the call, whose columns are no samples.

    Like a ``Dataset`` it has ``inputs``, ``outputs``, their spaces, ``times`` and ``varying_mesh``,
    but each pass over a side reads the files again.
    """

    def __init__(
        self,
        sides: Mapping[Role, SideFiles],
        options: FileOptions,
        comm: MPI.Comm,
        expected: Mapping[Role, Expected] | None = None,
        others: Sequence[Source] = (),
    ) -> None:
        self._options, self._expected, self._spaces = options, expected or {}, Spaces(comm)
        self._notes: list[str] = []
        self._structures = {role: self._structure(role, given) for role, given in sides.items()}
        self._base = ReadOptions(
            samples_axis=options.samples_axis,
            grid_order=options.grid_order,
            text=TextOptions(options.decimal, options.header),
            tensors=options.tensors,
            times=options.times,
            varying_mesh=options.varying_mesh,
            notes=self._notes,
        )
        self._parts: dict[Role, list[Part]] = {}

        def plan() -> dict[Role, list[tuple[str, FileList, bool]]]:
            self._parts = {role: self._listed(role, sides, others) for role in sides}
            self._tell_numbers_from_fields()
            require_same_order([part.files for side in self._parts.values() for part in side])
            return {
                r: [(p.name, p.files, p.is_numbers) for p in side]
                for r, side in self._parts.items()
            }

        planned = on_root(comm, plan)
        if comm.rank > 0:
            self._parts = {
                role: [
                    Part(name, files, self._base, None, numbers) for name, files, numbers in side
                ]
                for role, side in planned.items()
            }
        self.sides = {
            role: Side(self._structures[role], {part.name: self._open(part) for part in side})
            for role, side in self._parts.items()
        }
        opened = [part for side in self.sides.values() for part in side.parts.values()]
        self.times = next((part.times for part in opened[::-1] if part.times is not None), None)
        if options.times is not None and self.times is None and "outputs" in sides:
            raise InputError("No source has steps, or an axis as long as the times. Check --times.")
        self.inputs, self.outputs = self.sides.get("inputs"), self.sides.get("outputs")
        self.input_space = 0 if self.inputs is None else self.inputs.space
        self.output_space = None if self.outputs is None else self.outputs.space
        self.varying_mesh = options.varying_mesh
        for note in comm.bcast(list(dict.fromkeys(self._notes))):
            warnings.warn(note, stacklevel=3)

    def __len__(self) -> int:
        return max(map(len, self.sides.values()), default=0)

    @property
    def paths(self) -> list[os.PathLike[str]]:
        """All files of samples."""
        return [path for side in self._parts.values() for part in side for path in part.files.files]

    def summary(self) -> list[str]:
        """A line for each part, and the first and last of the samples that files were paired to."""
        lines, pairing, paired = [], [], False
        for role, side in self._parts.items():
            for part in side:
                samples, files = self.sides[role].parts[part.name], part.files
                name = "" if self._structures[role].kind == "single" else f" {part.name}"
                origin = f", from {len(files.files)} files {files.order}" if files.order else ""
                lines.append(f"{role.capitalize()}{name}: {samples.describe()}{origin}")
                if files.order and len(files.files) == len(samples):
                    pairing.append([str(path) for path in files.files])
                    paired = True
                elif isinstance(samples, NumberSamples):
                    pairing.append([_abridged(row) for row in samples.rows])
        rows = [
            f"  {i}: " + "  ->  ".join(row) for i, row in enumerate(zip(*pairing, strict=False))
        ]
        return lines + (
            (rows if len(rows) <= 12 else [*rows[:8], "  ...", *rows[-3:]]) if paired else []
        )

    def require_equal_counts(self) -> None:
        """Raise unless all parts have as many samples."""
        counts = [
            (len(part), role if len(side.parts) == 1 else f"{role} of {name}")
            for role, side in self.sides.items()
            for name, part in side.parts.items()
        ]
        for count, what in counts[1:]:
            if count != counts[0][0]:
                raise InputError(f"There are {counts[0][0]} {counts[0][1]} but {count} {what}.")

    def columns(self) -> dict[str, dict[str, list[str]]]:
        """The headings of the parts that have them, by side and part."""
        return {
            role: {name: part.headings for name, part in side.parts.items() if part.headings}
            for role, side in self.sides.items()
        }

    def dataset(self) -> Dataset:
        """All samples, in the spaces of the first."""
        self.require_equal_counts()
        dataset = Dataset(
            self.input_space,
            self.output_space,
            self.inputs,
            self.outputs or [],
            times=self.times,
            varying_mesh=self.varying_mesh,
            comm=self._spaces.comm,
        )
        dataset.metadata = {"columns": self.columns(), "read": self.summary()}
        return dataset

    def _structure(self, role: Role, given: SideFiles) -> Structure:
        own = Structure("dict", tuple(given)) if isinstance(given, Mapping) else Structure("single")
        if role not in self._expected:
            return own
        wanted = Structure.of(self._expected[role].spaces)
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

    def _listed(
        self, role: Role, sides: Mapping[Role, SideFiles], others: Sequence[Source]
    ) -> list[Part]:
        given, names = sides[role], self._structures[role].names
        sources = _sources(given)
        if isinstance(given, Mapping) and set(given) == set(names):
            sources = [given[name] for name in names]
        own = self._options.input_points if role == "inputs" else self._options.output_points
        points = self._options.points if own is None else own
        everything = [s for side in sides.values() for s in _sources(side)]
        everything += [*others, points, self._options.mesh, self._options.times]
        parts = []
        for name, source in zip(map(str, names), sources, strict=True):
            rest = [s for s in everything if isinstance(s, str | os.PathLike) and s is not source]
            expected = self._expected.get(role, Expected(None))
            times = expected.times if self._options.times is None else self._options.times
            options = replace(
                self._base,
                role=role,
                others=rest,
                headings=expected.headings.get(name),
                times=times,
            )
            part = Part(name, list_files(source, options), options, points)
            if role == "inputs" and "outputs" in sides and not (part.is_array or part.files.order):
                part.options = replace(options, times=None)  # Its steps are the inputs of the runs.
            parts.append(part)
        return parts

    def _tell_numbers_from_fields(self) -> None:
        options, parts = self._options, [part for side in self._parts.values() for part in side]
        if not self._expected:
            sort_parts(parts, options.mesh, parameters=options.parameters)
        else:
            for role, side in self._parts.items():
                for part, space in zip(side, parts_of(self._expected[role].spaces), strict=True):
                    part.is_numbers = isinstance(space, int)
            if options.parameters and not any(
                part.is_numbers for part in self._parts.get("inputs", [])
            ):
                raise InputError("The model's inputs are fields, so --parameters does not apply.")
        placed = options.mesh is not None or any(part.points is not None for part in parts)
        if (
            placed
            and not options.varying_mesh
            and not any(part.is_array and not part.is_numbers for part in parts)
        ):
            self._notes.append(
                "No source is an array of fields, so --mesh and --points are not used."
            )

    def _open(self, part: Part) -> NumberSamples | FieldSamples:
        if part.is_numbers:
            return NumberSamples(part.files, part.options, self._spaces.comm)
        return FieldSamples(
            part.files,
            part.options,
            self._spaces,
            points=part.points,
            mesh=self._options.mesh,
        )


def _sources(side: SideFiles) -> list[Any]:
    return list(side.values()) if isinstance(side, Mapping) else [side]


def _abridged(row: np.ndarray) -> str:
    items = [item if isinstance(item, str) else f"{item:.4g}" for item in row[:4]]
    return ", ".join(items) + ", ..." * (len(row) > 4)
