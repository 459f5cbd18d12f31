"""The mesh of a finite element problem, and the parts of it that carry conditions."""

from __future__ import annotations

import os
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import default_real_type
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import MeshData

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import build_mesh, gather_mesh
from rrff_fenicsx.io.meshes.mesh_files import read_mesh
from rrff_fenicsx.meshes import mesh_names, mesh_path

MeshSource: TypeAlias = "str | os.PathLike[str] | dmesh.Mesh | MeshData"


class Domain:
    """A mesh with its groups, from a bundled name, a file, a Mesh or a MeshData. Collective.

    Attributes:
        mesh: The DOLFINx mesh.
        boundary: The exterior facets that this rank owns.
        fingerprint: Identifies the cells and their tags, whatever the partition.
    """

    def __init__(self, source: MeshSource, size_factor: float, comm: MPI.Comm | None) -> None:
        self._data = _load(source, size_factor, comm)
        self.mesh = self._data.mesh
        self.dim = self.mesh.topology.dim
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.boundary = dmesh.exterior_facet_indices(self.mesh.topology)
        if not self._anywhere(self.boundary):
            raise InputError("The mesh has no boundary on which to set conditions.")
        self.fingerprint = self._fingerprint()

    def copy_to(self, comm: MPI.Comm) -> MeshData:
        """The same mesh and groups on ``comm``. Collective on the mesh's communicator."""
        return build_mesh(gather_mesh(self._data, everywhere=True), comm)

    def require_solid(self, problem: str) -> None:
        """Raise unless the mesh is a region of the plane or of space."""
        gdim = self.mesh.geometry.dim
        if self.dim < 2 or self.dim != gdim:
            raise InputError(
                f"{problem} needs a 2D mesh in the plane or a 3D mesh, "
                f"not {self.dim}D cells with {gdim} coordinates."
            )

    def group(self, name: str | int, dim: int) -> np.ndarray | None:
        """The entities of the group with this name or tag, or None if there is no such group."""
        tags = self._data.cell_tags if dim == self.dim else self._data.facet_tags
        if isinstance(name, str):
            group = self._data.physical_groups.get(name)
            if group is None or group.dim != dim:
                return None
            name = group.tag
        entities = np.zeros(0, np.int32) if tags is None else tags.find(name)
        return entities if self._anywhere(entities) else None

    def facets(self, chosen: str | int | None, default: str, *, axis: int, end: int) -> np.ndarray:
        """The owned boundary facets of group ``chosen``, else of group ``default``, else a side.

        The side is the low (``end=-1``) or high (``end=1``) one along ``axis``.
        """
        group = self.group(default if chosen is None else chosen, self.dim - 1)
        facets = self.boundary[:0] if group is None else np.intersect1d(group, self.boundary)
        if self._anywhere(facets):
            return facets
        if chosen is None:
            return self._side(axis, end)
        names = [name for name, g in self._data.physical_groups.items() if g.dim == self.dim - 1]
        raise InputError(f"The mesh has no boundary group {chosen!r}. Its facet groups: {names}.")

    def span(self, facets: np.ndarray, axis: int) -> tuple[float, float]:
        """The range of one coordinate over the facets of all ranks."""
        x = self.mesh.geometry.x[self._nodes(self.dim - 1, facets), axis]
        low = self.mesh.comm.allreduce(x.min(initial=np.inf), op=MPI.MIN)
        return float(low), float(self.mesh.comm.allreduce(x.max(initial=-np.inf), op=MPI.MAX))

    def _side(self, axis: int, end: int) -> np.ndarray:
        """The facets flat against a side of the bounding box, or else those nearest to it."""
        low, high = self.span(self.boundary, axis)
        x = self.mesh.geometry.x[self._nodes(self.dim - 1, self.boundary), axis]
        depth = ((high - x if end > 0 else x - low) / (high - low)).max(axis=1, initial=0.0)
        least = self.mesh.comm.allreduce(depth.min(initial=np.inf), op=MPI.MIN)
        return self.boundary[depth <= (1e-6 if least <= 1e-6 else least + 0.05 + 1e-6)]

    def _nodes(self, dim: int, entities: np.ndarray) -> np.ndarray:
        self.mesh.topology.create_connectivity(dim, self.dim)
        return dmesh.entities_to_geometry(self.mesh, dim, entities)

    def _anywhere(self, entities: np.ndarray) -> bool:
        return self.mesh.comm.allreduce(len(entities) > 0, op=MPI.LOR)

    def _fingerprint(self) -> str:
        # Sums of hashes in wrapping integers do not depend on the order of their terms.
        bits = (self.mesh.geometry.x.astype(np.float64) + 0.0).view(np.uint64)
        nodes = _mix(_mix(_mix(bits[:, 0]) + bits[:, 1]) + bits[:, 2])
        cells = self.mesh.topology.index_map(self.dim)
        parts = [
            (self.dim, np.arange(cells.size_local, dtype=np.int32), np.zeros(cells.size_local))
        ]
        for tags in (self._data.cell_tags, self._data.facet_tags):
            if tags is not None:
                owned = tags.indices < self.mesh.topology.index_map(tags.dim).size_local
                parts.append((tags.dim, tags.indices[owned], tags.values[owned]))
        total = sum(
            int(_mix(nodes[self._nodes(dim, entities)].sum(axis=1) + labels.astype("u8")).sum())
            for dim, entities, labels in parts
        )
        return f"{cells.size_global} cells, {self.mesh.comm.allreduce(total) % 2**64:016x}"


def _mix(bits: np.ndarray) -> np.ndarray:
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))


def _load(source: MeshSource, size_factor: float, comm: MPI.Comm | None) -> MeshData:
    if isinstance(source, str | os.PathLike):
        if isinstance(source, str) and (source in mesh_names() or _is_bare_word(source)):
            source = mesh_path(source)
        comm = MPI.COMM_WORLD if comm is None else comm
        return read_mesh(source, comm=comm, size_factor=size_factor)
    if isinstance(source, dmesh.Mesh):
        source = MeshData(source, None, None, None, None, {})
    if not isinstance(source, MeshData):
        raise InputError(
            f"mesh must be one of {mesh_names()}, a path, a Mesh or a MeshData, "
            f"not {type(source).__name__}."
        )
    if source.mesh.geometry.x.dtype != default_real_type:
        raise InputError(f"PETSc needs a mesh with {np.dtype(default_real_type)} coordinates.")
    if size_factor != 1:
        raise InputError("size_factor applies to .geo files, not to a mesh that is already built.")
    if comm is not None and MPI.Comm.Compare(comm, source.mesh.comm) > MPI.CONGRUENT:
        raise InputError("The mesh is on another communicator. Leave comm out, and call .on(comm).")
    return source


def _is_bare_word(text: str) -> bool:
    return "." not in text and os.sep not in text
