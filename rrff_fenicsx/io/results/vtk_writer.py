"""Writes Functions of any element as .vtu files, and a .pvd that plays them."""

import os
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import coordinate_maps
from rrff_fenicsx.fem.transfer.nodal_values import natural_degree
from rrff_fenicsx.io.files.paths import staging_folder, writing
from rrff_fenicsx.io.results.drawing import (
    Drawing,
    Style,
    distinct_meshes,
    named_parts,
    on_mesh,
    redrawn,
)
from rrff_fenicsx.io.results.vtu_file import write_vtu
from rrff_fenicsx.parallel.collective import on_root, shared_errors


def write_vtk(
    path: Path, steps: Iterable[tuple[float, Sequence[Function]]], comm: MPI.Comm, style: Style
) -> list[Path]:
    """Write ``NAME_0.vtu``, ``NAME_1.vtu``, ..., and for a .pvd the list of them. Collective.

    A .vtu of one step has the name given. Further meshes go to ``NAME.mesh2``, ...

    Returns:
        The files to open.
    """
    grids: list[_Grid] = []
    with staging_folder(path, comm) as folder:
        for time, functions in steps:
            fields = list(named_parts(functions, [u.name for u in functions]))
            for i, mesh in enumerate(distinct_meshes(list(functions))):
                if i == len(grids):
                    grids.append(_Grid(folder / (path.stem + f".mesh{i + 1}" * (i > 0)), style))
                grids[i].write(time, mesh, on_mesh(fields, mesh))

        def publish() -> list[Path]:
            with writing(path):
                opened = [file for grid in grids for file in grid.finish(path.suffix)]
                for file in sorted(folder.iterdir(), key=lambda file: file.suffix != ".vtu"):
                    os.replace(file, path.with_name(file.name))
            return [path.with_name(file.name) for file in opened]

        return on_root(comm, publish)


class _Grid:
    """The steps of one mesh, which may move or be replaced between them."""

    def __init__(self, stem: Path, style: Style) -> None:
        self._stem, self._style = stem, style
        self._drawing: Drawing | None = None
        self._steps: list[tuple[float, Path]] = []

    def write(self, time: float, mesh: Mesh, fields: dict[str, Function]) -> None:
        degrees = (natural_degree(u.function_space) for u in fields.values())
        degree = min(max(coordinate_maps(mesh)[0].degree, *degrees), 2)
        self._drawing = redrawn(self._drawing, mesh, degree, fields, self._style)
        arrays = self._drawing.shown(fields, self._style)
        file = self._stem.with_name(f"{self._stem.name}_{len(self._steps)}.vtu")
        self._steps.append((time, file))
        with shared_errors(mesh.comm), writing(file):
            if mesh.comm.rank == 0:
                write_vtu(file, self._drawing, arrays)

    def finish(self, suffix: str) -> list[Path]:
        target = self._stem.with_name(self._stem.name + suffix)
        if suffix.lower() == ".vtu":
            files = [file for _, file in self._steps]
            return files if len(files) > 1 else [files[0].rename(target)]
        root = ET.Element("VTKFile", type="Collection", version="0.1")
        collection = ET.SubElement(root, "Collection")
        for time, file in self._steps:
            ET.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file.name)
        ET.indent(root)
        ET.ElementTree(root).write(target, encoding="utf-8", xml_declaration=True)
        return [target]
