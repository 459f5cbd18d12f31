"""Reads the pieces of a .vtu file through meshio, each rewritten in the form that it reads well.

Left to itself, meshio refuses DOLFINx's files for their version, keeps the cells of the last piece
alone, can confuse appended arrays, and inflates compressed ones without limit.
"""

import base64
import lzma
import re
import tempfile
import xml.etree.ElementTree as ET
import zlib
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import damage_reported, parse_xml, vtk_conversion, whole_file
from rrff_fenicsx.parallel.memory import require_memory

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read_pieces(path: Path) -> list[meshio.Mesh]:
    """The pieces that have cells. ``info["dolfinx"]`` tells whether DOLFINx wrote one."""
    data = whole_file(path)
    appended = _APPENDED.search(data)
    head = data[: appended.start()] + b"</VTKFile>" if appended else data
    root = parse_xml(head, path, "a VTK")
    if root.get("type") != "UnstructuredGrid":
        raise InputError(
            f"{path} holds {root.get('type', root.tag)}, not an unstructured grid. "
            f"{vtk_conversion(path)}"
        )
    with damage_reported(path):
        decoder = _Decoder(root, path, data[appended.end() :] if appended else b"")
        raw = appended is not None and b"raw" in appended[1]
        pieces = [piece for piece in root.iter("Piece") if int(piece.attrib["NumberOfCells"])]
        return [_read_piece(root, piece, decoder, raw, path) for piece in pieces]


class _Decoder:
    """Turns a binary array, inline or appended, into uncompressed base64."""

    def __init__(self, root: ET.Element, path: Path, appended: bytes) -> None:
        order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._count = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
        self._compressor, self._path, self._appended = root.get("compressor"), path, appended
        offsets = sorted({int(a.get("offset", 0)) for a in root.iter("DataArray")})
        self._ends = dict(zip(offsets, [*offsets[1:], appended.rfind(b"</App")], strict=False))
        self._inflated = 0

    def inline(self, array: ET.Element, raw: bool) -> None:
        is_appended = array.get("format") == "appended"
        if is_appended:
            start = int(array.attrib.pop("offset"))
            data = self._appended[start : self._ends[start]]
        else:
            data = (array.text or "").encode()
        if not (is_appended and raw):  # The header may be encoded apart from the data.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(data.split()))))
        if self._compressor:
            data = self._inflate(data)
        size = self._count.itemsize + int(np.frombuffer(data, self._count, 1)[0])
        if len(data) < size:
            raise ValueError(f"the array {array.get('Name')!r} is cut short")
        array.set("format", "binary")
        array.text = base64.b64encode(data[:size]).decode()

    def _inflate(self, data: bytes) -> bytes:
        if self._compressor not in _INFLATERS:
            raise InputError(
                f"{self._path} is compressed by {self._compressor}. {vtk_conversion(self._path)}"
            )
        count, size, last = np.frombuffer(data, self._count, 3).tolist()
        lengths = np.frombuffer(data, self._count, 3 + count)[3:].tolist()
        self._inflated += size * (count - 1) + (last or size) if count else 0
        require_memory(8 * self._inflated, f"Reading {self._path}", "Use a coarser mesh.")
        start, blocks = (3 + count) * self._count.itemsize, []
        for i, length in enumerate(lengths, 1):
            expected = last if i == count and last else size
            inflater = _INFLATERS[self._compressor]()
            blocks.append(inflater.decompress(data[start : start + length], expected + 1))
            if len(blocks[-1]) != expected:
                raise ValueError("a compressed block is not of its declared size")
            start += length
        return np.array(sum(map(len, blocks)), self._count).tobytes() + b"".join(blocks)


def _read_piece(
    root: ET.Element, piece: ET.Element, decoder: _Decoder, raw: bool, path: Path
) -> meshio.Mesh:
    for section in piece:
        section[:] = [a for a in section if a.tag == "DataArray" and a.get("type") != "String"]
        for array in section:
            if array.get("format", "ascii") != "ascii":
                decoder.inline(array, raw)
    kept: dict[str, str] = {
        name: root.attrib[name] for name in ("byte_order", "header_type") if name in root.attrib
    }
    plain = ET.Element("VTKFile", kept, type="UnstructuredGrid")
    ET.SubElement(plain, "UnstructuredGrid").append(piece)
    with tempfile.TemporaryDirectory() as folder:
        ET.ElementTree(plain).write(Path(folder, "piece.vtu"))
        try:
            mesh = meshio.vtu.read(Path(folder, "piece.vtu"))
        except KeyError as error:
            if not re.match("pixel|VTK_", str(error.args[0])):
                raise
            mesh = None
    if mesh is None or sum(map(len, mesh.cells)) != int(piece.attrib["NumberOfCells"]):
        raise InputError(
            f"{path} has cells of a type that is not read, such as pixels or strips. Apply "
            "ParaView's Tetrahedralize filter, and save it again."
        )
    if float(root.get("version", 0)) < 2.1:
        for block in mesh.cells:
            if block.type == "VTK_LAGRANGE_HEXAHEDRON":  # VTK 9 swapped its last two edges.
                n = round(block.data.shape[1] ** (1 / 3)) - 2
                edges = slice(8 + 10 * n, 8 + 12 * n)
                block.data[:, edges] = np.roll(block.data[:, edges], n, axis=1)
    # VTK's own writer always states the byte order.
    mesh.info = {"dolfinx": root.get("version") == "2.2" and "byte_order" not in root.attrib}
    return mesh
