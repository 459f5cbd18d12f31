"""Reads meshes from the files of gmsh, XDMF, VTK, Abaqus, Exodus and legacy FEniCS."""

import math
import os
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh, used_points
from rrff_fenicsx.io.files.foreign import refuse_unread_format
from rrff_fenicsx.io.files.paths import existing_file
from rrff_fenicsx.io.meshes.abaqus_file import read_abaqus
from rrff_fenicsx.io.meshes.exodus_file import EXODUS_SUFFIXES, read_exodus
from rrff_fenicsx.io.meshes.fenics_xml import read_fenics_xml
from rrff_fenicsx.io.meshes.geo_constants import Constants
from rrff_fenicsx.io.meshes.gmsh_files import mesh_geo, read_msh
from rrff_fenicsx.io.meshes.vtk_files import VTK_SUFFIXES, read_vtk_mesh
from rrff_fenicsx.io.meshes.xdmf_reader import XDMF_SUFFIXES, XdmfReader
from rrff_fenicsx.parallel.collective import shared_errors

_READERS: dict[str, Callable[[Path], MeshArrays]] = {
    ".inp": read_abaqus,
    **dict.fromkeys((".xml", ".gz"), read_fenics_xml),
    **dict.fromkeys(EXODUS_SUFFIXES, read_exodus),
    **dict.fromkeys(VTK_SUFFIXES, read_vtk_mesh),
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    comm: MPI.Comm | None = None,
    size_factor: float = 1.0,
    constants: Constants | None = None,
) -> MeshData:
    """Read a mesh with its tags and physical groups. Collective.

    Every cell is kept, whether or not it is in a physical group. Trailing coordinates that are
    zero throughout are dropped, so a mesh in the plane z = 0 has geometric dimension 2. Serendipity
    cells are completed to Lagrange ones, and cells of several shapes are split into simplices. A
    warning names anything in the file that the result cannot hold, such as overlapping groups.

    Args:
        path: A gmsh mesh (version 2.2 or 4.1, ASCII or binary), XDMF, VTK, Abaqus, Exodus or legacy
            FEniCS XML, or a ``.geo`` script. A script can run shell commands, so pass only one
            that you trust.
        comm: Communicator of the mesh, by default ``MPI.COMM_WORLD``. Rank 0 reads the file.
        size_factor: Multiplies the element sizes of a ``.geo`` script.
        constants: Numbers, or lists of them, by name. They replace those that a ``.geo`` script
            defines with ``DefineConstant``, ``DefineNumber`` or a plain ``radius = 0.2;``.

    Raises:
        InputError: The file is missing, damaged or foreign.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    notes: list[str] = []
    with shared_errors(comm):
        arrays = read_mesh_arrays(path, notes, size_factor, constants) if comm.rank == 0 else None
    for note in comm.bcast(notes):
        warnings.warn(note, stacklevel=2)
    try:
        return build_mesh(arrays, comm)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_mesh_arrays(
    path: str | os.PathLike[str],
    notes: list[str],
    size_factor: float = 1.0,
    constants: Constants | None = None,
) -> MeshArrays:
    """The mesh in a file, on one process, with all of the file's points. Adds to ``notes``."""
    refuse_unread_format(Path(path))
    path = existing_file(path)
    suffix = path.suffix.lower()
    if not (math.isfinite(size_factor) and size_factor > 0):
        raise InputError(f"The size factor must be positive, not {size_factor}.")
    if suffix == ".geo":
        return without_zero_axes(mesh_geo(path, size_factor, constants or {}, notes))
    if size_factor != 1 or constants:
        what = "Constants apply" if constants else "A size factor applies"
        raise InputError(f"{what} to a .geo script, and {path} is already meshed.")
    if suffix in XDMF_SUFFIXES:
        with closing(XdmfReader(path)) as reader:
            return without_zero_axes(reader.tagged_mesh(notes))
    if suffix in _READERS:
        return without_zero_axes(_READERS[suffix](path))
    if suffix in (".h5", ".hdf5"):
        raise InputError(f"{path} holds arrays. Name the .xdmf file that describes them as a mesh.")
    return without_zero_axes(read_msh(path, notes))


def without_zero_axes(arrays: MeshArrays) -> MeshArrays:
    """Drop the trailing coordinates that files add to reach two or three."""
    sizes = np.abs(arrays.points[used_points(arrays.cells)]).max(axis=0)
    gdim = len(sizes)
    while gdim > len(arrays.topology) - 1 and sizes[gdim - 1] <= 1e-13 * sizes.max():
        gdim -= 1
    return replace(arrays, points=np.ascontiguousarray(arrays.points[:, :gdim]))
