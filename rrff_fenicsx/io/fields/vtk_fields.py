"""One field of a VTK file, or of the files that a .pvd lists, on one process."""

from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.fields.grid_frames import frames_on
from rrff_fenicsx.io.fields.steps import Frame, Label, Step, chosen_arrays, joined
from rrff_fenicsx.io.meshes.vtk.dataset import Array, Dataset
from rrff_fenicsx.io.meshes.vtk_files import BOOKKEEPING, pieces_of, read_datasets, vtk_steps


def vtk_field_steps(path: Path, key: str | None, role: str) -> list[Step]:
    """The steps of the field ``key``. ``points/KEY`` and ``cells/KEY`` say where to look."""
    steps = vtk_steps(path)
    if len({step.time for step in steps}) < len(steps):
        # DOLFINx lists a dataset for each Function that is written on its own.
        names = [set(_places(read_datasets(step.files), key)) for step in steps]
        wanted = chosen_arrays(sorted(set().union(*names)), path, _name(key), role)
        steps = [step for step, own in zip(steps, names, strict=True) if wanted[0][0] in own]
    return [Step(step.time, partial(_frame, step.files, key, role)) for step in steps]


def _frame(files: list[Path], key: str | None, role: str) -> Frame:
    path, datasets = files[0], read_datasets(files)
    places = _places(datasets, key)
    if not places and key != _name(key):
        raise InputError(f"{path} has no data on its {str(key).partition('/')[0]}.")
    chosen = chosen_arrays(places, path, _name(key), role)
    wanted = [name for names in chosen for name in names]
    # A field lives on the parts that have it, as the pressure does on the fluid beside a solid.
    datasets = [own for own in datasets if all(n in _data(own, places[n]) for n in wanted)]
    if not datasets:
        raise InputError(f"The arrays chosen from {path} are not on the same parts.")
    frames = frames_on(pieces_of(datasets, path), path, cellwise=True)

    def frame(name: str) -> Frame:
        arrays = [_data(own, places[name])[name] for own in datasets]
        if len({array.values.shape[1] for array in arrays}) > 1:
            raise InputError(f"The parts of {path} differ in the components of {name!r}.")
        values = np.concatenate([array.values for array in arrays])
        make = frames.on_cells if places[name] == "cells/" else frames.on_points
        padding = "dolfinx" if datasets[0].from_dolfinx else "corner"
        return make(values, padding, Label(name, values.shape[1], arrays[0].components))

    return joined([[frame(name) for name in names] for names in chosen], path)


def _data(dataset: Dataset, place: str) -> dict[str, Array]:
    return dataset.cell_data if place == "cells/" else dataset.point_data


def _places(datasets: list[Dataset], key: str | None) -> dict[str, str]:
    """Where each array is. Cell data goes first: OpenFOAM's point data is only a copy of it."""
    both = ["points/", "cells/"]
    return {
        name: place
        for place in [place for place in both if (key or "").startswith(place)] or both
        for dataset in datasets
        for name in _data(dataset, place)
        if name == _name(key) or not BOOKKEEPING.fullmatch(name)
    }


def _name(key: str | None) -> str | None:
    return key and key.removeprefix("points/").removeprefix("cells/")
