"""Writes many samples, such as predictions, in the format that a suffix names."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import coordinate_maps
from rrff_fenicsx.fem.transfer.interpolation import Transfer, require_in_space
from rrff_fenicsx.fem.transfer.nodal_values import lagrange_space, natural_degree
from rrff_fenicsx.fem.transfer.probe import parts
from rrff_fenicsx.io.fields.steps import Label
from rrff_fenicsx.io.files.paths import staging_folder, writing
from rrff_fenicsx.io.results.array_writer import Parts, is_history, write_csv, write_npz
from rrff_fenicsx.io.results.drawing import Style, distinct_meshes, named_parts
from rrff_fenicsx.io.results.vtk_writer import write_vtk
from rrff_fenicsx.io.results.xdmf_writer import write_steps, write_xdmf
from rrff_fenicsx.io.tables.headings import plain_headings
from rrff_fenicsx.parallel.collective import on_root, shared_errors

__all__ = ["RESULT_SUFFIXES", "write_results", "write_xdmf"]

RESULT_SUFFIXES = (".xdmf", ".pvd", ".vtu", ".bp", ".npz", ".csv")
_UNESCAPED = str.maketrans(dict.fromkeys("<>&\"'/", "_"))


def write_results(
    path: str | os.PathLike[str],
    samples: Function | Iterable[Any],
    *,
    points: ArrayLike | None = None,
    headings: Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[str, Label] | None = None,
) -> list[Path]:
    """Write samples, taking them one at a time. Collective.

    If a mesh was made of other cells in a file, all formats but VTX get the file's own.

    Args:
        path: ``.xdmf``, ``.pvd`` and ``.bp`` (VTX, which keeps high order and jumps) give a series
            with the times 0, 1, 2, ..., and ``.vtu`` a file a sample. With these, numbers go to
            ``NAME.numbers.csv``. ``.npz`` holds all as arrays, and ``.csv`` numbers alone.
        samples: Each a Function, a row of numbers, or a dict or list of those. A sample with a
            trajectory makes a series of its own: ``NAME_0.xdmf``, ``NAME_1.xdmf``, ... of several.
        points: Where to evaluate Functions for ``.npz``. By default at the Lagrange nodes of their
            degree, in an order that ignores the partition, with the mean where they jump.
        headings: Of the columns of numbers, by part. A part without a name is ``"0"``.
        labels: How to name and show Functions, by their own names or those of their parts. An
            ``.npz`` file keeps the names of the parts.

    Returns:
        The files to open.

    Raises:
        InputError: The suffix is unknown, the path cannot be written, or the spaces differ.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in RESULT_SUFFIXES:
        raise InputError(f"Cannot tell the format of {path}. End it in one of {RESULT_SUFFIXES}.")
    rest = map(_by_name, [samples] if isinstance(samples, Function) else samples)
    if not (ahead := list(itertools.islice(rest, 1))):
        raise InputError(f"There are no Functions to write to {path}.")
    times = next((value.times for value in ahead[0].values() if is_history(value)), None)
    fields = _fields(_step(ahead[0], 0))
    comm = fields[0].function_space.mesh.comm if fields else MPI.COMM_WORLD
    if fields and suffix == ".csv":
        raise InputError(f"{path} can hold only numbers. Write fields to .xdmf, .pvd or .npz.")
    if suffix == ".npz":
        write_npz(path, itertools.chain(ahead, rest), points, comm)
        return [path]
    rows: list[dict[str, object]] = []
    labels = labels or {}
    style = Style(True, {label.name: label for label in labels.values()})

    def timed(steps: Iterable[Parts], number: int) -> Iterator[tuple[float, list[Function]]]:
        for time, step in zip(itertools.count() if times is None else times, steps, strict=False):
            if numbers := _numbers(step, headings or {}):
                rows.append(({} if times is None else {"sample": number, "time": time}) | numbers)
            for u in (functions := _fields(step)):
                u.name = labels[u.name].name if u.name in labels else u.name
            yield float(time), functions

    series: Iterable[Iterable[Parts]] = [itertools.chain(ahead, rest)]
    if times is not None:
        ahead += itertools.islice(rest, 1)
        series = (
            [_step(run, k) for k in range(len(times))] for run in itertools.chain(ahead, rest)
        )
    written: list[Path] = []
    for number, steps in enumerate(series):
        target = path if len(ahead) == 1 else path.with_stem(f"{path.stem}_{number}")
        if fields:
            written += _write_series(target, timed(steps, number), comm, style)
        else:
            list(timed(steps, number))
    if rows:
        table = path if suffix == ".csv" else path.with_suffix(".numbers.csv")
        on_root(comm, lambda: write_csv(table, rows))
        written.append(table)
    return written


def _by_name(sample: Any) -> Parts:
    """The parts of a sample, whose Functions take their names. A bare part has none."""
    if isinstance(sample, list | tuple) and not is_history(sample):
        sample = {f"part{i}": part for i, part in enumerate(sample)}
    if not isinstance(sample, Mapping):
        return {None: sample}
    for name, value in sample.items():
        for step in value if is_history(value) else [value]:
            if isinstance(step, Function) and name is not None:
                step.name = name
    return sample


def _step(sample: Parts, k: int) -> Parts:
    return {name: value[k] if is_history(value) else value for name, value in sample.items()}


def _fields(step: Parts) -> list[Function]:
    return [value for value in step.values() if isinstance(value, Function)]


def _numbers(step: Parts, headings: Mapping[str, Sequence[str]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for part, value in step.items():
        if not isinstance(value, Function):
            row, name = np.ravel(value).tolist(), part or "prediction"
            plain = plain_headings(name, len(row))
            own = headings.get((part or "0").removeprefix("part"), headings.get(name, plain))
            apart = len({*own, *found}) == len(own) + len(found)
            found |= zip(own if apart else plain, row, strict=True)
    return found


def _write_series(
    path: Path, steps: Iterator[tuple[float, list[Function]]], comm: MPI.Comm, style: Style
) -> list[Path]:
    suffix = path.suffix.lower()
    if suffix in (".pvd", ".vtu"):
        return write_vtk(path, steps, comm, style)
    if suffix == ".xdmf":
        return write_steps(path, steps, style)[:1]
    with staging_folder(path, comm) as folder:
        on_root(comm, lambda: _require_replaceable(path))
        _write_vtx(folder / path.name, steps)

        def publish() -> None:
            with writing(path):
                if path.exists():
                    os.replace(path, folder / "earlier")
                os.replace(folder / path.name, path)

        on_root(comm, publish)
    return [path]


def _require_replaceable(path: Path) -> None:
    if path.is_dir() and any(path.iterdir()) and not (path / "md.idx").exists():
        raise InputError(f"Cannot write {path}: it is a folder of other files.")


def _write_vtx(path: Path, steps: Iterator[tuple[float, list[Function]]]) -> None:
    if not dolfinx.has_adios2:
        raise InputError("This DOLFINx was built without ADIOS2, which .bp needs. Write .xdmf.")
    start, first = next(steps)
    mesh, *others = distinct_meshes(first)
    if others:
        raise InputError(
            "A .bp file holds one mesh, and the parts have several. Write .xdmf or .pvd."
        )
    fields = dict(named_parts(first, [u.name for u in first]))
    spaces = [u.function_space for u in fields.values()]
    # VTX takes one Lagrange element a file, and draws the cells through that element's nodes.
    degree = max(coordinate_maps(mesh)[0].degree, *map(natural_degree, spaces))
    jumps = any(space.ufl_element().sobolev_space != ufl.H1 for space in spaces)
    transfers = [
        Transfer(space, lagrange_space(mesh, degree, space.value_shape, discontinuous=jumps))
        for space in spaces
    ]
    outputs = [transfer(u) for transfer, u in zip(transfers, fields.values(), strict=True)]
    for name, output in zip(fields, outputs, strict=True):
        # The names go unescaped into the file's XML schema.
        output.name = name.translate(_UNESCAPED)
    with dolfinx.io.VTXWriter(mesh.comm, path, outputs, engine="BP4") as writer:
        for i, (time, step) in enumerate(itertools.chain([(start, first)], steps)):
            with shared_errors(mesh.comm):
                for u, model in zip(step, first, strict=True):
                    require_in_space(u, model.function_space, f"Function {i}")
            pieces = [part for u in step for part in parts(u)]
            for transfer, part, output in zip(transfers, pieces, outputs, strict=True):
                transfer(part, output)
            writer.write(time)
