"""The samples of one source as rank 0 sees them: groups of steps, each read when it is needed."""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.io.arrays.array_files import Index
from rrff_fenicsx.io.fields.settling import settled
from rrff_fenicsx.io.fields.sites import Sites, at_points, site_choices
from rrff_fenicsx.io.fields.steps import Frame, Step, held
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays
from rrff_fenicsx.io.samples.file_steps import Steps, field_steps, run_steps
from rrff_fenicsx.io.samples.missing import MissingValues
from rrff_fenicsx.io.samples.moved_meshes import moved_meshes
from rrff_fenicsx.io.sources.file_lists import FileList
from rrff_fenicsx.io.sources.sources import (
    FIELD_SUFFIXES,
    ReadOptions,
    Source,
    joined_source,
    split_index,
)
from rrff_fenicsx.io.sources.step_files import StepFiles
from rrff_fenicsx.io.values.array_fields import Fields, read_fields
from rrff_fenicsx.io.values.number_rows import given_times


@dataclass
class _Group:
    name: str
    open: Callable[[], Steps]


class Listing:
    """Opens the first file at once, and the others in their turn.

    A group is a trajectory if there are ``times``. Otherwise each of its steps is a sample.

    Attributes:
        count: Of the samples.
        times: Those that were given, or those of the first trajectory, or None.
        on_unit_grid: Whether the first file has no points, so that they were made up.
        missing: The places that have no value in any sample.
    """

    def __init__(
        self,
        files: FileList,
        points: Source | np.ndarray | None,
        mesh: Source | None,
        options: ReadOptions,
    ) -> None:
        self._points, self._options = points, options
        self._mesh_name = mesh
        self._choices: dict[str, tuple[int, Sites]] | None = None
        self._single = files.order is not None and options.samples_axis is None
        self.count: int = 0
        self.times: np.ndarray | None = None
        self.on_unit_grid = self._one_each = False
        sources = files.sources()
        self.groups = [
            _Group(source, partial(self._open, path, key))
            for source, path, key in zip(sources, files.files, files.keys, strict=True)
        ]
        if files.steps:
            self.groups = [self._run(run, files.steps[0], files.keys[0]) for run in files.steps]
            if files.files[0].suffix.lower() not in FIELD_SUFFIXES:
                self.on_unit_grid = self._fields(sources[0]).on_unit_grid
            self._count_steps(several=True)
        elif files.files[0].suffix.lower() in FIELD_SUFFIXES:
            self._count_steps(len(sources) > 1)
        elif not (options.varying_mesh and files.order is None and self._count_moved(files)):
            self._count_arrays(sources)
        if self.times is not None:
            given = given_times(options)
            self.times, self.count = self.times if given is None else given, len(self.groups)
        frames = (frame for i in range(len(self.groups)) for _, frame in self._raw_frames(i))
        first = next(frames)
        self._finished = settled(first, frames, options.tensors, sources[0])
        first = self._finished(first)
        self.missing = MissingValues(first)
        self.first = self.missing.left_out(first, sources[0])
        if self.missing.count:
            alone = self.missing.total - self.missing.count - len(self.first.values)
            options.notes.append(
                f"{sources[0]} has no values at {self.missing.count} of its {self.missing.total} "
                "places. They are left out of the mesh of every sample"
                + (f", with {alone} more whose cells all touch them." if alone else ".")
            )

    def _run(self, run: StepFiles, first: StepFiles, key: str | None) -> _Group:
        index: Index = ()
        if run.files[0].suffix.lower() in FIELD_SUFFIXES:
            key, index = split_index(key)
        open_file = partial(self._open, key=key)
        return _Group(run.name, partial(run_steps, run, first, index, open_file, self._options))

    def _count_steps(self, several: bool) -> None:
        with self.groups[0].open() as steps:
            self.count, asked = len(steps), self._options.times is not None
            if len(steps) > 1 and (asked or (several and self._single)):
                self.times = np.array([t for t, _ in self._timed(steps, self.groups[0].name)])
        if self.times is None:
            self._count_rest()

    def _count_arrays(self, sources: list[str]) -> None:
        first = self._fields(sources[0])
        self.on_unit_grid, self.times = first.on_unit_grid, first.times
        groups = self._array_groups(first, sources[0])
        if self.times is None:
            self.groups[0], self.count = groups[0], len(first.runs[0]())
            self._count_rest()
        elif not self._single or len(groups) > 1:
            for source in sources[1:]:
                groups += self._array_groups(self._fields(source), source)
            self.groups = groups

    def _count_moved(self, files: FileList) -> bool:
        """Take the samples of an array whose points have moved, if it is one."""
        (source,), index = files.sources(), split_index(files.keys[0])[1]
        points = self._points if isinstance(self._points, str | os.PathLike) else None
        if points == "grid":
            return False
        own = index[:1] if points is None and index and isinstance(index[0], slice) else ()
        meshes = moved_meshes(points or files.files[0], self._mesh_name, self._options.notes, own)
        if not meshes:
            return False
        counts = {name: count for name, (count, _) in site_choices(meshes[0]()).items()}
        try:
            fields = read_fields(
                source, "grid", replace(self._options, samples_axis="first"), counts
            )
        except InputError:
            if self._options.role == "outputs":
                raise
            return False  # An input may lie elsewhere.
        if fields.times is not None:
            raise InputError(f"{source} has times, which cannot be combined with --varying-mesh.")
        values = fields.runs[0]()
        if len(values) != len(meshes):
            raise InputError(
                f"{source} has {counted(len(values), 'sample')}, and points for {len(meshes)}."
            )
        place = next(name for name, count in counts.items() if count == values.shape[1])

        def frame(i: int) -> Frame:
            return Frame(site_choices(meshes[i]())[place][1], values[i])

        steps = [Step(None, partial(frame, i)) for i in range(len(values))]
        self.groups, self.count = [_Group(source, lambda: nullcontext(steps))], len(steps)
        return True

    def _count_rest(self) -> None:
        self._one_each = self._single and self.count == 1
        if self._one_each:
            self.count = len(self.groups)
            return
        for group in self.groups[1:]:
            with group.open() as steps:
                self.count += len(steps)

    def frames(self, group: int) -> Iterator[tuple[float | None, Frame]]:
        """Each step's time, and its values in their true shape, less those of unused nodes."""
        name = self.groups[group].name
        for i, (time, raw) in enumerate(self._raw_frames(group)):
            frame = self._finished(raw)
            if frame.values.shape[1:] != self.first.values.shape[1:]:
                raise InputError(f"{name} has other components than {self.groups[0].name}.")
            yield time, self.missing.left_out(frame, f"In {name}, sample or step {i} (from 0)")

    def _raw_frames(self, group: int) -> Iterator[tuple[float | None, Frame]]:
        name = self.groups[group].name
        with self.groups[group].open() as steps:
            if self.times is not None:
                yield from ((time, step.read()) for time, step in self._timed(steps, name))
                return
            if self._one_each and len(steps) != 1:
                raise InputError(
                    f"{name} has {len(steps)} steps, and {self.groups[0].name} has one. Pick one "
                    "step with a key such as FILE:u[-1], or pass --samples-axis first to take all."
                )
            yield from ((None, step.read()) for step in steps)

    def _timed(self, steps: list[Step], name: str) -> list[tuple[float, Step]]:
        times = [float(i) if step.time is None else step.time for i, step in enumerate(steps)]
        if isinstance(self._options.times, str) and self._options.times == "even":
            times = np.linspace(0, 1, len(steps)).tolist()
        timed = sorted(zip(times, steps, strict=True), key=lambda pair: pair[0])
        if len(steps) < 2 or not (np.diff([time for time, _ in timed]) > 0).all():
            raise InputError(
                f"{name} is not a run of two or more increasing times. Pass --times even to space "
                "its steps from 0 to 1, or --samples-axis first if each step is a sample."
            )
        return timed

    def _open(self, path: Path, key: str | None) -> Steps:
        if path.suffix.lower() in FIELD_SUFFIXES:
            return field_steps(path, key, self._options.role)
        source = joined_source(path, key)
        groups = self._array_groups(self._fields(source), source)
        if len(groups) > 1:
            raise InputError(f"{source} holds several runs. Pass --samples-axis first.")
        return groups[0].open()

    def _fields(self, source: str) -> Fields:
        if self._mesh_name is not None and self._choices is None:
            self._mesh = read_mesh_arrays(self._mesh_name, self._options.notes)
            self._choices = site_choices(self._mesh)
        counts = {name: count for name, (count, _) in (self._choices or {}).items()}
        return read_fields(source, self._points, self._options, counts, single=self._single)

    def _array_groups(self, fields: Fields, source: str) -> list[_Group]:
        def open_run(read: Callable[[], np.ndarray]) -> Steps:
            values = read()
            sites = self._sites(fields, values, source)
            times = [None] * len(values) if fields.times is None else fields.times.tolist()
            return nullcontext([held(sites, *pair) for pair in zip(values, times, strict=True)])

        several = len(fields.runs) > 1
        return [
            _Group(f"Run {i} of {source}" if several else source, partial(open_run, read))
            for i, read in enumerate(fields.runs)
        ]

    def _sites(self, fields: Fields, values: np.ndarray, source: str) -> Sites:
        if fields.points is not None:
            sites, points = (
                at_points(self._mesh if self._choices else None, fields.points),
                fields.points,
            )
        else:
            assert self._choices is not None
            name, *others = (k for k, (n, _) in self._choices.items() if n == values.shape[1])
            if others:
                raise InputError(
                    f"{self._mesh_name} has as many {name} as cells, so {source} may be on either. "
                    "Say where its values are with --points."
                )
            sites, points = self._choices[name][1], self._mesh.points
        axes = points.T[:2]
        if (
            self._options.samples_axis is None
            and values[:2].shape == axes.shape
            and len(values) > 2
            and np.allclose(values[:2], axes, 1e-5, 1e-5 * np.ptp(axes))
        ):
            raise InputError(
                f"The first columns of {source} are the coordinates, not samples. Leave them out "
                "with a key, such as FILE:3- for a table, or pass --samples-axis to keep them."
            )
        return sites
