"""The one definition of the options that name data, and the samples that they give."""

from __future__ import annotations

import functools
import inspect
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from mpi4py import MPI

import h5py
from typer import Argument, Option

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_reader import SampleFiles
from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.spaces.parts import Structure, as_parts, parts_of
from rrff_fenicsx.fem.time.layouts import History
from rrff_fenicsx.io.arrays.array_axes import SamplesAxis
from rrff_fenicsx.io.fields.padding import Tensors
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.samples.plan import Expected, FileOptions, SideFiles, parts_in_one_table
from rrff_fenicsx.io.samples.reader import describe_space
from rrff_fenicsx.io.sources.sources import (
    GridOrder,
    ReadOptions,
    Role,
    matches,
    split_index,
    split_pattern,
)
from rrff_fenicsx.io.storage.container import kind_of
from rrff_fenicsx.io.tables.spelled_numbers import Decimal
from rrff_fenicsx.io.tables.table_file import TextOptions
from rrff_fenicsx.io.values.number_rows import read_numbers
from rrff_fenicsx.modelling.training import require_same_columns
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.running.solve_logs import finish_interrupted_recording
from rrff_fenicsx.surrogate import Surrogate


def _option(kind: Any, description: str, *names: str) -> Any:
    return Annotated[
        kind, Option(*names, help=description, rich_help_panel="Other programs' files")
    ]


_SOURCE = "as [NAME=]FILE[:KEY], a folder, a 'pattern' or TABLE:COLUMN. Repeat it for parts."
_DATA = Annotated[
    list[str] | None, Argument(help="A dataset file, or a file that holds the samples.")
]
_OPTIONS = {
    "inputs": _option(list[str] | None, f"The inputs, {_SOURCE}"),
    "outputs": _option(list[str] | None, f"The outputs, {_SOURCE}"),
    "parameters": _option(bool, "The inputs are rows of numbers.", "--parameters"),
    "points": _option(str | None, "Where the values are: FILE, FILE:KEY or 'grid'."),
    "input_points": _option(str | None, "As --points, for the inputs alone."),
    "output_points": _option(str | None, "As --points, for the outputs alone."),
    "mesh": _option(str | None, "The mesh that the values are on."),
    "times": _option(str | None, "The samples are runs over times: FILE[:KEY], 'own' or 'even'."),
    "varying_mesh": _option(bool, "Each sample has its own geometry.", "--varying-mesh"),
    "samples_axis": _option(SamplesAxis | None, "The axis that counts samples."),
    "grid_order": _option(GridOrder | None, "How a grid was flattened."),
    "decimal": _option(Decimal | None, "The decimal mark of a text file."),
    "header": _option(bool | None, "Whether a text file's first row is a header."),
    "tensors": _option(Tensors | None, "What DOLFINx's tensors are, if the file does not show it."),
}


def reads_data(*, outputs: bool) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Put the data argument and the file options in place of a command's parameter ``data``."""
    offered = {k: kind for k, kind in _OPTIONS.items() if outputs or not k.startswith("output")}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(data: list[str] | None, **given: Any) -> None:
            options = {name: given.pop(name) for name in offered}
            sides = {
                role: options.pop(role) or [] for role in ("inputs", "outputs") if role in options
            }
            command(data=Data(data or [], sides, FileOptions(**options)), **given)

        own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [
            p.replace(annotation=_DATA, default=None) if p.name == "data" else p for p in own
        ]
        parameters += [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=getattr(FileOptions, name, None),
                annotation=kind,
            )
            for name, kind in offered.items()
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


@dataclass
class Data:
    """What a command was told of its data. All calls are collective.

    Attributes:
        files: The plain arguments: a dataset, or a file for each side that has no option.
        sides: The values of ``--inputs``, and of ``--outputs`` if the command has it.
    """

    files: list[str]
    sides: dict[Role, list[str]]
    options: FileOptions

    @property
    def given(self) -> bool:
        """Whether any data were named."""
        return bool(self.files) or any(self.sides.values())

    def open(
        self,
        model: Surrogate | None = None,
        *,
        output: Path | None = None,
        further: str | None = None,
    ) -> Dataset | SampleFiles:
        """A dataset file, or other programs' files as ``model`` takes them.

        ``output`` must not be one of them, and a column that ``further`` names is no parameter.
        """
        if len(self.files) > 1 or (self.files and all(self.sides.values())):
            raise InputError(
                f"{self.files[-1]} would not be read. To give several files, name their folder, or "
                "put the pattern in quotes so that the shell leaves it whole: --inputs 'run*.npz'."
            )
        named = [*self.files, *(value for side in self.sides.values() for value in side)]
        others = [
            value for value in (*vars(self.options).values(), further) if isinstance(value, str)
        ]
        if output is not None:
            require_apart(output, [_named(value)[1] for value in named] + others)
        if self.files:
            on_root(MPI.COMM_WORLD, lambda: finish_interrupted_recording(self.files[0]))
        if (self.files or "outputs" not in self.sides) and named and _is_dataset(named[0]):
            dataset = self._dataset(named)
            if model is not None:
                require_same_columns(model.metadata, dataset)
            return dataset
        options, sides = self.options, dict(self.sides)
        if model is not None:
            if options.varying_mesh and not model.varying_mesh:
                raise InputError("The model has one mesh, so --varying-mesh does not apply.")
            options = replace(options, varying_mesh=model.varying_mesh)
        no_inputs = not (sides["inputs"] or self.files) if model is None else model.input_space == 0
        if options.varying_mesh and no_inputs:  # The shape is the only input.
            unread = sides.pop("inputs") or ([] if sides else self.files)
            if unread:
                raise InputError(
                    f"The model's only input is the shape, so {unread[0]} is of no use."
                )
        if missing := [role for role, side in sides.items() if not (side or self.files)]:
            raise InputError(f"Name a data file, or give --{missing[0]} FILE[:KEY].")
        comm = MPI.COMM_WORLD
        sources = on_root(comm, lambda: {role: _side(v or self.files) for role, v in sides.items()})
        expected = {} if model is None else _expected(model)
        for role in (role for role in sides if role in expected):
            given = role, sources[role], expected[role], options
            sources[role], headed = on_root(comm, functools.partial(parts_in_one_table, *given))
            expected[role] = replace(expected[role], headings=headed)
        files = SampleFiles(sources, options, comm, expected, [further] if further else [])
        if output is not None:
            require_apart(output, [os.fspath(path) for path in files.paths])
        return files

    def pairs(self, model: Surrogate, *, output: Path | None = None) -> Dataset:
        """The samples to test or calibrate ``model`` on."""
        opened = self.open(model, output=output)
        if isinstance(opened, Dataset):
            return opened
        announce(opened)
        return opened.dataset()

    def _dataset(self, named: list[str]) -> Dataset:
        options = replace(self.options, parameters=False)
        given = [f.name for f in fields(options) if getattr(options, f.name) != f.default]
        if extra := given + [role for role, side in self.sides.items() if side and len(named) > 1]:
            flag = extra[0].replace("_", "-")
            raise InputError(f"{named[0]} is a whole dataset, so --{flag} does not apply.")
        return Dataset.load(named[0])


def announce(opened: Dataset | SampleFiles) -> None:
    """Print what was read, and then raise if the parts differ in their number of samples."""
    if isinstance(opened, SampleFiles):
        for line in opened.summary():
            print(line, flush=True)
        opened.require_equal_counts()
        return
    for role, side in (("Inputs", opened.input_space), ("Outputs", opened.output_space)):
        structure = Structure.of(side)
        for name, space in zip(structure.names, parts_of(side), strict=True):
            title = role if structure.kind == "single" else f"{role} {name}"
            print(f"{title}: {counted(len(opened), 'sample')} {describe_space(space)}", flush=True)


def read_groups(source: str, options: FileOptions) -> list[str]:
    """One label a sample, from a vector or from columns of a table. Collective."""
    text = TextOptions(options.decimal, options.header)
    reading = ReadOptions(samples_axis="first", text=text, times=options.times)
    rows = on_root(MPI.COMM_WORLD, lambda: read_numbers(source, reading).rows)
    if rows.shape[1] > 1 and len(rows) > 1 and split_pattern(source)[1] is None:
        raise InputError(f"{source} has several columns. Name one: --groups FILE:COLUMN.")
    return [" ".join(map(str, row)) for row in (rows.T if len(rows) == 1 else rows)]


def require_apart(output: Path, sources: list[str]) -> None:
    """Refuse to write over a file that is being read. Collective."""

    def check() -> None:
        target = output.resolve()
        # Results may take several files: NAME_0.vtu, NAME_1.vtu, ..., and NAME.numbers.csv.
        suffix = ".vtu" if target.suffix == ".pvd" else target.suffix
        numbered = rf"_\d+{re.escape(suffix)}|" * (suffix in (".vtu", ".xdmf"))
        companion = re.compile(rf"{re.escape(target.stem)}(?:{numbered}\.numbers\.csv)")
        for path in (Path(split_pattern(source)[0]).resolve() for source in sources):
            if path == target or (path.parent == target.parent and companion.fullmatch(path.name)):
                raise InputError(f"{path.name} is read by this command. Choose another --output.")

    on_root(MPI.COMM_WORLD, check)


def _expected(model: Surrogate) -> dict[Role, Expected]:
    columns = model.metadata.get("columns", {})
    fitted = model._fitted()
    inputs, outputs = (
        [isinstance(part, History) for part in as_parts(layout).parts]
        for layout in (fitted.inputs.layout, fitted.outputs)
    )
    return {
        "inputs": Expected(model.input_space, columns.get("inputs", {}), None, inputs),
        "outputs": Expected(model.output_space, columns.get("outputs", {}), model.times, outputs),
    }


def _named(value: str) -> tuple[str | None, str]:
    """The name and the source in ``NAME=FILE:KEY``. A file may be called ``k=1.csv`` too."""
    match = re.fullmatch(r"([^\W\d]\w*)=(.+)", value)
    name = split_pattern(value)[0]
    if match is None or os.path.exists(name) or matches(name):
        return None, value
    return match[1], match[2]


def _side(values: list[str]) -> SideFiles:
    """One source, or parts under the names given, or else those of their keys or files."""
    pairs = [_named(value) for value in values]
    if len(pairs) == 1 and pairs[0][0] is None:
        return values[0]
    names = [name or _default_name(source) for name, source in pairs]
    if (repeat := Counter(names).most_common(1)[0])[1] > 1:
        raise InputError(
            f"Several parts would be called {repeat[0]!r}. Name each, as NAME=FILE:KEY. "
            "For several files of one part, give their folder, or a pattern in quotes."
        )
    return {name: source for name, (_, source) in zip(names, pairs, strict=True)}


def _default_name(source: str) -> str:
    file, key = split_pattern(source)
    key = split_index(key)[0]
    name = Path(file).stem if not key or key[0].isdigit() else re.split("[:/]", key)[-1]
    return re.sub(r"\W+", "_", name).strip("_") or Path(file).parent.name


def _is_dataset(source: str) -> bool:
    def is_ours() -> bool:
        if not (Path(source).is_file() and h5py.is_hdf5(source)):
            return False
        with open_hdf5(source) as file:
            return kind_of(file) is not None

    return on_root(MPI.COMM_WORLD, is_ours)
