"""Reads one field of an XDMF time series as samples, on one process."""

from contextlib import closing
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.io.meshes.mesh_files import without_zero_axes
from rrff_fenicsx.io.meshes.xdmf_reader import Series, XdmfReader
from rrff_fenicsx.parallel.memory import require_memory


def read_series(path: Path, key: str | None, role: str) -> tuple[MeshArrays, np.ndarray, bool]:
    """The mesh, the values ``(steps, nodes or cells, *shape)``, and whether they are on cells."""
    with closing(XdmfReader(path)) as reader:
        parts = _parts(reader.series(), path, key, role)
        series = parts[0]
        mesh = without_zero_axes(reader.mesh(series.grid))
        count = len(mesh.cells if series.on_cells else mesh.points)
        values, *imaginary = (_steps(reader, part, count) for part in parts)
    if imaginary and imaginary[0].shape != values.shape:
        raise InputError(f"The real and imaginary parts in {path} differ in their steps.")
    # DOLFINx's complex build writes both parts of every Function.
    if imaginary and imaginary[0].any():
        values = values + 1j * imaginary[0]
    packed = series.steps[0] not in series.grid
    return mesh, _unpadded(values, mesh.points.shape[1], packed=packed), series.on_cells


def _parts(found: dict[str, Series], path: Path, key: str | None, role: str) -> list[Series]:
    """The chosen field: alone, or as its real and imaginary parts."""
    fields = {name: [series] for name, series in found.items()}
    for name in found:
        if name.startswith("real_") and (stem := name[5:]) not in found and f"imag_{stem}" in found:
            fields[stem] = fields.pop(name) + fields.pop(f"imag_{stem}")
    if not fields:
        raise InputError(f"{path} holds a mesh and no functions. To use that mesh, pass --mesh.")
    if key is None and len(fields) == 1:
        return next(iter(fields.values()))
    if key in found:
        return [found[key]]
    if key not in fields:
        problem = "several functions" if key is None else f"no function called {key!r}"
        raise InputError(
            f"{path} has {problem}. Name one of {', '.join(fields)} with --{role} FILE:KEY."
        )
    return fields[key]


def _steps(reader: XdmfReader, series: Series, count: int) -> np.ndarray:
    size = reader.values(series.steps[0]).size
    remedy = "Write fewer steps to it."
    require_memory(16 * size * len(series.steps), f"Reading {reader.path}", remedy)
    values = np.empty((len(series.steps), count, size // count))
    for i, attribute in enumerate(series.steps):
        step = reader.values(attribute)
        if step.size != values[i].size or not step.size or (step.ndim > 1 and len(step) != count):
            raise InputError(
                f"Step {i} of {attribute.get('Name')!r} in {reader.path} has shape {step.shape}, "
                f"which does not fit its mesh's {count} {'cells' if series.on_cells else 'nodes'}."
            )
        values[i] = step.reshape(count, -1)
    return values


def _unpadded(values: np.ndarray, gdim: int, *, packed: bool) -> np.ndarray:
    """Undo XDMF's padding of plane vectors to 3 components, and of plane tensors to 9.

    DOLFINx packs a tensor's 4 components at the start. Others put them in a 3 x 3 block's corner.
    """
    used, start = values.any(axis=(0, 1)), values.shape[:2]
    if len(used) == 1:
        return values[..., 0]
    if len(used) == 3 and gdim < 3 and not used[2]:
        return values[..., :2]
    if len(used) != 9:
        return values
    if gdim < 3 and packed and not used[4:].any():
        return values[..., :4].reshape(*start, 2, 2)
    tensors = values.reshape(*start, 3, 3)
    return tensors[..., :2, :2] if gdim < 3 and not used[[2, 5, 6, 7, 8]].any() else tensors
