"""Reads the pieces of a serial VTK XML file: .vtu, .vtp, .vts, .vtr or .vti.

meshio refuses DOLFINx's files and several kinds of cell, keeps the last piece alone, and inflates
arrays without limit. VTK itself is too large to require.
"""

import base64
import lzma
import re
import xml.etree.ElementTree as ET
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.file_cells import POLYHEDRON
from rrff_fenicsx.io.cells.blocks import CellBlock, blocks_of_list
from rrff_fenicsx.io.cells.structured import grid_cells, grid_points
from rrff_fenicsx.io.files.foreign import (
    damage_reported,
    parse_xml,
    require_room,
    vtk_conversion,
    whole_file,
)
from rrff_fenicsx.io.meshes.vtk.dataset import (
    POLY_LISTS,
    TIME_NAMES,
    Array,
    Dataset,
    polygonal_cells,
    time_among,
)

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_STRUCTURED = ("StructuredGrid", "RectilinearGrid", "ImageData")
_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def read_xml(path: Path) -> list[Dataset]:
    """The pieces that have cells."""
    data = whole_file(path)
    appended = _APPENDED.search(data)
    root = parse_xml(data[: appended.start()] + b"</VTKFile>" if appended else data, path, "a VTK")
    if (kind := root.get("type", root.tag)) not in ("UnstructuredGrid", "PolyData", *_STRUCTURED):
        raise InputError(f"{path} holds {kind}, not a grid. {vtk_conversion(path)}")
    with damage_reported(path):
        raw = appended is not None and b"raw" in appended[1]
        file = _File(root, path, data[appended.end() :] if appended else b"", raw)
        pieces = (file.dataset(piece) for piece in root.iter("Piece"))
        return [piece for piece in pieces if piece is not None]


class _File:
    def __init__(self, root: ET.Element, path: Path, appended: bytes, raw: bool) -> None:
        self._root, self._path, self._appended, self._raw = root, path, appended, raw
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._count = np.dtype(
            self._order + ("u8" if root.get("header_type") == "UInt64" else "u4")
        )
        offsets = sorted({int(item.attrib["offset"]) for item in root.iterfind(".//*[@offset]")})
        self._ends = dict(zip(offsets, [*offsets[1:], appended.rfind(b"</App")], strict=False))
        self._inflated = 0
        if root.find("*[@TimeValues]") is not None:
            raise InputError(f"{path} has several time steps. Save a file a step, with a .pvd.")

    def dataset(self, piece: ET.Element) -> Dataset | None:
        kind, root = self._root.get("type"), self._root
        if kind in _STRUCTURED:
            extent = np.array(piece.attrib["Extent"].split(), dtype=np.int64).reshape(3, 2)
            sizes = np.maximum(extent[:, 1] - extent[:, 0] + 1, 0).tolist()
            blocks = [grid_cells(sizes, self._path)]
            n_points, n_cells = int(np.prod(sizes)), len(blocks[0].nodes)
        else:
            n_points = int(piece.attrib["NumberOfPoints"])
            blocks, n_cells = self._polygonal(piece) if kind == "PolyData" else self._cells(piece)
        if not n_cells:
            return None
        if kind == "ImageData":
            points = _image_points(root.findall("ImageData")[0], extent)
        elif kind == "RectilinearGrid":
            points = grid_points([self._values(a) for a in piece.findall("Coordinates/DataArray")])
        else:
            points = self._rows(piece.findall("Points/DataArray")[0], n_points)
        # VTK's own writer always states the byte order.
        dolfinx = root.get("version") == "2.2" and "byte_order" not in root.attrib
        data = self._data(piece, "PointData", n_points), self._data(piece, "CellData", n_cells)
        return Dataset(points.reshape(n_points, -1), blocks, n_cells, *data, dolfinx, self._time())

    def _time(self) -> float | None:
        return time_among(
            self._values(array)
            for array in self._root.iterfind("*/FieldData/DataArray")
            if array.get("Name", "").lower() in TIME_NAMES
            and _NUMBERS.fullmatch(array.get("type", ""))
        )

    def _lists(self, piece: ET.Element, section: str) -> dict[str, np.ndarray]:
        arrays = piece.iterfind(f"{section}/DataArray")
        return {array.get("Name", ""): self._values(array).astype(np.int64) for array in arrays}

    def _polygonal(self, piece: ET.Element) -> tuple[list[CellBlock], int]:
        names = [name for name in POLY_LISTS if int(piece.get(f"NumberOf{name}", 0))]
        found = {name: self._lists(piece, name) for name in names}
        lists = {name: (own["connectivity"], own["offsets"]) for name, own in found.items()}
        return polygonal_cells(lists, self._path)

    def _cells(self, piece: ET.Element) -> tuple[list[CellBlock], int]:
        if not (count := int(piece.attrib["NumberOfCells"])):
            return [], 0
        lists = self._lists(piece, "Cells")
        types, connectivity, ends = (lists[name] for name in ("types", "connectivity", "offsets"))
        if len(types) != count:
            raise ValueError(f"it lists {len(types)} of its {count} cells")
        if (types == POLYHEDRON).any():
            cells = np.split(connectivity, ends[:-1])
            for i, stream in _face_streams(lists).items():
                cells[i] = stream
            connectivity, ends = np.concatenate(cells), np.cumsum([len(cell) for cell in cells])
        blocks = blocks_of_list(types, connectivity, ends, self._path)
        if float(self._root.get("version", 0)) < 2.1:
            for block in blocks:  # VTK 9 swapped the last two edges of a Lagrange hexahedron.
                if block.name == "hexahedron":
                    n = round(block.nodes.shape[1] ** (1 / 3)) - 2
                    rows, edges = types[block.numbers] == 72, slice(8 + 10 * n, 8 + 12 * n)
                    block.nodes[rows, edges] = np.roll(block.nodes[rows, edges], n, axis=1)
        return blocks, count

    def _data(self, piece: ET.Element, section: str, count: int) -> dict[str, Array]:
        found = {}
        for array in piece.iterfind(f"{section}/DataArray"):
            if _NUMBERS.fullmatch(array.get("type", "")):
                values = self._rows(array, count)
                names = [array.get(f"ComponentName{i}", "") for i in range(values.shape[1])]
                found[array.get("Name", "")] = Array(values, tuple(names) if all(names) else ())
        return found

    def _rows(self, array: ET.Element, count: int) -> np.ndarray:
        values, width = self._values(array), int(array.get("NumberOfComponents") or 1)
        if len(values) != count * width:
            name = repr(array.get("Name")) if array.get("Name") else "an array"
            raise ValueError(f"{name} has {len(values)} values for {count} points or cells")
        return values.reshape(count, width)

    def _values(self, array: ET.Element) -> np.ndarray:
        dtype, storage = np.dtype(array.attrib["type"].lower()), array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if storage == "ascii":
            # DOLFINx declares Int8 and Int32 whatever its numbers are.
            return np.array(text.split(), dtype=dtype if dtype.kind == "f" else np.int64)
        if storage == "appended":
            start = int(array.attrib["offset"])
            data = self._appended[start : self._ends[start]]
        else:
            data = text.encode()
        if not (storage == "appended" and self._raw):  # The header may be encoded on its own.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(data.split()))))
        if compressor := self._root.get("compressor"):
            data = self._inflate(data, compressor)
        else:
            size = int(np.frombuffer(data, self._count, 1)[0])
            if len(data := data[self._count.itemsize :][:size]) < size:
                raise ValueError(f"the array {array.get('Name')!r} is cut short")
        return np.frombuffer(data, self._order + dtype.str[1:]).astype(dtype)

    def _inflate(self, data: bytes, compressor: str) -> bytes:
        if compressor not in _INFLATERS:
            raise InputError(
                f"{self._path} is compressed by {compressor}. {vtk_conversion(self._path)}"
            )
        count, size, last = np.frombuffer(data, self._count, 3).tolist()
        lengths = np.frombuffer(data, self._count, 3 + count)[3:].tolist()
        self._inflated += size * (count - 1) + (last or size) if count else 0
        require_room(8 * self._inflated, self._path)
        start, blocks = (3 + count) * self._count.itemsize, []
        for i, length in enumerate(lengths, 1):
            expected = last if i == count and last else size
            inflater = _INFLATERS[compressor]()
            blocks.append(inflater.decompress(data[start : start + length], expected + 1))
            if len(blocks[-1]) != expected:
                raise ValueError("a compressed block is not of its declared size")
            start += length
        return b"".join(blocks)


def _image_points(image: ET.Element, extent: np.ndarray) -> np.ndarray:
    defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
    origin, spacing, direction = (
        np.array(image.get(name, default).split(), dtype=float)
        for name, default in defaults.items()
    )
    indices = grid_points([np.arange(low, high + 1) for low, high in extent])
    return origin + (indices * spacing) @ direction.reshape(3, 3).T


def _face_streams(lists: dict[str, np.ndarray]) -> dict[int, np.ndarray]:
    """For each polyhedron its number of faces, and then each face's number of nodes and nodes."""
    cells = np.flatnonzero(lists["types"] == POLYHEDRON).tolist()
    if "faces" in lists:
        return dict(zip(cells, np.split(lists["faces"], lists["faceoffsets"][cells]), strict=False))
    faces = np.split(lists["face_connectivity"], lists["face_offsets"])  # Since VTK 9.4.
    owned = np.split(lists["polyhedron_to_faces"], lists["polyhedron_offsets"][cells])
    return {
        cell: np.concatenate([[len(own)], *(p for i in own for p in ([len(faces[i])], faces[i]))])
        for cell, own in zip(cells, owned, strict=False)
    }
