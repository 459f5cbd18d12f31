"""One field of a VTK file, or of the files that a .pvd lists, on one process."""

from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.fields.sites import on_cells, on_nodes
from rrff_fenicsx.io.fields.steps import Frame, Step, chosen_arrays, joined
from rrff_fenicsx.io.meshes.mesh_files import without_zero_axes
from rrff_fenicsx.io.meshes.vtk_files import BOOKKEEPING, VtkGrid, read_grid, vtk_steps


def vtk_field_steps(path: Path, key: str | None, role: str) -> list[Step]:
    """The steps of the field ``key``. ``points/KEY`` and ``cells/KEY`` say where to look."""
    steps = vtk_steps(path)
    if len({step.time for step in steps}) < len(steps):
        # DOLFINx lists a dataset for each Function that is written on its own.
        names = [set(_arrays(read_grid(step.files), key)) for step in steps]
        wanted = chosen_arrays(sorted(set().union(*names)), path, _name(key), role)
        steps = [step for step, own in zip(steps, names, strict=True) if wanted[0][0] in own]
    return [Step(step.time, partial(_frame, step.files, key, role)) for step in steps]


def _frame(files: list[Path], key: str | None, role: str) -> Frame:
    grid = read_grid(files)
    mesh, arrays = without_zero_axes(grid.mesh), _arrays(grid, key)
    if not arrays and key != _name(key):
        raise InputError(f"{files[0]} has no data on its {str(key).partition('/')[0]}.")

    def frame(name: str) -> Frame:
        cellwise, values = arrays[name]
        sites = (
            on_cells(mesh)
            if cellwise
            else on_nodes(mesh, grid.point_rows, broken=grid.discontinuous)
        )
        return Frame(sites, values, "dolfinx" if grid.from_dolfinx else "corner")

    chosen = chosen_arrays(arrays, files[0], _name(key), role)
    return joined([[frame(name) for name in names] for names in chosen], files[0])


def _arrays(grid: VtkGrid, key: str | None) -> dict[str, tuple[bool, np.ndarray]]:
    """Whether each array is on cells, and its values. OpenFOAM's point data is only a copy."""
    places = {"points/": (False, grid.point_data), "cells/": (True, grid.cell_data)}
    asked = [place for place in places if (key or "").startswith(place)]
    return {
        name: (cellwise, values)
        for cellwise, data in map(places.__getitem__, asked or places)
        for name, values in data.items()
        if name == _name(key) or not BOOKKEEPING.fullmatch(name)
    }


def _name(key: str | None) -> str | None:
    return key and key.removeprefix("points/").removeprefix("cells/")
