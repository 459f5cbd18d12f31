"""The points and cells of one grid, from its ``Topology`` and its ``Geometry``."""

import math
import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.file_cells import POLYHEDRON
from rrff_fenicsx.io.cells.blocks import CellBlock, blocks_of_list
from rrff_fenicsx.io.cells.pieces import Piece
from rrff_fenicsx.io.cells.shapes import POLYGON, SHAPES, VTK_CELLS
from rrff_fenicsx.io.cells.structured import grid_cells, grid_points
from rrff_fenicsx.io.meshes.xdmf.arrays import Arrays, setting

# By VTK's number for a cell: XDMF's name for it, and its number in a mixed topology.
_XDMF_TYPES = {
    2: ("Polyvertex", 1),
    4: ("Polyline", 2),
    POLYGON: ("Polygon", 3),
    5: ("Triangle", 4),
    9: ("Quadrilateral", 5),
    10: ("Tetrahedron", 6),
    14: ("Pyramid", 7),
    13: ("Wedge", 8),
    12: ("Hexahedron", 9),
    POLYHEDRON: ("Polyhedron", 16),
    21: ("Edge_3", 34),
    28: ("Quadrilateral_9", 35),
    22: ("Triangle_6", 36),
    23: ("Quadrilateral_8", 37),
    24: ("Tetrahedron_10", 38),
    27: ("Pyramid_13", 39),
    26: ("Wedge_15", 40),
    32: ("Wedge_18", 41),
    25: ("Hexahedron_20", 48),
    29: ("Hexahedron_27", 50),
}
_COUNTED = {2: "point", 4: "interval", POLYGON: "polygon"}  # Each says how many nodes it has.
_BY_NUMBER = {number: code for code, (_, number) in _XDMF_TYPES.items()}
_BY_NAME = {name.lower(): code for code, (name, _) in _XDMF_TYPES.items()}
_BY_NAME |= {"tri_6": 22, "quad_8": 23, "quad_9": 28, "tet_10": 24, "hex_20": 25, "hex_27": 29}
_CUBIC_QUADRILATERAL = "quadrilateral_16"  # DOLFINx's addition.
_STRUCTURED = re.compile(r"([23])d(?:s|rect|corect)mesh")


def dimension(topology: ET.Element) -> int | None:
    """That of the cells, if the topology's type shows it."""
    kind = setting(topology, "TopologyType")
    if structured := _STRUCTURED.fullmatch(kind):
        return int(structured[1])
    code = 28 if kind == _CUBIC_QUADRILATERAL else _BY_NAME.get(kind, 0)
    name = _COUNTED.get(code) or VTK_CELLS.get(code, ("",))[0]
    return SHAPES[name].dim if name else None


def read_piece(topology: ET.Element, geometry: ET.Element, arrays: Arrays, path: Path) -> Piece:
    """With all the points of the file, used or not."""
    if not _STRUCTURED.fullmatch(setting(topology, "TopologyType")):
        return Piece(read_points(geometry, arrays, path), *read_cells(topology, arrays, path))
    # XDMF gives the slowest axis first.
    sizes = [
        int(n) for n in topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
    ]
    block, points = grid_cells(sizes[::-1], path), read_points(geometry, arrays, path, sizes[::-1])
    if not sizes or len(points) != math.prod(sizes):
        raise InputError(f"{path} is damaged: it has {len(points)} points for a grid of {sizes}.")
    return Piece(points, [block], len(block.nodes))


def read_points(
    geometry: ET.Element, arrays: Arrays, path: Path, sizes: list[int] | None = None
) -> np.ndarray:
    """``sizes`` are those of a structured grid, from x on."""
    kind = setting(geometry, "GeometryType", "XYZ").upper()
    count = len(geometry.findall("DataItem"))
    items = [arrays.of(geometry, i).astype(np.float64).ravel() for i in range(max(count, 1))]
    if kind in ("X", "XY", "XYZ"):
        points = items[0].reshape(-1, len(kind))
    elif kind in ("X_Y", "X_Y_Z"):
        points = np.stack(items, axis=1)
    elif kind in ("VXVY", "VXVYVZ") and sizes:
        if (lengths := [len(axis) for axis in items]) != [*sizes, 1][: len(items)]:
            raise InputError(f"{path} is damaged: axes of {lengths} do not make a grid of {sizes}.")
        points = grid_points(items)
    elif kind in ("ORIGIN_DXDY", "ORIGIN_DXDYDZ") and sizes:
        origin, spacing = (item[::-1] for item in items)
        if len(origin) != len(sizes):
            raise InputError(
                f"{path} has an origin of {len(origin)} numbers for a grid of {len(sizes)} axes, "
                "which programs read differently. Give the points, or as many numbers as axes."
            )
        points = origin + spacing * grid_points([np.arange(size) for size in sizes])
    else:
        raise InputError(f"{path} has a geometry of type {kind}, which is not read for its cells.")
    shift = np.array(geometry.get("Origin", "").split(), dtype=float)
    return points + np.pad(shift, (0, 3))[: points.shape[1]]


def read_cells(topology: ET.Element, arrays: Arrays, path: Path) -> tuple[list[CellBlock], int]:
    """The blocks, and the number of cells."""
    kind = setting(topology, "TopologyType")
    if kind not in (*_BY_NAME, "mixed", _CUBIC_QUADRILATERAL) or kind == "polyhedron":
        raise InputError(f"{path} has a topology of type {kind!r}, which is not read.")
    if kind == "polyvertex" and topology.find("DataItem") is None:
        return [], 0
    given = arrays.of(topology)
    if (given != np.round(given)).any():
        raise InputError(f"{path} is damaged: its cells have point numbers that are not whole.")
    given, base = given.astype(np.int64), int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        types, connectivity, ends = _mixed(given.ravel(), path)
        blocks = blocks_of_list(types, connectivity, ends, path)
        return [block._replace(nodes=block.nodes - base) for block in blocks], len(types)
    code, width = (70, 16) if kind == _CUBIC_QUADRILATERAL else (_BY_NAME[kind], 0)
    if code in _COUNTED:
        usual = given.shape[-1] if given.ndim > 1 and code != 2 else code // 2
        width = int(topology.get("NodesPerElement", usual))
    width = width or VTK_CELLS.get(code, ("", 1))[1]
    if given.size % width or (given.squeeze().ndim > 1 and given.squeeze().shape[-1] != width):
        raise InputError(f"{path} is damaged: a {kind} cell needs {width} point numbers.")
    nodes = given.reshape(-1, width) - base
    if "Order" in topology.attrib:
        raise InputError(
            f"{path} gives its cells' nodes in an Order of its own, which is not read."
        )
    ends = width * np.arange(1, len(nodes) + 1)
    return blocks_of_list(np.full(len(nodes), code), nodes, ends, path), len(nodes)


def _mixed(given: np.ndarray, path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell is its type, for some types a count, and its nodes."""
    numbers, place = given.data, 0
    types, heads, ends = [], [], []
    while place < len(numbers):
        if (code := _BY_NUMBER.get(numbers[place])) is None:
            raise InputError(
                f"{path} has cells of XDMF's type {numbers[place]}, which are not read."
            )
        heads.append(place)
        place += 1
        if code in _COUNTED:
            heads.append(place)
            place += 1 + max(numbers[place], 0)
        elif code == POLYHEDRON:
            count, place = numbers[place], place + 1
            for _ in range(count):
                place += 1 + max(numbers[place], 0)
        else:
            place += VTK_CELLS[code][1]
        types.append(code)
        ends.append(place - len(heads))
    return np.array(types), np.delete(given, heads), np.array(ends)


def topology_of(
    types: np.ndarray, connectivity: np.ndarray, ends: np.ndarray
) -> tuple[dict[str, str], np.ndarray]:
    """The settings and the array of a ``Topology``, for a list of cells as in ``FileCells``."""
    types = np.where(types == 3, 4, types)  # XDMF's line is a polyline.
    codes, kinds = np.unique(types, return_inverse=True)
    sizes, settings = np.diff(ends, prepend=0), {"NumberOfElements": str(len(types))}
    if len(codes) == 1 and codes[0] not in (POLYGON, POLYHEDRON):
        settings |= {"TopologyType": _XDMF_TYPES[codes[0]][0], "NodesPerElement": str(sizes[0])}
        return settings, connectivity.reshape(len(types), -1)
    numbers = np.array([_XDMF_TYPES[code][1] for code in codes])[kinds]
    starts, counted = ends - sizes, np.isin(types, list(_COUNTED))
    mixed = np.insert(connectivity, np.r_[starts, starts[counted]], np.r_[numbers, sizes[counted]])
    return settings | {"TopologyType": "Mixed"}, mixed
