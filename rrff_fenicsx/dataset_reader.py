"""Reads other programs' files, folders and tables as a ``Dataset``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of
from rrff_fenicsx.io.arrays.array_axes import SamplesAxis
from rrff_fenicsx.io.fields.padding import Tensors
from rrff_fenicsx.io.files.advice import advice_as_arguments
from rrff_fenicsx.io.samples.plan import (
    Expected,
    FileOptions,
    Points,
    SideFiles,
    planned_parts,
    side_structure,
)
from rrff_fenicsx.io.samples.reader import (
    FieldSamples,
    HistorySamples,
    NumberSamples,
    Spaces,
)
from rrff_fenicsx.io.samples.source_parts import Part
from rrff_fenicsx.io.sources.sources import GridOrder, ReadOptions, Role, Source
from rrff_fenicsx.io.tables.spelled_numbers import Decimal
from rrff_fenicsx.io.values.histories import Histories
from rrff_fenicsx.io.values.number_rows import all_numbers
from rrff_fenicsx.parallel.collective import on_root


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
        InputError: A file is damaged or ambiguous, has NaN in only some samples, or has a name that
            disagrees with its row. The message names the remedy.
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


Samples = NumberSamples | HistorySamples | FieldSamples


class Side:
    """The samples of one side, in the shape that a ``Surrogate`` takes. Collective."""

    def __init__(self, structure: Structure, parts: dict[str, Samples]) -> None:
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
        expected = expected or {}
        self._options, self._spaces = options, Spaces(comm)
        structures = {role: side_structure(role, sides[role], expected.get(role)) for role in sides}
        self._parts: dict[Role, list[Part]] = {}
        notes: list[str] = []

        def plan() -> dict[Role, list[Part]]:
            self._parts = planned_parts(sides, options, expected, others, notes)
            # The other ranks read nothing, so they need no tables, points or rows.
            bare = ReadOptions(varying_mesh=options.varying_mesh)
            return {
                role: [Part(p.name, p.files, bare, None, p.is_numbers) for p in side]
                for role, side in self._parts.items()
            }

        planned = on_root(comm, plan)
        self._parts = self._parts or planned
        self.sides = {
            role: Side(structures[role], {part.name: self._open(part) for part in side})
            for role, side in self._parts.items()
        }
        for role in (role for role in sides if role in expected and not options.varying_mesh):
            spaces = parts_of(expected[role].spaces)
            for samples, space in zip(self.sides[role].parts.values(), spaces, strict=True):
                if isinstance(samples, FieldSamples) and space is not None:
                    samples.require_values_for(space)
        opened = [part for side in self.sides.values() for part in side.parts.values()]
        self.times = next((part.times for part in opened[::-1] if part.times is not None), None)
        if options.times is not None and self.times is None and "outputs" in sides:
            raise InputError("No source has steps, or an axis as long as the times. Check --times.")
        self.inputs, self.outputs = self.sides.get("inputs"), self.sides.get("outputs")
        self.input_space = 0 if self.inputs is None else self.inputs.space
        self.output_space = None if self.outputs is None else self.outputs.space
        self.varying_mesh = options.varying_mesh
        for note in comm.bcast(list(dict.fromkeys(notes))):
            warnings.warn(note, stacklevel=3)

    def __len__(self) -> int:
        return max(map(len, self.sides.values()), default=0)

    @property
    def paths(self) -> list[os.PathLike[str]]:
        """All files of samples."""
        return [
            path for side in self._parts.values() for part in side for path in part.files.paths()
        ]

    def summary(self) -> list[str]:
        """A line for each part, and the first and last of the samples that files were paired to."""
        lines, pairing, paired = [], [], False
        for role, side in self._parts.items():
            for part in side:
                samples, files = self.sides[role].parts[part.name], part.files
                name = "" if self.sides[role].structure.kind == "single" else f" {part.name}"
                runs = f"{counted(len(files.steps), 'run')} of " if files.steps else ""
                origin = f", from {runs}{counted(len(files.paths()), 'file')} {files.order}" * bool(
                    files.order
                )
                lines.append(f"{role.capitalize()}{name}: {samples.describe()}{origin}")
                if files.order and len(files.files) == len(samples):
                    pairing.append(files.names())
                    paired = True
                elif isinstance(samples, HistorySamples):
                    pairing.append([run.name for run in samples.runs])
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

    def columns(self) -> dict[str, dict[str, Any]]:
        """The headings by side and part, and as ``fields`` how mesh files show the outputs."""
        found: dict[str, dict[str, Any]] = {
            role: {name: part.headings for name, part in side.parts.items() if part.headings}
            for role, side in self.sides.items()
        }
        for name, part in self.outputs.parts.items() if self.outputs is not None else ():
            if isinstance(part, FieldSamples) and (label := part.label) is not None:
                shown = label._asdict() | {"components": list(label.components)}
                found.setdefault("fields", {})[name] = shown
        return found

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

    def _open(self, part: Part) -> Samples:
        if part.is_numbers:
            found = on_root(
                self._spaces.comm, lambda: part.in_runs or all_numbers(part.files, part.options)
            )
            return HistorySamples(found) if isinstance(found, Histories) else NumberSamples(found)
        return FieldSamples(
            part.files,
            part.options,
            self._spaces,
            points=part.points,
            mesh=self._options.mesh,
        )


def _abridged(row: np.ndarray) -> str:
    items = [item if isinstance(item, str) else f"{item:.4g}" for item in row[:4]]
    return ", ".join(items) + ", ..." * (len(row) > 4)
