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
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.transfer.interpolation import require_in_space
from rrff_fenicsx.fem.transfer.nodal_values import OutputSites, natural_degree
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.fem.transfer.probe import parts
from rrff_fenicsx.io.files.atomic import draft_for, publish, write_text
from rrff_fenicsx.io.files.paths import writing
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory

Step = Mapping[str | None, Any]


def write_npz(
    path: Path,
    steps: Iterable[Step],
    times: Sequence[float] | None,
    points: ArrayLike | None,
    comm: MPI.Comm,
) -> None:
    """Write ``values`` and ``points``, or for a named part ``NAME`` and ``NAME_points``.

    Collective. With ``times``, that many steps in turn are one sample.
    """
    arrays: dict[str, Any] = {"samples_axis": "first"}
    readers: dict[str | None, Callable[[Function, int], np.ndarray]] = {}
    rows: dict[str, list[np.ndarray]] = {}
    for count, step in enumerate(steps, start=1):
        size = 0
        for name, value in step.items():
            if isinstance(value, Function):
                if name not in readers:
                    own, readers[name] = _reader(value, points)
                    arrays["points" if name is None else f"{name}_points"] = own
                value = readers[name](value, count - 1)
            if comm.rank == 0:
                rows.setdefault(name or "values", []).append(np.asarray(value))
                size += np.asarray(value).nbytes
        if count.bit_count() == 1:
            # Enough to double what is held, and then to stack it.
            with shared_errors(comm):
                require_memory(
                    3 * count * size, "Writing one .npz file", "Write .xdmf or .pvd instead."
                )

    def save() -> None:
        for name, values in rows.items():
            lead = (-1,) if times is None else (-1, len(times))
            arrays[name] = np.stack(values).reshape(*lead, *values[0].shape)
        draft = draft_for(path)
        with writing(path), draft.open("wb") as file:
            np.savez(file, **arrays, **({} if times is None else {"times": np.asarray(times)}))  # type: ignore[arg-type]
        publish(draft, path)

    on_root(comm, save)


def _reader(
    first: Function, points: ArrayLike | None
) -> tuple[np.ndarray, Callable[[Function, int], np.ndarray]]:
    space, placement = first.function_space, Placement(first.function_space.mesh)
    if points is None:
        nodes = OutputSites(space.mesh, max(natural_degree(u.function_space) for u in parts(first)))
    else:
        evaluate = evaluate_at(space, points)

    def read(u: Function, number: int) -> np.ndarray:
        with shared_errors(space.mesh.comm):
            require_in_space(u, space, f"Function {number}")
        if points is None and placement.moved():
            raise InputError("The mesh moves, but .npz holds one set of points. Write .xdmf.")
        values = np.hstack([nodes(part) for part in parts(u)]) if points is None else evaluate(u)
        return values if space.value_size > 1 else values[:, 0]

    return nodes.points if points is None else np.asarray(points), read


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write rows under their keys as headings. Not collective."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())
