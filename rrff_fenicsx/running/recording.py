"""``rrff run --record``: a program's solves, as datasets."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Structure
from rrff_fenicsx.io.files.atomic import PathLike, require_writable
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.running.recorded_values import Change, Spaces, Value, Watched, watch
from rrff_fenicsx.running.solve_logs import SolveLog, SolveLogs, tell


class Recorder:
    """Keeps each solve on disk as it comes, and makes one dataset a solver at the end.

    Whatever is left out, and why, is told on standard error. If the program is killed, the next
    ``Recorder`` or ``rrff fit`` on this path writes the datasets of what it had.

    Args:
        path: The dataset. With several solvers, each one's label is added to the name. A file that
            is already there is renamed, as ``runs.1.h5`` for ``runs.h5``.
        comm: The program's ranks. Making and closing a recorder are collective on them.

    Raises:
        InputError: The path cannot be written, or another program is recording to it.
    """

    def __init__(self, path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        dataset = Path(path).resolve()  # The program may change its directory.
        require_writable(dataset, comm)
        self._comm, self._logs = comm, SolveLogs(dataset)
        self._solvers: dict[str, _Solver | None] = {}  # None once it is no longer recorded.
        self._written: list[Path] | None = None
        on_root(comm, self._logs.begin)

    def add(
        self,
        solver: str,
        inputs: Mapping[str, Value],
        outputs: Mapping[str, fem.Function],
        continues: bool,
    ) -> None:
        """Keep one converged solve. Collective on the ranks of the outputs' mesh.

        A solve that cannot be kept ends the recording of its solver, and raises nothing.

        Args:
            solver: A label, such as ``heat.py:41``.
            inputs: All that the forms and conditions read, as it was before the solve. One that
                shares its memory with an output now holds the answer, and is left out.
            outputs: The solutions. A rebuilt problem gives new objects under the same names.
            continues: Whether the solve went on from this solver's last answer.
        """
        if self._written is not None or self._solvers.get(solver, True) is None:
            return
        comm = next(iter(outputs.values())).function_space.mesh.comm
        # Its place stays empty unless all goes well, so that nothing follows half a solve.
        recording, self._solvers[solver] = self._solvers.get(solver), None
        try:
            recording = recording or self._start(solver, inputs, outputs, comm)
            recording.add(inputs, outputs, continues)
            self._solvers[solver] = recording
        except Exception as error:  # The program matters more than its recording.
            if comm.rank == 0:
                done = recording.solves if recording else 0
                tell(f"{solver} is not recorded{f' after solve {done}' * (done > 0)}. {error}")

    def close(self) -> list[Path]:
        """Write the datasets, and return their paths."""
        if self._written is None:
            self._written, self._solvers = [], {}
            self._comm.barrier()
            self._written = on_root(self._comm, self._logs.finish)
        return self._written

    def _start(
        self,
        label: str,
        inputs: Mapping[str, Value],
        outputs: Mapping[str, fem.Function],
        comm: MPI.Comm,
    ) -> _Solver:
        # Where ranks solve apart, each group has its own log and dataset.
        leader, number = comm.bcast((self._comm.rank, len(self._solvers)))
        log = self._logs.new(leader, number)
        return _Solver(label + f" on rank {leader}" * (leader > 0), log, inputs, outputs, comm)


class _Solver:
    """Follows one solver's values, and logs those that have changed. Collective."""

    def __init__(
        self,
        label: str,
        log: SolveLog,
        inputs: Mapping[str, Value],
        outputs: Mapping[str, fem.Function],
        comm: MPI.Comm,
    ) -> None:
        self._log, self._comm, self.solves = log, comm, 0
        self._names, spaces = (set(inputs), set(outputs)), Spaces(comm)
        self._inputs = [
            part
            for name, value in inputs.items()
            if not comm.allreduce(_is_among(value, outputs), MPI.LOR)
            for part in watch(name, value, spaces)
        ]
        solutions = [part for name, u in outputs.items() for part in watch(name, u, spaces)]
        self._outputs = [part for part in solutions if part.layout is not None]
        refusals = [_cannot_be_stored(part) for part in solutions if part.layout is None]
        if not self._outputs:
            raise InputError(" ".join(refusals))
        for refusal in refusals if comm.rank == 0 else ():
            tell(f"{label} is recorded in part. {refusal}")
        log.begin(label, (self._side(self._inputs), self._side(self._outputs)))

    def add(
        self, inputs: Mapping[str, Value], outputs: Mapping[str, fem.Function], continues: bool
    ) -> None:
        if other := (inputs.keys() ^ self._names[0]) | (outputs.keys() ^ self._names[1]):
            raise InputError(f"Its inputs or solutions are others now: {', '.join(sorted(other))}.")
        parts = self._inputs + self._outputs
        changes = np.array(
            [part.take(inputs[part.source]) for part in self._inputs]
            + [part.take(outputs[part.source]) for part in self._outputs],
            np.int32,
        )
        self._comm.Allreduce(MPI.IN_PLACE, changes, MPI.MAX)
        for part, change in zip(parts, changes, strict=True):
            if change == Change.SPACE:
                raise InputError(f"{part.name!r} has another space or shape now.")
            if change == Change.MESH:
                raise InputError(f"The mesh of {part.name!r} has moved.")
            if change and part.layout is None:
                raise InputError(_cannot_be_stored(part))
        rows = [
            part.whole() if change or not self.solves else None
            for part, change in zip(parts, changes, strict=True)
            if part.layout is not None
        ]
        with shared_errors(self._comm):
            if self._comm.rank == 0:
                self._log.append(rows, continues)
        self.solves += 1

    def _side(self, parts: list[Watched]) -> PartsLayout:
        layouts = {part.name: part.layout for part in parts if part.layout is not None}
        if not layouts:
            reasons = " ".join(map(_cannot_be_stored, parts))
            raise InputError(reasons or "It reads no Constant or Function.")
        return PartsLayout(Structure.of(layouts), list(layouts.values()), self._comm)


def _is_among(value: Value, outputs: Mapping[str, fem.Function]) -> bool:
    return isinstance(value, fem.Function) and any(
        np.may_share_memory(value.x.array, u.x.array) for u in outputs.values()
    )


def _cannot_be_stored(part: Watched) -> str:
    return f"{part.name!r} cannot be stored: {part.refusal}"
