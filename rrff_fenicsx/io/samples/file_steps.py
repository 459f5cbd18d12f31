"""The steps of a field: those of one file, or of a run that has a file for each."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.arrays.array_files import Index
from rrff_fenicsx.io.fields.steps import Frame, Step
from rrff_fenicsx.io.fields.vtk_fields import vtk_field_steps
from rrff_fenicsx.io.fields.xdmf_fields import xdmf_steps
from rrff_fenicsx.io.meshes.vtk_files import VTK_SUFFIXES, stated_time
from rrff_fenicsx.io.meshes.xdmf_reader import XDMF_SUFFIXES
from rrff_fenicsx.io.sources.sources import ReadOptions, Role, joined_source, split_index
from rrff_fenicsx.io.sources.step_files import StepFiles
from rrff_fenicsx.io.tables.headings import is_clock
from rrff_fenicsx.io.values.number_rows import given_times

Steps = AbstractContextManager[list[Step]]


@contextmanager
def field_steps(path: Path, key: str | None, role: Role) -> Iterator[list[Step]]:
    """The steps of a VTK or XDMF file that a key such as ``u[10:]`` picks."""
    name, index = split_index(key)
    with (
        xdmf_steps(path, name, role)
        if path.suffix.lower() in XDMF_SUFFIXES
        else nullcontext(vtk_field_steps(path, name, role)) as steps
    ):
        yield [steps[i] for i in _picked(len(steps), index, joined_source(path, key))]


def run_steps(
    run: StepFiles,
    first: StepFiles,
    index: Index,
    open_file: Callable[[Path], Steps],
    options: ReadOptions,
) -> Steps:
    """The steps of a run that ``index`` picks. Each opens its own file when it is read."""

    @contextmanager
    def only_step(path: Path) -> Iterator[Step]:
        with open_file(path) as steps:
            if len(steps) != 1:
                raise InputError(
                    f"{path} has {len(steps)} steps, but is taken for one step of {run.name}. Give "
                    "a pattern that matches one series a run, or pass --samples-axis first."
                )
            yield steps[0]

    def read(path: Path) -> Frame:
        with only_step(path) as step:
            return step.read()

    def own_time(path: Path) -> float | None:
        with only_step(path) as step:
            return stated_time(path) if path.suffix.lower() in VTK_SUFFIXES else step.time

    picked = _picked(len(run.files), index, run.name)
    files = [run.files[i] for i in picked]
    if len(files) == 1:
        times: list[float | None] = [None]
    elif (start := own_time(files[0])) is not None and start != own_time(files[1]):
        times = [start, *map(own_time, files[1:])]
        if None in times:
            raise InputError(f"{files[times.index(None)]} holds no time, and {files[0]} does.")
    else:
        times = [*_named_times(run, first, picked, options)]
    return nullcontext([Step(t, partial(read, path)) for t, path in zip(times, files, strict=True)])


def _named_times(
    run: StepFiles, first: StepFiles, picked: np.ndarray, options: ReadOptions
) -> list[float]:
    """The numbers in the names, or the times that were given for them if they count steps."""
    numbers, given = np.array(run.numbers)[picked], given_times(options)
    fits = given is not None and len(given) == len(numbers)
    counts = not run.are_times or (
        fits and not (numbers % 1).any() and run.numbers == first.numbers
    )
    if isinstance(options.times, str) and options.times == "even":
        return numbers.tolist()
    if counts and (odd := sorted(set(run.numbers) ^ set(first.numbers))):
        raise InputError(
            f"Only one of {first.name} and {run.name} has step {odd[0]:g}, and their files hold no "
            "times. Restore that step, name the files after their times, as in t_0.25.vtu, or "
            "pass --times even."
        )
    if counts and given is not None:
        if not fits:
            raise InputError(
                f"{run.name} has {len(numbers)} steps, and there are {len(given)} times."
            )
        return given.tolist()
    if options.times is None and not is_clock(run.label):
        options.notes.append(
            f"The files of {first.name} hold no times, so the numbers in their names are taken as "
            "the times. To give others, pass --times FILE:KEY."
        )
    return numbers.tolist()


def _picked(count: int, index: Index, name: str) -> np.ndarray:
    try:
        picked = np.atleast_1d(np.arange(count)[index])
    except IndexError:
        picked = np.arange(0)
    if not len(picked):
        raise InputError(f"The key picks none of the {count} steps of {name}.")
    return picked
