"""Reads VTK's files into arrays, on one process: datasets, and the files that list them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.io.cells.blocks import UNMARKED, cell_numbers, stacked
from rrff_fenicsx.io.cells.pieces import Grid, Piece
from rrff_fenicsx.io.files.foreign import (
    damage_reported,
    file_named_by,
    parse_xml,
    refuse_unread_format,
    whole_file,
)
from rrff_fenicsx.io.meshes.vtk.dataset import Array, Dataset
from rrff_fenicsx.io.meshes.vtk.legacy_file import read_legacy
from rrff_fenicsx.io.meshes.vtk.xml_file import read_xml

_SERIAL = (".vtu", ".vtp", ".vts", ".vtr", ".vti")
_PARALLEL = (".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti")
_BLOCKS = (".vtm", ".vtpd")
VTK_SUFFIXES = (".pvd", *_BLOCKS, *_PARALLEL, *_SERIAL, ".vtk")
BOOKKEEPING = re.compile(r"vtk[A-Z]\w*|(?:cell|patch|point|proc)ID|Global\w*Ids?")
_GLOBAL_IDS = re.compile(r"Global(?:Node|Point)?Ids?")
_DUPLICATE, _HIDDEN_CELL = 1, 32  # Bits of vtkGhostType.


class VtkStep(NamedTuple):
    """One dataset: its time, if it has one, and the files of its parts."""

    time: float | None
    files: list[Path]


def vtk_steps(path: Path) -> list[VtkStep]:
    """The datasets that a .pvd lists, or any other VTK file as one."""
    if path.suffix.lower() != ".pvd":
        return [VtkStep(None, [path])]
    steps: list[VtkStep] = []
    latest: dict[float, tuple[VtkStep, set[tuple[str, ...]]]] = {}
    with damage_reported(path):
        for entry in parse_xml(whole_file(path), path, "a VTK").iter("DataSet"):
            time = float(entry.get("timestep") or 0)
            part = tuple(entry.get(name, "") for name in ("group", "part", "name"))
            if time not in latest or part in latest[time][1]:
                steps.append(VtkStep(time, []))
                latest[time] = steps[-1], set()
            step, parts = latest[time]
            step.files.append(file_named_by(path, entry.attrib["file"]))
            parts.add(part)
    if not steps:
        raise InputError(f"{path} lists no datasets.")
    return steps


def stated_time(path: Path) -> float | None:
    """The time in the field data of a file of one step. It takes reading the file."""
    return read_datasets([path])[0].time


def read_vtk_mesh(path: Path) -> MeshArrays:
    """The mesh of the first step. Its pieces stay apart if any of its fields jumps between them."""
    datasets = read_datasets(vtk_steps(path)[0].files)
    fields = (
        np.concatenate([own.point_data[name].values for own in datasets])
        for name in datasets[0].point_data
        if not BOOKKEEPING.fullmatch(name) and all(name in own.point_data for own in datasets)
    )
    with damage_reported(path):
        grid = Grid(pieces_of(datasets, path), path, cellwise=True)
        return grid.joined(apart=grid.has_seams and any(map(grid.jumps, fields))).mesh


def read_datasets(files: list[Path]) -> list[Dataset]:
    """The pieces of all parts."""
    if not (datasets := [dataset for file in files for dataset in _datasets(file)]):
        raise InputError(f"{files[0]} has no cells. Save its points and values as a table.")
    return datasets


def _datasets(path: Path, *, may_list: tuple[str, ...] = (*_BLOCKS, *_PARALLEL)) -> list[Dataset]:
    refuse_unread_format(path)
    if (suffix := path.suffix.lower()) not in may_list:
        return read_legacy(path) if suffix == ".vtk" else read_xml(path)
    root = parse_xml(whole_file(path), path, "a VTK")
    if "AMR" in root.get("type", "") or "Box" in root.get("type", ""):
        raise InputError(f"{path} holds levels of refinement. Apply Merge Blocks in ParaView.")
    names = (entry.get("Source") or entry.get("file") for entry in root.iter())
    files = dict.fromkeys(file_named_by(path, name) for name in names if name)
    below = _PARALLEL if suffix in _BLOCKS else ()
    return [dataset for file in files for dataset in _datasets(file, may_list=below)]


def pieces_of(datasets: list[Dataset], path: Path) -> list[Piece]:
    with damage_reported(path):
        return [_piece(dataset) for dataset in datasets]


def _piece(dataset: Dataset) -> Piece:
    ghost_points = _ghost_bits(dataset.point_data, len(dataset.points))
    ghost_cells = _ghost_bits(dataset.cell_data, dataset.n_cells)
    markers, blocks = _markers(dataset.cell_data), []
    for block in stacked(dataset.blocks):
        numbers = cell_numbers([block])
        marked = block if markers is None else block._replace(markers=markers[numbers])
        blocks.append(marked.only(ghost_cells[numbers] & _HIDDEN_CELL == 0))
    ids = (
        array.values[:, 0]
        for name, array in dataset.point_data.items()
        if _GLOBAL_IDS.fullmatch(name) or (dataset.from_dolfinx and name == "vtkOriginalPointIds")
    )
    copies = ghost_points & _DUPLICATE > 0, ghost_cells & _DUPLICATE > 0
    return Piece(dataset.points, blocks, dataset.n_cells, *copies, next(ids, None))


def _ghost_bits(data: dict[str, Array], count: int) -> np.ndarray:
    if "vtkGhostLevels" in data:  # Before VTK 6.3.
        return (data["vtkGhostLevels"].values[:, 0] > 0).astype(int)
    return data.get("vtkGhostType", Array(np.zeros((count, 1)))).values[:, 0].astype(int)


def _markers(cell_data: dict[str, Array]) -> np.ndarray | None:
    """The first cell data that is one integer a cell. A negative one stands for none."""
    for name, (values, _) in cell_data.items():
        if values.dtype.kind in "iu" and values.shape[1] == 1 and not BOOKKEEPING.fullmatch(name):
            markers = values[:, 0].astype(np.int64)
            return np.where(markers < 0, UNMARKED, markers)
    return None
