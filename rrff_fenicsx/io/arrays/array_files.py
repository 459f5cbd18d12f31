"""Lists and reads the numeric arrays in NumPy, MATLAB and HDF5 files. Nothing in them is run."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import damage_reported
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.parallel.memory import require_memory

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

Shape = tuple[int, ...]
Index = tuple[int | slice, ...]


@dataclass
class ArrayFile:
    """The arrays of one file.

    Attributes:
        path: The file.
        shapes: The shape of each array of numbers, by key, as the writing program showed it.
        load: Reads the array of a key at an index, unchecked.
        matlab: Whether MATLAB may have flattened its arrays, which it does by columns.
        samples_first: Whether the file says that its first axis counts the samples.
        partial: Whether a part of an array is read without the rest.
    """

    path: Path
    shapes: dict[str, Shape]
    load: Callable[[str, Index], np.ndarray]
    matlab: bool = False
    samples_first: bool = False
    partial: bool = False

    def read(self, key: str, index: Index = ()) -> np.ndarray:
        """One array, or the part of it that ``index`` selects, if it fits in memory."""
        key = self.existing(key)
        shape = selected_shape(self.shapes[key], index) if self.partial else self.shapes[key]
        # Room for the array, and for one reordered copy in double precision.
        remedy = "Save fewer samples or points in it."
        require_memory(16 * math.prod(shape), f"Reading {self.path}", remedy)
        with damage_reported(self.path):
            return self.load(key, index)

    def existing(self, key: str) -> str:
        """``key`` as ``shapes`` spells it."""
        if key.strip("/") not in self.shapes:
            raise InputError(
                f"{self.path} has no array of numbers called {key!r}. It has {self.listing()}."
            )
        return key.strip("/")

    def listing(self, keys: list[str] | None = None) -> str:
        """Keys with their shapes, for a message."""
        items = [f"{key} {self.shapes[key]}" for key in keys or self.shapes]
        return ", ".join(items[:12]) + (f" and {len(items) - 12} more" if len(items) > 12 else "")


def selected_shape(shape: Shape, index: Index) -> Shape:
    """The shape of ``array[index]``."""
    return np.broadcast_to(np.uint8(0), shape)[index].shape


def open_arrays(path: Path) -> ArrayFile | None:
    """The arrays in a file, whose first bytes tell its format. None if it may be a text file."""
    with damage_reported(path):
        with path.open("rb") as file:
            start = file.read(128)
        if start.startswith(b"\x93NUMPY"):
            arrays = _npy(path)
        elif start.startswith(b"PK"):
            arrays = _npz(path)
        elif h5py.is_hdf5(path):
            arrays = _hdf5(path, matlab=start.startswith(b"MATLAB"))
        elif start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI"):
            arrays = _mat(path)
        elif start.startswith(b"CDF"):
            raise InputError(
                f"{path} is a classic netCDF file. Convert it: nccopy -k nc4 {path} out.h5"
            )
        elif path.suffix.lower() in _BINARY_SUFFIXES:
            raise InputError(f"{path} is damaged, or is not the {path.suffix} file it is named as.")
        else:
            return None
    if not arrays.shapes:
        raise InputError(
            f"{path} holds no plain array of numbers. Pickled objects, spreadsheets, and MATLAB's "
            "cells, structs and sparse matrices are not read: save full arrays, or CSV."
        )
    return arrays


def _npy_shapes(key: str, file: IO[bytes], size: int) -> dict[str, Shape]:
    npy = np.lib.format
    read_header = {1: npy.read_array_header_1_0}.get(npy.read_magic(file)[0])
    shape, _, dtype = (read_header or npy.read_array_header_2_0)(file)
    if dtype.kind not in "biufc":
        return {}
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"it is too short for an array of shape {shape}")
    return {key: shape}


def _npy(path: Path) -> ArrayFile:
    with path.open("rb") as file:
        shapes = _npy_shapes("array", file, path.stat().st_size)

    def load(_: str, index: Index) -> np.ndarray:
        return np.asarray(
            np.load(path, mmap_mode="r" if index else None, allow_pickle=False)[index]
        )

    return ArrayFile(path, shapes, load, partial=True)


def _npz(path: Path) -> ArrayFile:
    def load(key: str, index: Index = ()) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[key][index]

    shapes: dict[str, Shape] = {}
    with zipfile.ZipFile(path) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist()}
        for name, size in sizes.items():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shapes |= _npy_shapes(name.removesuffix(".npy"), file, size)
    marked = 0 < sizes.get("samples_axis.npy", 0) < 1000 and str(load("samples_axis")) == "first"
    return ArrayFile(path, shapes, load, samples_first=marked)


def _mat(path: Path) -> ArrayFile:
    def load(key: str, index: Index) -> np.ndarray:
        return scipy.io.loadmat(path, appendmat=False, variable_names=[key])[key][index]

    variables = scipy.io.whosmat(path, appendmat=False)
    shapes = {name: shape for name, shape, kind in variables if kind in _MATLAB_NUMBERS}
    return ArrayFile(path, shapes, load, matlab=True)


def _hdf5(path: Path, *, matlab: bool) -> ArrayFile:
    shapes: dict[str, Shape] = {}

    def note(key: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or key.startswith("#"):
            return
        if matlab:
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            sparse = "MATLAB_sparse" in item.parent.attrs
            if kind not in _MATLAB_NUMBERS or sparse or "MATLAB_empty" in item.attrs:
                return
        if item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"):
            shapes[key] = item.shape[::-1] if matlab else item.shape

    def load(key: str, index: Index) -> np.ndarray:
        with open_hdf5(path) as file:
            array = np.asarray(file[key][() if matlab else index])
        array = array["real"] + 1j * array["imag"] if array.dtype.names else array
        return array.T[index] if matlab else array

    with open_hdf5(path) as file:
        if str(file.attrs.get("format", "")).startswith("rrff"):
            raise InputError(f"{path} is an {file.attrs['format']} file, not a file of arrays.")
        file.visititems(note)
    return ArrayFile(path, shapes, load, matlab=matlab, partial=not matlab)
