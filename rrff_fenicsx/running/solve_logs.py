"""A recording on disk while its program runs, and the datasets that are made of it.

Only the last solve shows which inputs vary, and an HDF5 file that is open does not survive a kill.
So ``NAME.recording/`` holds two files a solver: a header with the spaces of all its values, written
once, and a log that only grows. Making the datasets needs nothing else, so any later process can.
"""

from __future__ import annotations

import fcntl
import itertools
import json
import os
import re
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.io.storage.container import PathLike, Writer, create_table, reading
from rrff_fenicsx.io.storage.dataset_file import copy_header, write_groups, write_header
from rrff_fenicsx.io.tables.headings import plain_headings

# A smaller change is rounding, as between the steps of np.diff(times). A fit would scale it up to
# the size of the true inputs.
_ROUNDING = 1e-10
_CHECKSUM_BYTES = 4
_ROLES = ("inputs", "outputs")


def tell(message: str) -> None:
    """Neither a warning, which the program may turn into an error, nor part of its output."""
    print(f"rrff: {message}", file=sys.stderr, flush=True)


class Part(NamedTuple):
    role: str
    name: str
    size: int
    is_numbers: bool


class Contents(NamedTuple):
    """What a whole log shows.

    Attributes:
        parts: All that the solver read and wrote.
        kept: The indices of its solutions, and of the inputs that varied.
        groups: The run of each solve.
        usable: Whether each solve's kept values are finite.
        fixed: The values of the Constants that did not vary.
    """

    solver: str
    parts: list[Part]
    kept: list[int]
    groups: np.ndarray
    usable: np.ndarray
    fixed: dict[str, list[float]]

    def why_left_out(self) -> str | None:
        if len(self.groups) < 2:
            return "it was solved only once"
        if all(self.parts[i].role == "outputs" for i in self.kept):
            return "none of its inputs varied"
        return "its values are not finite" if self.usable.sum() < 2 else None


class SolveLog:
    """One solver's two files.

    An entry of the log has a byte for whether the solve continues the last, a byte a part for
    whether that has changed, the float64 values of those that have, and a CRC-32 of all this.
    """

    def __init__(self, file: Path) -> None:
        self.file, self.header = file, file.with_suffix(".h5")

    def begin(self, solver: str, sides: tuple[PartsLayout, PartsLayout]) -> None:
        """Collective."""
        parts = [
            Part(role, name, layout.size, isinstance(layout, ParameterLayout))
            for role, side in zip(_ROLES, sides, strict=True)
            for name, layout in zip(side.structure.names, side.parts, strict=True)
        ]
        with Writer(self.header, "dataset", sides[1].comm) as writer:
            write_header(writer, sides, {"solver": solver, "parts": parts})

    def append(self, rows: Sequence[np.ndarray | None], continues: bool) -> None:
        """``rows`` has None for a part that is as it was."""
        flags = bytes([bool(continues), *(row is not None for row in rows)])
        entry = b"".join([flags, *(row.tobytes() for row in rows if row is not None)])
        with writing(self.file), self.file.open("ab") as stream:
            stream.write(entry)
            stream.write(_checksum(entry))

    def contents(self) -> Contents:
        with reading(self.header, "dataset", None) as header:
            facts = json.loads(header.attrs["metadata"])
        parts = [Part(*part) for part in facts["parts"]]
        kept = {i for i, part in enumerate(parts) if part.role == "outputs"}
        first: list[np.ndarray] = []
        starts: list[bool] = []
        not_finite: dict[int, list[int]] = {}
        for solve, (continues, rows) in enumerate(self._solves(parts)):
            first = first or rows
            starts.append(not continues)
            for i, (row, old) in enumerate(zip(rows, first, strict=True)):
                if i not in kept and row is not old and not _equal_to_rounding(row, old):
                    kept.add(i)
                if not np.isfinite(row).all():
                    not_finite.setdefault(i, []).append(solve)
        usable = np.ones(len(starts), bool)
        usable[[solve for i in kept for solve in not_finite.get(i, [])]] = False
        fixed = {
            part.name: row.tolist()
            for i, (part, row) in enumerate(zip(parts, first, strict=False))
            if part.is_numbers and i not in kept
        }
        groups = np.cumsum([0, *starts[1:]])[: len(starts)]
        return Contents(facts["solver"], parts, sorted(kept), groups, usable, fixed)

    def write_dataset(self, path: Path, contents: Contents) -> None:
        parts, groups = contents.parts, contents.groups[contents.usable]
        sides = {role: [i for i in contents.kept if parts[i].role == role] for role in _ROLES}
        numbers = [parts[i] for i in contents.kept if parts[i].is_numbers]
        columns = {part.name: plain_headings(part.name, part.size) for part in numbers}
        metadata = {
            "solver": contents.solver,
            "fixed": contents.fixed,
            "columns": {"inputs": columns, "outputs": {}},
        }

        def fill(file: Any) -> None:
            with reading(self.header, "dataset", None) as header:
                names = [[parts[i].name for i in own] for own in sides.values()]
                copy_header(header, file, names, metadata)
            write_groups(file, groups if len(np.unique(groups)) < len(groups) else None)
            tables = [
                (create_table(file, role, len(groups), sum(parts[i].size for i in own)), own)
                for role, own in sides.items()
            ]
            solves = itertools.compress(self._solves(parts), contents.usable)
            for sample, (_, rows) in zip(range(len(groups)), solves, strict=False):
                for table, own in tables:
                    table[sample] = np.concatenate([rows[i] for i in own])

        with Writer(path, "dataset", MPI.COMM_SELF) as writer:
            writer.run(fill)
            _move_aside(path)

    def _solves(self, parts: list[Part]) -> Iterator[tuple[bool, list[np.ndarray]]]:
        """Each solve with all its values, up to an entry that a kill cut short."""
        rows = [np.empty(0)] * len(parts)
        with self.file.open("rb") as stream:
            while flags := stream.read(1 + len(parts)):
                changed = [i for i, flag in enumerate(flags[1:]) if flag]
                values = [stream.read(8 * parts[i].size) for i in changed]
                if stream.read(_CHECKSUM_BYTES) != _checksum(b"".join([flags, *values])):
                    if stream.read(1):
                        tell(f"{self.file} is damaged, so its later solves are lost.")
                    return
                rows = rows.copy()
                for i, own in zip(changed, values, strict=True):
                    rows[i] = np.frombuffer(own)
                yield bool(flags[0]), rows


class SolveLogs:
    """The logs of all solvers. No call is collective, and only ``new`` is for every rank."""

    def __init__(self, dataset: Path) -> None:
        self._dataset, self._folder = dataset, dataset.with_name(dataset.name + ".recording")
        self._lock: IO[bytes] | None = None

    def begin(self) -> None:
        self.finish_interrupted()
        if not self._take_lock():
            raise InputError(f"Another program is recording to {self._dataset}.")

    def new(self, rank: int, number: int) -> SolveLog:
        return SolveLog(self._folder / f"{rank:06d}-{number:06d}.log")

    def finish_interrupted(self) -> None:
        if os.path.exists(self._folder / "lock") and self._take_lock():
            tell(f"The last recording to {self._dataset} was interrupted.")
            self.finish()

    def finish(self) -> list[Path]:
        """Write the datasets. The logs are removed only once all are whole."""
        assert self._lock is not None
        with self._lock:
            found = [(log, log.contents()) for log in map(SolveLog, self._files(".log"))]
            for _, contents in found:
                if reason := contents.why_left_out():
                    tell(f"{contents.solver} is not recorded: {reason}.")
            found = [(log, contents) for log, contents in found if not contents.why_left_out()]
            paths = self._paths([contents.solver for _, contents in found])
            for path, (log, contents) in zip(paths, found, strict=True):
                log.write_dataset(path, contents)
                tell(_account(path, contents))
            if not paths:
                older = " That file is from an earlier run." * self._dataset.exists()
                tell(f"Nothing was written to {self._dataset}.{older}")
            drafts = self._folder.glob(".*.tmp")
            for file in [*self._files(".log"), *self._files(".h5"), *drafts, self._folder / "lock"]:
                file.unlink(missing_ok=True)
            with suppress(OSError):  # Someone else's files are in it.
                self._folder.rmdir()
        return paths

    def _take_lock(self) -> bool:
        """The system frees it however its holder ends, so it tells a live run from a killed one."""
        with writing(self._folder):
            self._folder.mkdir(exist_ok=True)
            self._lock = (self._folder / "lock").open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            return False
        except OSError:
            pass  # Lustre and NFS may have no locks.
        return True

    def _files(self, suffix: str) -> list[Path]:
        return sorted(self._folder.glob(f"{'[0-9]' * 6}-{'[0-9]' * 6}{suffix}"))

    def _paths(self, solvers: list[str]) -> list[Path]:
        if len(solvers) == 1:
            return [self._dataset]
        paths: list[Path] = []
        for solver in solvers:
            words = re.findall(r"\w+", re.sub(r"\.py\b", "", solver))
            stem = "-".join([self._dataset.stem, *words])
            stems = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
            paths.append(next(p for p in map(self._dataset.with_stem, stems) if p not in paths))
        return paths


def finish_interrupted_recording(dataset: PathLike) -> None:
    """If a program was killed while it recorded to this path, write what it had. Not collective."""
    if (path := Path(dataset).resolve()).name:
        SolveLogs(path).finish_interrupted()


def _checksum(entry: bytes) -> bytes:
    return zlib.crc32(entry).to_bytes(_CHECKSUM_BYTES)


def _equal_to_rounding(row: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(row, other, rtol=_ROUNDING, atol=0, equal_nan=True)


def _move_aside(path: Path) -> None:
    if path.exists():
        names = (path.with_stem(f"{path.stem}.{n}") for n in itertools.count(1))
        with writing(path):
            older = path.rename(next(name for name in names if not name.exists()))
        tell(f"The earlier {path.name} is now {older.name}.")


def _account(path: Path, contents: Contents) -> str:
    kept = [contents.parts[i] for i in contents.kept]
    inputs, outputs = (", ".join(p.name for p in kept if p.role == role) for role in _ROLES)
    solves, lost = contents.usable.sum(), (~contents.usable).sum()
    account = f"Wrote {path}: {counted(solves, 'solve')} of {contents.solver}"
    account += f", from {inputs} to {outputs}."
    return account + (f" Left out {lost} with values that are not finite." if lost else "")
