"""Writes Functions of any element as .vtu files, and a .pvd that plays them."""

import os
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import coordinate_maps, native
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.transfer.nodal_values import OutputSites, natural_degree
from rrff_fenicsx.io.files.paths import staging_folder, writing
from rrff_fenicsx.io.results.xdmf_writer import distinct_meshes, named_parts, shown_arrays
from rrff_fenicsx.parallel.collective import on_root, shared_errors

_CELL_NAMES = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}
UNESCAPED = str.maketrans(dict.fromkeys("<>&\"'/", "_"))


def write_vtk(
    path: Path, steps: Iterable[tuple[float, Sequence[Function]]], comm: MPI.Comm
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
                    grids.append(_Grid(folder / (path.stem + f".mesh{i + 1}" * (i > 0))))
                own = {
                    name: u for name, u in fields if native(u.function_space.mesh) is native(mesh)
                }
                grids[i].write(time, mesh, own)

        def publish() -> list[Path]:
            with writing(path):
                opened = [file for grid in grids for file in grid.finish(path.suffix)]
                for file in sorted(folder.iterdir(), key=lambda file: file.suffix != ".vtu"):
                    os.replace(file, path.with_name(file.name))
            return [path.with_name(file.name) for file in opened]

        return on_root(comm, publish)


class _Grid:
    """The steps of one mesh, which may move or be replaced between them."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._mesh = stem, None
        self._steps: list[tuple[float, Path]] = []

    def write(self, time: float, mesh: Mesh, fields: dict[str, Function]) -> None:
        degrees = {name: natural_degree(u.function_space) for name, u in fields.items()}
        degree = min(max(coordinate_maps(mesh)[0].degree, *degrees.values()), 2)
        if self._mesh is None or native(mesh) is not native(self._mesh) or self._placement.moved():
            self._mesh = mesh
            self._placement: Placement = Placement(mesh)
            self._nodes, self._cells = OutputSites(mesh, degree), OutputSites(mesh, 0)
        on_nodes: dict[str, np.ndarray] = {}
        on_cells: dict[str, list[np.ndarray]] = {}
        for field, u in fields.items():
            values = (self._nodes if degrees[field] else self._cells)(u)
            if mesh.comm.rank == 0:
                shaped = values.reshape(-1, *u.function_space.value_shape)
                for name, _, array in shown_arrays(field.translate(UNESCAPED), shaped):
                    if degrees[field]:
                        on_nodes[name] = array
                    else:
                        on_cells[name] = [array]
        file = self._stem.with_name(f"{self._stem.name}_{len(self._steps)}.vtu")
        self._steps.append((time, file))
        with shared_errors(mesh.comm), writing(file):
            if mesh.comm.rank == 0:
                cell_type, points, cells = (
                    mesh.topology.cell_type,
                    self._nodes.points,
                    self._nodes.cells,
                )
                order = np.argsort(dolfinx.io.utils.cell_perm_vtk(cell_type, cells.shape[1]))
                blocks = [(_CELL_NAMES[cell_type.name][degree - 1], cells[:, order])]
                points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
                meshio.vtu.write(file, meshio.Mesh(points, blocks, on_nodes, on_cells))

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
