"""Writes samples as arrays: fields and numbers to .npz, and numbers alone to .csv."""

import csv
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.file_cells import file_cells_of
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.transfer.interpolation import require_in_space
from rrff_fenicsx.fem.transfer.nodal_values import natural_degree
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.fem.transfer.probe import parts
from rrff_fenicsx.io.files.atomic import draft_for, publish, write_text
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.io.results.drawing import Drawing
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory

Parts = Mapping[Any, Any]


def is_history(value: Any) -> bool:
    """Whether a part is a list of steps, which then knows its times."""
    return getattr(value, "times", None) is not None


def write_npz(
    path: Path, samples: Iterable[Parts], points: ArrayLike | None, comm: MPI.Comm
) -> None:
    """Write ``values`` and ``points``, or for a named part ``NAME`` and ``NAME_points``.

    Collective. The steps of a history follow the samples as a second axis, with their ``times``.
    """
    arrays: dict[str, Any] = {"samples_axis": "first"}
    readers: dict[str | None, Callable[[Function, int], np.ndarray]] = {}
    rows: dict[str, list[np.ndarray]] = {}

    def array(name: str | None, value: Any, number: int) -> np.ndarray:
        if is_history(value):
            arrays["times"] = value.times
            return np.stack([array(name, step, number) for step in value])
        if not isinstance(value, Function):
            return np.asarray(value)
        if name not in readers:
            own, readers[name] = _reader(value, points)
            arrays["points" if name is None else f"{name}_points"] = own
        return readers[name](value, number)

    for count, sample in enumerate(samples, start=1):
        for name, value in sample.items():
            values = array(name, value, count - 1)
            if comm.rank == 0:
                rows.setdefault(name or "values", []).append(values)
        if count.bit_count() == 1:
            # Enough to double what is held, and then to stack it.
            with shared_errors(comm):
                needed = 3 * count * sum(part[0].nbytes for part in rows.values())
                require_memory(needed, "Writing one .npz file", "Write .xdmf or .pvd instead.")

    def save() -> None:
        arrays.update({name: np.stack(part) for name, part in rows.items()})
        draft = draft_for(path)
        with writing(path), draft.open("wb") as file:
            np.savez(file, **arrays)
        publish(draft, path)

    on_root(comm, save)


def _reader(
    first: Function, points: ArrayLike | None
) -> tuple[np.ndarray, Callable[[Function, int], np.ndarray]]:
    space, placement = first.function_space, Placement(first.function_space.mesh)
    if points is None:
        degree = max(natural_degree(u.function_space) for u in parts(first))
        own = space.mesh.comm.bcast((cells := file_cells_of(space.mesh)) and cells.degree)
        drawing = Drawing(space.mesh, degree, degree if degree in (0, own) else None)
    else:
        evaluate = evaluate_at(space, points)

    def read(u: Function, number: int) -> np.ndarray:
        with shared_errors(space.mesh.comm):
            try:
                require_in_space(u, space, f"Function {number}")
            except InputError as error:
                raise InputError(
                    f"{error} An .npz file holds one space. Write .xdmf or .pvd."
                ) from None
        if points is None and placement.moved():
            raise InputError("The mesh moves, but .npz holds one set of points. Write .xdmf.")
        if points is None:
            values = np.hstack([drawing.values(part, on_cells=degree == 0) for part in parts(u)])
        else:
            values = evaluate(u)
        return values.reshape(-1, *space.value_shape) if space.value_size > 1 else values[:, 0]

    if points is not None:
        return np.asarray(points), read
    return drawing.points if degree else drawing.centres, read


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write rows under their keys as headings. Not collective."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())
