"""The times and modes of a part that is a history. The part's own record describes one step."""

from __future__ import annotations

from typing import Any

import h5py
import numpy as np

from rrff_fenicsx.fem.time.layouts import History, Modes, ReducedHistory, WholeHistory
from rrff_fenicsx.fem.time.steps import checked_times
from rrff_fenicsx.io.storage.container import (
    Writer,
    damage_reported,
    read_array,
    read_rows,
    write_array,
)
from rrff_fenicsx.parallel.collective import shared_errors


def write_history(writer: Writer, part: str, layout: History) -> None:
    """Collective."""
    name, arrays = f"histories/{part}", {"times": layout.times}
    if isinstance(layout, ReducedHistory):
        arrays["loss"] = np.array(layout.loss)
        steady = np.array([np.nan_to_num(layout.steady), ~np.isnan(layout.steady)])
        writer.write_rows(f"{name}/steady", steady, layout.step)
        for i, modes in enumerate(layout.modes):
            writer.write_rows(f"{name}/space_modes/{i}", modes.space, layout.step)
            arrays[f"time_modes/{i}"] = modes.time

    def write(file: h5py.File) -> None:
        for key, array in arrays.items():
            write_array(file, f"{name}/{key}", array)

    writer.run(write)


def attach_history(part: h5py.Group, step: Any, columns: np.ndarray) -> tuple[Any, np.ndarray]:
    """The part's layout and columns, from those of a step. They stay if it is no history."""
    with shared_errors(step.comm), damage_reported(part.file.filename):
        if (name := f"histories{part.name}") not in part.file:
            return step, columns
        group = part.file[name]
        times = checked_times(read_array(group["times"]))
        if "steady" not in group:
            whole = WholeHistory(step, times)
            return whole, whole.columns_from(columns)
        values, is_steady = _rows(group["steady"], step, columns)
        modes = [
            Modes(
                read_array(group[f"time_modes/{i}"]),
                _rows(group[f"space_modes/{i}"], step, columns),
            )
            for i in range(len(group["space_modes"]))
        ]
        if any(own.time.shape[1:] != times.shape for own in modes):
            raise ValueError("its modes in time do not fit its times")
        steady, loss = np.where(is_steady, values, np.nan), float(read_array(group["loss"]))
        reduced = ReducedHistory(step, times, modes, steady, loss)
        return reduced, reduced.columns


def describe_history(part: h5py.Group) -> str:
    if (name := f"histories{part.name}/times") not in part.file:
        return ""
    times = read_array(part.file[name])
    return f", at {len(times)} times from {times[0]:g} to {times[-1]:g}"


def _rows(table: h5py.Dataset, step: Any, columns: np.ndarray) -> np.ndarray:
    if table.shape[1:] != (step.size,):
        raise ValueError(f"{table.name} does not have the size of its space")
    return read_rows(table, slice(None), columns)
