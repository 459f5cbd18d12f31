"""How the readers of mesh files grow with ten times the nodes, or ten times the runs."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import meshio
import numpy as np

from rrff_fenicsx.io.cells.shapes import SHAPES
from rrff_fenicsx.io.cells.structured import grid_cells, grid_points
from rrff_fenicsx.io.fields.settling import settled
from rrff_fenicsx.io.fields.vtk_fields import vtk_field_steps
from rrff_fenicsx.io.fields.xdmf_fields import xdmf_steps
from rrff_fenicsx.io.meshes.mesh_files import read_mesh_arrays


def bar(length: int, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Points and hexahedra, 10 by 10 across."""
    points = grid_points([start + np.arange(length + 1.0), np.arange(11.0), np.arange(11.0)])
    return points, grid_cells([length + 1, 11, 11], Path()).nodes


def mixed(name: str, folder: Path, length: int, start: int = 0, **options: object) -> Path:
    points, boxes = bar(length, start)
    wedges = boxes[len(boxes) // 2 :, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    whole_layers = boxes[: len(boxes) // 2]
    cells = [("hexahedron", whole_layers), ("wedge", wedges)]
    meshio.Mesh(points, cells, {"u": points[:, 0]}).write(folder / name, **options)
    return folder / name


def serendipity(folder: Path, length: int) -> Path:
    points, boxes = bar(length)
    edges = np.sort(boxes[:, SHAPES["hexahedron"].edges], axis=2).reshape(-1, 2)
    edges, middles = np.unique(edges, axis=0, return_inverse=True)
    cells = np.c_[boxes, len(points) + middles.reshape(len(boxes), -1)]
    points = np.r_[points, points[edges].mean(axis=1)]
    with (path := folder / "m.inp").open("w") as file:
        numbered = np.c_[1 + np.arange(len(points)), points]
        np.savetxt(file, numbered, "%d, %g, %g, %g", header="*Node", comments="")
        numbered, head = 1 + np.c_[np.arange(len(cells)), cells], "*Element, type=C3D20"
        np.savetxt(file, numbered, "%d, " * 16 + "\n%d, %d, %d, %d, %d", header=head, comments="")
    return path


def polyhedra(folder: Path, length: int) -> Path:
    points, boxes = bar(length)
    cells = [("polyhedron8", list(boxes[:, SHAPES["hexahedron"].faces]))]
    meshio.Mesh(points, cells, {"u": points[:, 0]}).write(folder / "m.vtu")
    return folder / "m.vtu"


def parts(folder: Path, length: int, steps: int = 1) -> Path:
    files = [mixed(f"{i}.vtu", folder, length // 2, i * length // 2) for i in (0, 1)]
    entries = (
        f'<DataSet timestep="{t}" part="{file.stem}" file="{file.name}"/>'
        for t in range(steps)
        for file in files
    )
    (folder / "m.pvd").write_text(f"<VTKFile>{''.join(entries)}</VTKFile>")
    return folder / "m.pvd"


def included_steps(folder: Path, steps: int) -> Path:
    include = '<xi:include xpointer="element(/1/1/1/1/{})"/>'.format
    field = '<Attribute Name="u"><DataItem Dimensions="3">1 2 3</DataItem></Attribute>'
    first = (
        '<Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>'
        '<Geometry Type="XY"><DataItem>0 0 1 0 0 1</DataItem></Geometry>'
    )
    grids = (f"<Grid>{mesh}{field}</Grid>" for mesh in [first] + [include(1) + include(2)] * steps)
    (folder / "m.xdmf").write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
        f'<Grid CollectionType="Temporal">{"".join(grids)}</Grid></Domain></Xdmf>'
    )
    return folder / "m.xdmf"


CASES: dict[str, tuple[Callable[[Path, int], Path], int]] = {
    "nodes, mixed .vtu": (partial(mixed, "m.vtu"), 50),
    "nodes, mixed .vtk as text": (partial(mixed, "m.vtk", binary=False), 50),
    "nodes, mixed .xdmf": (partial(mixed, "m.xdmf"), 50),
    "nodes, polyhedra .vtu": (polyhedra, 20),
    "nodes, C3D20 .inp": (serendipity, 20),
    "nodes, two parts .pvd": (parts, 50),
    "runs, two parts .pvd": (lambda folder, steps: parts(folder, 2, steps), 10),
    "runs, .xdmf with includes": (included_steps, 300),
}


def read(path: Path) -> None:
    """All that happens before DOLFINx gets the mesh and the values."""

    def finish(steps: list) -> None:
        first = steps[0].read()
        finished = settled(first, (step.read() for step in steps[1:]), None, "u")
        for step in steps:
            finished(step.read())

    if path.suffix == ".inp":
        read_mesh_arrays(path, [])
    elif path.suffix == ".xdmf":
        with xdmf_steps(path, "u", "outputs") as steps:
            finish(steps)
    else:
        finish(vtk_field_steps(path, "u", "outputs"))


def cost(write: Callable[[Path, int], Path], size: int) -> np.ndarray:
    """The least processor time of three, and the peak of what Python and NumPy allocate."""
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = write(Path(folder), size), []
        for _ in range(3):
            began = time.process_time()
            read(path)
            seconds.append(time.process_time() - began)
        tracemalloc.start()
        read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return np.array([min(seconds), peak / 1e6])


def run() -> Iterator[dict[str, object]]:
    for name, (write, size) in CASES.items():
        small, large = cost(write, size), cost(write, 10 * size)
        ratios = dict(zip(("time_ratio", "memory_ratio"), large / small, strict=True))
        yield {"case": name, "seconds": large[0], "megabytes": large[1]} | ratios
