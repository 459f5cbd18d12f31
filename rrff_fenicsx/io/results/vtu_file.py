"""Writes one .vtu file. meshio cannot mix polyhedra with other cells, or name components."""

import base64
import xml.etree.ElementTree as ET
import zlib
from pathlib import Path

import numpy as np

from rrff_fenicsx.fem.meshes.file_cells import POLYHEDRON
from rrff_fenicsx.io.results.drawing import Drawing, Shown, padded

_BLOCK_BYTES = 1 << 20
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}


def write_vtu(path: Path, drawing: Drawing, arrays: list[Shown]) -> None:
    """Not collective."""
    root = ET.Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian")
    root.attrib.update(header_type="UInt64", compressor="vtkZLibDataCompressor")
    cells = _cell_arrays(*drawing.cells())
    piece = ET.SubElement(ET.SubElement(root, "UnstructuredGrid"), "Piece")
    piece.set("NumberOfPoints", str(len(drawing.points)))
    piece.set("NumberOfCells", str(len(cells["types"])))
    sections = {
        "Points": [Shown("Points", False, padded(drawing.points, 3))],
        "Cells": [Shown(name, True, values) for name, values in cells.items()],
        "PointData": [array for array in arrays if not array.on_cells],
        "CellData": [array for array in arrays if array.on_cells],
    }
    for name, members in sections.items():
        ET.SubElement(piece, name).extend(map(_element, members))
    ET.indent(root)
    ET.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _cell_arrays(
    types: np.ndarray, connectivity: np.ndarray, ends: np.ndarray
) -> dict[str, np.ndarray]:
    """A polyhedron has its vertices in ``connectivity``, and its faces in an array of their own."""
    if not (solid := types == POLYHEDRON).any():
        return {"connectivity": connectivity, "offsets": ends, "types": types}
    sizes, cells = np.diff(ends, prepend=0), np.split(connectivity, ends[:-1])
    for i in np.flatnonzero(solid):
        stream, vertices, end = cells[i].tolist(), set[int](), 1
        for _ in range(stream[0]):
            vertices.update(stream[end + 1 : (end := end + 1 + stream[end])])
        cells[i] = np.array(sorted(vertices))
    return {
        "connectivity": np.concatenate(cells),
        "offsets": np.cumsum([len(cell) for cell in cells]),
        "types": types,
        "faces": connectivity[solid.repeat(sizes)],
        "faceoffsets": np.where(solid, np.cumsum(solid * sizes), -1),
    }


def _element(array: Shown) -> ET.Element:
    values = array.values.astype(array.values.dtype.newbyteorder("<"), copy=False)
    kind = f"{_KINDS[values.dtype.kind]}{8 * values.itemsize}"
    element = ET.Element("DataArray", Name=array.name, type=kind, format="binary")
    if values.ndim > 1:
        element.set("NumberOfComponents", str(values.shape[1]))
    element.attrib.update({f"ComponentName{i}": name for i, name in enumerate(array.components)})
    data = values.tobytes()
    blocks = [
        zlib.compress(data[i : i + _BLOCK_BYTES], 1) for i in range(0, len(data), _BLOCK_BYTES)
    ]
    header = np.array(
        [len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)], "<u8"
    )
    element.text = (
        base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))
    ).decode()
    return element
