"""Writes Functions of any element as XDMF.

DOLFINx's own writer takes two kinds of element, gives every Function a grid of its own, and uses
a Function's name as an HDF5 path.
"""

import itertools
import math
import os
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.compat import coordinate_maps, native
from rrff_fenicsx.io.fields.xdmf_fields import TENSOR6
from rrff_fenicsx.io.files.hdf5 import hdf5_file, open_hdf5
from rrff_fenicsx.io.files.paths import staging_folder, writing
from rrff_fenicsx.io.meshes.xdmf.cells import topology_of
from rrff_fenicsx.io.meshes.xdmf_reader import XDMF_SUFFIXES
from rrff_fenicsx.io.results.drawing import (
    Drawing,
    Shown,
    Style,
    distinct_meshes,
    named_parts,
    on_mesh,
    padded,
    redrawn,
)
from rrff_fenicsx.parallel.collective import on_root, shared_errors

_MARK = "xdmf_data"
_ATTRIBUTE_TYPES = {1: "Scalar", 2: "Vector", 3: "Vector", 9: "Tensor"}


def write_xdmf(
    path: str | os.PathLike[str],
    functions: Function | Iterable[Function | Sequence[Function]],
    *,
    times: Iterable[float] | None = None,
) -> list[Path]:
    """Write Functions for ParaView, meshio or DOLFINx. Collective.

    Piecewise constants are written on cells. All else is interpolated to the mesh's nodes, with
    the mean where it jumps. A mixed Function ``w`` gives the fields ``w_0``, ``w_1``, ..., and a
    complex one ``real_w`` and ``imag_w``. A repeated name gets a number.

    The arrays go to ``NAME.xdmf.h5``. DOLFINx's ``XDMFFile`` looks in ``NAME.h5``, so the mesh is
    copied there, unless that holds other data: ``model.xdmf`` never touches ``model.h5``. Each mesh
    is one grid. meshio reads one a file, so with several, each is also ``NAME.mesh1.xdmf``, ...

    Args:
        path: The ``.xdmf`` file. Missing folders are made, and an earlier file stays until this
            one is complete.
        functions: One Function or several. With ``times``, the steps of a time series, each a
            Function or a list of them. Steps are taken one at a time, each with its mesh as it is
            then, whether that has moved or is a new one.
        times: The increasing time of each step.

    Returns:
        The XDMF files written, starting with ``path``.

    Raises:
        InputError: The path cannot be written, or the steps do not match each other or the times.
    """
    return write_steps(Path(path), _steps(functions, times), Style())


def write_steps(
    path: Path, steps: Iterator[tuple[float | None, list[Function]]], style: Style
) -> list[Path]:
    """As ``write_xdmf``, for steps with their times."""
    if path.suffix.lower() not in XDMF_SUFFIXES:
        raise InputError(f"The name of an XDMF file must end in .xdmf, unlike {path}.")
    first = next(steps, (None, []))
    if not first[1]:
        raise InputError(f"There are no Functions to write to {path}.")
    meshes = distinct_meshes(first[1])
    comm = max((mesh.comm for mesh in meshes), key=lambda comm: comm.size)
    # A colon separates the file from the array in XDMF's references.
    heavy = path.with_name(path.name.replace(":", "_").strip() + ".h5")
    with staging_folder(path, comm) as folder, ExitStack() as stack:
        file = None
        with shared_errors(comm), writing(path):
            if comm.rank == 0:
                if not _is_replaceable(heavy):
                    raise InputError(
                        f"{heavy} holds other data. Move it, or give the XDMF file another name."
                    )
                file = stack.enter_context(hdf5_file(folder / heavy.name, "w"))
                file.attrs[_MARK] = True
        grids = [_Grid(f"mesh{i + 1}", file, style) for i in range(len(meshes))]
        names = [u.name for u in first[1]]
        for time, step in itertools.chain([first], steps):
            with shared_errors(comm):
                meshes = distinct_meshes(step)
                _require_alike(step, first[1], time)
            fields = list(named_parts(step, names))
            for grid, mesh in zip(grids, meshes, strict=True):
                arrays = grid.gather(mesh, on_mesh(fields, mesh))
                with shared_errors(comm), writing(path):
                    grid.add(time, arrays)

        def finish() -> list[Path]:
            with writing(path):
                assert file is not None
                if _is_replaceable(for_dolfinx := path.with_suffix(".h5")):
                    _copy_meshes(file, folder / for_dolfinx.name)
                stack.close()
                return _publish(path, folder, [grid.xml() for grid in grids])

        return on_root(comm, finish)


def _require_alike(step: list[Function], first: list[Function], time: float | None) -> None:
    if len(step) != len(first) or len(distinct_meshes(step)) != len(distinct_meshes(first)):
        raise InputError("Every step of a time series needs as many Functions and meshes.")
    for u, model in zip(step, first, strict=True):
        own, expected = (f.function_space.ufl_element() for f in (u, model))
        if own != expected:
            raise InputError(f"The Function at time {time} has the element {own}, not {expected}.")


def _steps(
    functions: Function | Iterable[Function | Sequence[Function]], times: Iterable[float] | None
) -> Iterator[tuple[float | None, list[Function]]]:
    # A Function is iterable too, over its UFL components.
    items = [functions] if isinstance(functions, Function) else functions
    if not isinstance(items, Iterable):
        raise InputError(f"Only Functions can be written, not {type(functions).__name__}.")
    if times is None:
        yield None, list(items)
        return
    remaining, previous, count = iter(times), -math.inf, 0
    for count, item in enumerate(items, start=1):
        if (time := next(remaining, None)) is None:
            raise InputError(f"There are more steps than the {counted(count - 1, 'time')} given.")
        if not previous < float(time) < math.inf:
            raise InputError(f"The times must increase, but {time} follows {previous}.")
        previous = float(time)
        yield previous, list(item) if isinstance(item, list | tuple) else [item]
    if isinstance(times, Sized) and len(times) != count:
        raise InputError(f"times has {counted(len(times), 'value')} for {counted(count, 'step')}.")


def _is_replaceable(heavy: Path) -> bool:
    if not heavy.exists():
        return True
    try:
        with open_hdf5(heavy) as file:
            return _MARK in file.attrs
    except InputError:
        return False


def _copy_meshes(file: h5py.File, target: Path) -> None:
    with hdf5_file(target, "w") as copy:
        copy.attrs[_MARK] = True
        for name, grid in file.items():
            for key in ("topology", "geometry"):
                grid.copy(key, copy.require_group(name))


def _publish(path: Path, folder: Path, grids: list[list[ET.Element]]) -> list[Path]:
    contents = {path: [element for grid in grids for element in grid]}
    if len(grids) > 1:
        contents |= {path.with_suffix(f".mesh{i}{path.suffix}"): g for i, g in enumerate(grids, 1)}
    arrays = list(folder.iterdir())
    for target, members in contents.items():
        root = ET.Element("Xdmf", Version="3.0")
        ET.SubElement(root, "Domain").extend(members)
        ET.indent(root)
        ET.ElementTree(root).write(folder / target.name, encoding="utf-8", xml_declaration=True)
    for target in (*arrays, *contents):
        os.replace(folder / target.name, path.with_name(target.name))
    return list(contents)


class _Grid:
    """One mesh and its fields. ``file`` is None on the ranks that only send their values."""

    def __init__(self, name: str, file: h5py.File | None, style: Style) -> None:
        self._name, self._file, self._style = name, file, style
        self._steps: list[ET.Element] = []
        self._drawing: Drawing | None = None
        self._topology: ET.Element | None = None
        self._geometry: ET.Element | None = None

    def gather(self, mesh: Mesh, fields: dict[str, Function]) -> list[Shown]:
        """The arrays of the next step, which takes this mesh where it is now. Collective."""
        # XDMF has no cells above second order.
        old, degree = self._drawing, min(coordinate_maps(mesh)[0].degree, 2)
        self._drawing = redrawn(old, mesh, degree, fields, self._style)
        if self._drawing is not old:
            self._geometry = None
            if old is not None and native(old.mesh) is not native(mesh):
                self._topology = None
        return self._drawing.shown(fields, self._style)

    def add(self, time: float | None, arrays: list[Shown]) -> None:
        """Write one step."""
        if self._file is None:
            return
        folder = f"step{len(self._steps)}/" if self._steps else ""
        if self._topology is None:
            self._topology = self._write_topology(folder)
        if self._geometry is None:
            self._geometry = self._write_geometry(folder)
        grid = ET.Element("Grid", Name=self._name, GridType="Uniform")
        grid.extend([self._topology, self._geometry])
        if time is not None:
            ET.SubElement(grid, "Time", Value=repr(time))
        for i, (name, on_cells, values, components) in enumerate(arrays, 1):
            width = values.size // len(values)
            kind = "Tensor6" if components == TENSOR6 else _ATTRIBUTE_TYPES.get(width, "Matrix")
            centre = "Cell" if on_cells else "Node"
            attribute = ET.SubElement(
                grid, "Attribute", Name=name, AttributeType=kind, Center=centre
            )
            self._store(attribute, f"step{len(self._steps)}/field{i}", values)
            if kind == "Matrix":  # ParaView takes its last two sizes for the rows and columns.
                attribute[0].set("Dimensions", f"{len(values)} 1 {width}")
        self._steps.append(grid)

    def xml(self) -> list[ET.Element]:
        """The grid, or its first mesh and the collection of its steps."""
        first, name = self._steps[0], "mesh" if self._name == "mesh1" else self._name
        if first.find("Time") is None:
            first.set("Name", name)  # What XDMFFile.read_mesh looks for.
            return [first]
        # As a collection of nothing, the mesh is there for DOLFINx, and ParaView does not draw it.
        mesh = ET.Element("Grid", Name=name, GridType="Collection", CollectionType="Spatial")
        mesh.extend(first[:2])
        series = ET.Element(
            "Grid", Name=f"{self._name}_steps", GridType="Collection", CollectionType="Temporal"
        )
        series.extend(self._steps)
        return [mesh, series]

    def _write_topology(self, folder: str) -> ET.Element:
        assert self._drawing is not None
        settings, nodes = topology_of(*self._drawing.cells())
        topology = ET.Element("Topology", settings)
        self._store(topology, f"{folder}topology", nodes)
        return topology

    def _write_geometry(self, folder: str) -> ET.Element:
        assert self._drawing is not None
        gdim = max(self._drawing.points.shape[1], 2)
        geometry = ET.Element("Geometry", GeometryType="XYZ"[:gdim])
        self._store(geometry, f"{folder}geometry", padded(self._drawing.points, gdim))
        return geometry

    def _store(self, parent: ET.Element, key: str, array: np.ndarray) -> None:
        assert self._file is not None
        dataset = self._file.create_dataset(f"{self._name}/{key}", data=array)
        item = ET.SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, array.shape)),
            DataType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.itemsize),
            Format="HDF",
        )
        item.text = f"{Path(self._file.filename).name}:{dataset.name}"
