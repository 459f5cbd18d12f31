"""Reads a legacy .vtk file of any version up to 5.1, as text or binary."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.cells.blocks import blocks_of_list
from rrff_fenicsx.io.cells.structured import grid_cells, grid_points
from rrff_fenicsx.io.files.foreign import damage_reported, vtk_conversion, whole_file
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.io.meshes.vtk.dataset import (
    TIME_NAMES,
    Array,
    Dataset,
    polygonal_cells,
    time_among,
)

_HEADER = re.compile(rb"\A[^\n]*\n(?:[^\n]*\n)?\s*(ASCII|BINARY)\s", re.IGNORECASE)
_WORD = re.compile(rb"\s*(\S*)")
_LINE = re.compile(rb"([^\n]*)\n?")
_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
for _name, _size in {"char": 1, "short": 2, "int": 4, "long": 8}.items():
    _TYPES |= {_name: f"i{_size}", f"unsigned_{_name}": f"u{_size}"}
    _TYPES |= {f"vtktypeint{8 * _size}": f"i{_size}", f"vtktypeuint{8 * _size}": f"u{_size}"}
_LISTS = {"VERTICES": "Verts", "LINES": "Lines", "POLYGONS": "Polys", "TRIANGLE_STRIPS": "Strips"}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_STRUCTURED = ("STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID")


def read_legacy(path: Path) -> list[Dataset]:
    """The file's one piece, if it has cells."""
    data = whole_file(path, 16)
    header = _HEADER.match(data)
    if not (binary := header is not None and header[1].upper() == b"BINARY"):
        data = decode(data).lstrip().encode() + b"\n"
        header = _HEADER.match(data)
    if not data.lower().startswith(b"# vtk datafile"):
        raise InputError(f"{path} is not a VTK file: it does not start with '# vtk DataFile'.")
    with damage_reported(path):
        if header is None:
            raise ValueError("its title is not followed by ASCII or BINARY")
        dataset = _Sections(_Stream(data, header.end(), binary), path).dataset()
    return [dataset] if dataset.n_cells else []


class _Stream:
    """Words, lines and arrays, in turn."""

    def __init__(self, data: bytes, start: int, binary: bool) -> None:
        self._data, self._place, self.binary = data, start, binary
        if not binary:
            blank = np.frombuffer(data, np.uint8) <= ord(" ")
            self._word_ends = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1

    def _take(self, pattern: re.Pattern[bytes]) -> str:
        match = pattern.match(self._data, self._place)
        assert match is not None
        self._place = match.end()
        return match[1].decode(errors="replace")

    def word(self) -> str:
        return self._take(_WORD)

    def line(self) -> list[str]:
        """The words in the rest of the line."""
        return self._take(_LINE).split()

    def skips(self, keyword: str) -> bool:
        """Pass the next word, if it is this one."""
        place = self._place
        if self.word().upper() != keyword:
            self._place = place
        return self._place != place

    def numbers(self, count: int, kind: str) -> np.ndarray:
        dtype = np.dtype(_TYPES[kind])
        if self.binary:
            self.line()
            return np.frombuffer(self._bytes(count * dtype.itemsize), f">{_TYPES[kind]}").astype(
                dtype
            )
        last = int(np.searchsorted(self._word_ends, self._place, "right")) + count - 1
        end = self._word_ends[last] if last < len(self._word_ends) else len(self._data) + 1
        words = self._bytes(int(end) - self._place if count else 0).split()
        return np.array(words, dtype=dtype if dtype.kind == "f" else np.int64)

    def _bytes(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._place:
            raise ValueError("an array is cut short")
        self._place += size
        return self._data[self._place - size : self._place]

    def array(self, rows: int, width: int, kind: str) -> Array | None:
        """An array with its metadata, or None if it holds no numbers."""
        values = None
        if (kind := kind.lower()) in _TYPES:
            values = self.numbers(rows * width, kind).reshape(rows, width)
        else:
            self._skip(rows * width, kind)
        names = self._metadata(width) if self.skips("METADATA") else []
        return None if values is None else Array(values, tuple(names) if all(names) else ())

    def _skip(self, count: int, kind: str) -> None:
        if kind == "bit" and not self.binary:
            self.numbers(count, "char")
            return
        if kind not in ("bit", "string", "utf8_string", "variant") or count > 8 * len(self._data):
            raise ValueError(f"it has an array of {count} values of type {kind!r}")
        self.line()
        if kind == "bit":
            self._bytes((count + 7) // 8)
            return
        for _ in range(count):
            if self.binary and kind != "variant":
                # A string follows its length, whose first two bits say how many bytes that has.
                size = 8 >> (self._data[self._place] >> 6)
                self._bytes(int.from_bytes(self._bytes(size)) % 2 ** (8 * size - 2))
            else:
                self.line()

    def _metadata(self, width: int) -> list[str]:
        """The names of the components. A blank line ends the metadata."""
        self.line()
        names = []
        while words := self.line():
            if words == ["COMPONENT_NAMES"]:
                names = [unquote(" ".join(self.line())) for _ in range(width)]
        return names


class _Sections:
    """Reads the file section by section, each led by its keyword."""

    def __init__(self, stream: _Stream, path: Path) -> None:
        self._stream, self._path = stream, path
        self._geometry: dict[str, np.ndarray] = {}
        self._lists: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._data: dict[str, dict[str, Array]] = {"POINT_DATA": {}, "CELL_DATA": {}}
        self._field_data: dict[str, Array] = {}
        self._kind, self._section, self._rows = "", self._field_data, 0
        while keyword := stream.word().upper():
            if keyword in self._data:
                self._section, self._rows = self._data[keyword], int(stream.word())
            elif not (self._read_geometry(keyword) or self._read_arrays(keyword)):
                raise ValueError(f"it has {keyword[:20]!r} where a keyword should be")

    def dataset(self) -> Dataset:
        found, path = self._geometry, self._path
        if self._kind in _STRUCTURED:
            sizes = [int(size) for size in self._needed("DIMENSIONS")]
            blocks = [grid_cells(sizes, path)]
            n_cells, points = len(blocks[0].nodes), self._grid_points(sizes)
        elif self._kind == "POLYDATA":
            points, (blocks, n_cells) = self._needed("POINTS"), polygonal_cells(self._lists, path)
        elif self._kind == "UNSTRUCTURED_GRID":
            points, blocks, n_cells = self._needed("POINTS"), [], 0
            if "CELLS" in self._lists:
                blocks = blocks_of_list(self._needed("CELL_TYPES"), *self._lists["CELLS"], path)
                n_cells = len(found["CELL_TYPES"])
        else:
            what = self._kind or "no DATASET"
            raise InputError(f"{path} holds {what}, not a grid. {vtk_conversion(path)}")
        for arrays, count in zip(self._data.values(), (len(points), n_cells), strict=True):
            for name, (values, _) in arrays.items():
                if len(values) != count:
                    raise ValueError(
                        f"{name!r} has {len(values)} values for {count} points or cells"
                    )
        stamps = (own for name, own in self._field_data.items() if name.lower() in TIME_NAMES)
        data = self._data["POINT_DATA"], self._data["CELL_DATA"]
        return Dataset(points, blocks, n_cells, *data, time=time_among(s.values for s in stamps))

    def _needed(self, keyword: str) -> np.ndarray:
        if keyword not in self._geometry:
            raise ValueError(f"it has no {keyword}")
        return self._geometry[keyword]

    def _grid_points(self, sizes: list[int]) -> np.ndarray:
        found = self._geometry
        if self._kind == "STRUCTURED_GRID":
            return self._needed("POINTS").reshape(math.prod(sizes), 3)
        if self._kind == "RECTILINEAR_GRID":
            axes = [self._needed(f"{axis}_COORDINATES") for axis in "XYZ"]
            return grid_points([a.reshape(size) for a, size in zip(axes, sizes, strict=True)])
        steps = grid_points([np.arange(size) for size in sizes])
        steps = steps * found.get("SPACING", found.get("ASPECT_RATIO", 1.0))
        return found.get("ORIGIN", 0) + steps @ found.get("DIRECTION", np.eye(3)).reshape(3, 3).T

    def _read_geometry(self, keyword: str) -> bool:
        stream, word = self._stream, self._stream.word
        if keyword == "DATASET":
            self._kind = word().upper()
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            count = 9 if keyword == "DIRECTION" else 3
            self._geometry[keyword] = np.array([float(word()) for _ in range(count)])
        elif keyword == "POINTS" or (keyword.endswith("_COORDINATES") and keyword[1] == "_"):
            if array := stream.array(int(word()), 3 if keyword == "POINTS" else 1, word()):
                self._geometry[keyword] = array.values
        elif keyword == "CELL_TYPES":
            self._geometry[keyword] = stream.numbers(int(word()), "int")
        elif keyword == "CELLS" or keyword in _LISTS:
            self._lists[_LISTS.get(keyword, keyword)] = self._cell_list(int(word()), int(word()))
        else:
            return False
        return True

    def _cell_list(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The connectivity, and where each cell ends in it."""
        stream = self._stream
        if stream.skips("OFFSETS"):  # Since version 5.
            offsets = stream.array(count, 1, stream.word())
            nodes = stream.skips("CONNECTIVITY") and stream.array(size, 1, stream.word())
            if not (offsets and nodes):
                raise ValueError("its cells have no CONNECTIVITY")
            return nodes.values.ravel(), offsets.values.ravel()[1:]
        numbers = stream.numbers(size, "int")  # Each cell's number of nodes, and then those.
        listed, starts = numbers.data, [0]
        for _ in range(count):
            starts.append(starts[-1] + 1 + max(listed[starts[-1]], 0))
        return np.delete(numbers, starts[:-1]), np.array(starts[1:]) - np.arange(1, count + 1)

    def _read_arrays(self, keyword: str) -> bool:
        stream, word, rows = self._stream, self._stream.word, self._rows
        colour = "unsigned_char" if stream.binary else "float"
        if keyword == "FIELD":
            word()
            for _ in range(int(word())):
                if (name := word()) != "NULL_ARRAY":
                    width = int(word())
                    self._keep(name, stream.array(int(word()), width, word()))
        elif keyword == "SCALARS":
            name, kind, *more = stream.line()
            if stream.skips("LOOKUP_TABLE"):
                word()
            self._keep(name, stream.array(rows, int(more[0]) if more else 1, kind))
        elif keyword in _WIDTHS:
            name, array = word(), stream.array(rows, _WIDTHS[keyword], word())
            self._keep("GlobalIds" if keyword == "GLOBAL_IDS" else name, array)
        elif keyword == "TEXTURE_COORDINATES":
            self._keep(word(), stream.array(rows, int(word()), word()))
        elif keyword == "COLOR_SCALARS":
            name, array = word(), stream.array(rows, int(word()), colour)
            assert array is not None
            # VTK writes scalars of one byte so, and as text from 0 to 1.
            whole = array.values if stream.binary else np.round(255 * array.values)
            self._keep(name, Array(whole.astype(np.uint8)))
        elif keyword == "LOOKUP_TABLE":
            word()
            stream.array(int(word()), 4, colour)
        else:
            return False
        return True

    def _keep(self, name: str, array: Array | None) -> None:
        if array is not None:
            self._section[unquote(name)] = array
