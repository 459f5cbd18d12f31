"""The script that runs gmsh, in a process of its own: ``gmsh_process.py FILE SETTINGS RESULT``.

gmsh is one global session with its own signal handlers, and a damaged file can crash it. Apart
from the caller, it can harm neither the caller's session nor an MPI job.
"""

import json
import pickle
import sys
from pathlib import Path
from typing import Any

import gmsh


def _mesh_script(path: str, size_factor: float, constants: dict[str, list[float]]) -> None:
    for name, values in constants.items():
        gmsh.parser.setNumber(name, values)
    # Unlike gmsh.open, this does not also run a neighbouring .opt file.
    gmsh.parser.parse(path)
    for name, values in constants.items():
        if list(gmsh.parser.getNumber(name)) != values:
            raise ValueError(
                f"it changes {name} itself. Give {name} one value, as DefineConstant[{name} = ...]"
            )
    # In this order, because the built-in kernel holds the physical groups of both.
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise ValueError("it defines no curve, surface or volume")
    if len(gmsh.model.mesh.getElementTypes(dim)):
        if size_factor != 1:
            raise ValueError("it makes its own mesh, so its sizes cannot be scaled")
        return
    if size_factor != 1:
        own_factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", own_factor * size_factor)
        gmsh.option.setNumber("Mesh.FlexibleTransfinite", 1)
    # Threads make the mesh differ from run to run.
    for option in ("General.NumThreads", *(f"Mesh.MaxNumThreads{d}D" for d in (1, 2, 3))):
        gmsh.option.setNumber(option, 1)
    gmsh.model.mesh.generate(dim)


def _contents() -> dict[str, Any]:
    model = gmsh.model
    numbers, coordinates, _ = model.mesh.getNodes()
    blocks, unmeshed = [], []
    for dim, entity in model.getEntities():
        kinds, element_numbers, nodes = model.mesh.getElements(dim, entity)
        if not len(kinds):
            unmeshed.append(dim)
        groups = [int(tag) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        for kind, elements, rows in zip(kinds, element_numbers, nodes, strict=True):
            name, _, degree, width, places, n_vertices = model.mesh.getElementProperties(kind)
            rows = rows.reshape(-1, width).astype("int64")
            blocks.append((dim, name, degree, n_vertices, places, elements, rows, groups))
    names = {model.getPhysicalName(*group): group for group in model.getPhysicalGroups()}
    return {
        "numbers": numbers.astype("int64"),
        "points": coordinates.reshape(-1, 3),
        "blocks": blocks,
        "unmeshed": unmeshed,
        "names": {name: (int(dim), int(tag)) for name, (dim, tag) in names.items() if name},
    }


def _main(path: str, settings: str, result: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    outcome: dict[str, Any] | str
    try:
        if path.lower().endswith(".geo"):
            _mesh_script(path, **json.loads(settings))
        else:
            gmsh.merge(path)
        outcome = _contents()
    except Exception as error:
        outcome = str(error)
    Path(result).write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _main(*sys.argv[1:])
