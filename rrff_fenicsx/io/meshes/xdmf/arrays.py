"""Reads the array of a ``DataItem``: in the XML, in HDF5 or in a binary file, whole or in part."""

import math
import re
import xml.etree.ElementTree as ET
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import require_room
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.meshes.xdmf.links import FOLDER

_JOIN = re.compile(r"JOIN\((\$\d+(?:([,;])\$\d+)(?:\2\$\d+)*)\)")
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def setting(element: ET.Element, name: str, default: str = "") -> str:
    """Such as ``TopologyType``, in lower case. Older files call each of them ``Type``."""
    return element.get(name, element.get("Type", default)).strip().lower()


def identity(element: ET.Element, depth: int = 3) -> tuple[object, ...]:
    """Equal for topologies, or geometries, that refer to the same data. Links can make a loop."""
    settings = frozenset(pair for pair in element.attrib.items() if pair[0] != "Name")
    items = element.findall("DataItem") if depth else []
    # Numbers in the XML can be long, so they are not copied to be stripped.
    text = element.text if element.get("Format", "XML") == "XML" else (element.text or "").strip()
    return settings, None if items else text, *(identity(item, depth - 1) for item in items)


class Arrays:
    """Close it, or its HDF5 files stay open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._files: dict[Path, h5py.File] = {}
        self._stack = ExitStack()

    def close(self) -> None:
        self._stack.close()

    def of(self, parent: ET.Element, position: int = 0) -> np.ndarray:
        """The array in a ``DataItem`` of a geometry, topology, time or attribute."""
        damaged = f"{self._path} is damaged: the data of one {parent.tag}"
        if len(items := parent.findall("DataItem")) <= position:
            raise InputError(f"{damaged} is missing.")
        try:
            return self._computed(items[position])
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(f"{damaged} is not the declared array: {error}.") from error

    def _computed(self, item: ET.Element) -> np.ndarray:
        if setting(item, "ItemType") != "function":
            return self._selected(item)
        if (join := _JOIN.fullmatch("".join(item.get("Function", "").upper().split()))) is None:
            raise InputError(
                f"{self._path} computes an array as {item.get('Function')!r}. Of XDMF's functions "
                "only JOIN is read. Save the result from ParaView as .vtu."
            )
        items = item.findall("DataItem")
        parts = [self._selected(items[int(i)]).ravel() for i in re.findall(r"\d+", join[1])]
        return _shaped(np.stack(parts, axis=1) if join[2] == "," else np.concatenate(parts), item)

    def _selected(self, item: ET.Element) -> np.ndarray:
        if setting(item, "ItemType") != "hyperslab":
            return self._stored(item)
        choice, source = item.findall("DataItem")
        return _shaped(self._stored(source, _slices(*self._stored(choice).reshape(3, -1))), item)

    def _stored(self, item: ET.Element, slab: tuple[slice, ...] = ()) -> np.ndarray:
        kind, storage = setting(item, "ItemType"), item.get("Format", "XML").upper()
        if kind in ("function", "hyperslab", "coordinates", "coordinate", "collection", "tree"):
            raise InputError(
                f"{self._path} has a {kind} item where only a plain array is read. Save the "
                "result from ParaView as .vtu."
            )
        text = (item.text or "").strip()
        if storage == "XML":
            return _part(_shaped(np.array(text.split(), dtype=np.float64), item), slab)
        if storage == "BINARY":
            return _part(self._binary(item, text), slab)
        if storage not in ("HDF", "HDF5", "H5"):
            raise InputError(f"{self._path} keeps an array as {storage}. Use XML, HDF or Binary.")
        # Xdmf 3 and OpenGeoSys select in the address: FILE:/ARRAY|START:STRIDE:COUNT:SHAPE.
        address, _, choice = text.partition("|")
        dataset = self._dataset(item, address)
        if slab and not choice and dataset.ndim == len(slab) and not _reshapes(item, dataset):
            return self._read(dataset, slab)
        own = _slices(*(part.split() for part in choice.split(":")[:3])) if choice else ()
        return _part(_shaped(self._read(dataset, own), item), slab)

    def _file(self, item: ET.Element, name: str) -> Path:
        # Only beside the XDMF file: a file may not send the reader elsewhere.
        relative = Path(name.strip().replace("\\", "/"))
        if relative.is_absolute() or ".." in relative.parts:
            relative = Path(relative.name)
        paths = [folder / relative for folder in (Path(item.attrib[FOLDER]), self._path.parent)]
        if (path := next(filter(Path.is_file, paths), None)) is None:
            raise InputError(f"{self._path} keeps its data in {paths[0]}, which does not exist.")
        return path

    def _dataset(self, item: ET.Element, address: str) -> h5py.Dataset:
        name, _, key = address.rpartition(":/") if ":/" in address else address.rpartition(":")
        if (path := self._file(item, name)) not in self._files:
            self._files[path] = self._stack.enter_context(open_hdf5(path))
        try:
            dataset = self._files[path].get(key.strip())
        except OSError as error:
            raise InputError(f"{path} is damaged: {error}") from error
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiu":
            raise InputError(f"{path} lacks the array {key!r} that {self._path} refers to.")
        return dataset

    def _read(self, dataset: h5py.Dataset, slab: tuple[slice, ...]) -> np.ndarray:
        path, shape = dataset.file.filename, _shape_of(slab, dataset.shape)
        require_room(8 * math.prod(shape), path)
        try:
            return np.asarray(dataset[slab])
        except OSError as error:
            raise InputError(f"{path} is damaged: {error}") from error

    def _binary(self, item: ET.Element, name: str) -> np.ndarray:
        if (packing := item.get("Compression", "Raw")).lower() != "raw":
            raise InputError(f"{self._path} has binary data compressed by {packing}. Use HDF5.")
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        size = item.get("Precision", "1" if "char" in kind else "4")
        if kind not in _KINDS or size not in ("1", "2", "4", "8") or (kind, size) == ("float", "1"):
            raise ValueError(f"no number is a {kind} of {size} bytes")
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        dtype, shape = np.dtype(order + _KINDS[kind] + size), _declared(item)
        path, start = self._file(item, name), int(item.get("Seek", 0))
        mapped = np.memmap(path, dtype, "r", start, shape)
        require_room(8 * mapped.size, path)
        return np.array(mapped, dtype=dtype.newbyteorder("="))


def _declared(item: ET.Element) -> tuple[int, ...]:
    return tuple(int(size) for size in item.get("Dimensions", "").split())


def _shaped(values: np.ndarray, item: ET.Element) -> np.ndarray:
    return values.reshape(_declared(item) or values.shape)


def _reshapes(item: ET.Element, dataset: h5py.Dataset) -> bool:
    return _declared(item) != dataset.shape and math.prod(_declared(item)) == dataset.size


def _slices(*rows: np.ndarray | list[str]) -> tuple[slice, ...]:
    """From the starts, strides and counts."""
    triples = [map(int, column) for column in zip(*rows, strict=True)]
    return tuple(slice(start, start + step * (n - 1) + 1, step) for start, step, n in triples)


def _shape_of(slab: tuple[slice, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    if not slab:
        return shape
    within = (0 <= s.start < s.stop <= n and s.step > 0 for s, n in zip(slab, shape, strict=False))
    if len(slab) != len(shape) or not all(within):
        raise ValueError(f"its hyperslab does not lie in an array of shape {shape}")
    return tuple(len(range(s.start, s.stop, s.step)) for s in slab)


def _part(values: np.ndarray, slab: tuple[slice, ...]) -> np.ndarray:
    return values[slab].reshape(_shape_of(slab, values.shape))
