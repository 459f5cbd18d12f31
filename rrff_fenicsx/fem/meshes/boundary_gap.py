"""Estimates how far a mesh's boundary may lie from the curved boundary that it stands for."""

import basix
import dolfinx
import numpy as np
import scipy.sparse
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

# A sharper turn is a corner of the domain. A circle meshed as a hexagon turns by 60 degrees.
_CORNER = np.radians(65)
_NEIGHBOURS = 6


def boundary_gap(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The gap to allow near each point: zero where the boundary is straight. Collective.

    A chord of length ``h`` that turns by ``angle`` to the next lies ``h * angle / 8`` from its arc.
    Twice that is allowed. The cells of a curve or a surface in space are chords too.
    """
    topology, tdim = mesh.topology, mesh.topology.dim
    gaps = np.zeros(len(points))
    if tdim > 1:
        topology.create_connectivity(tdim - 1, tdim)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        gaps += _gap(mesh, tdim - 1, facets, points)
    if tdim < mesh.geometry.dim:
        topology.create_connectivity(tdim, tdim)
        cells = np.arange(topology.index_map(tdim).size_local, dtype=np.int32)
        gaps += _gap(mesh, tdim, cells, points)
    return gaps


def _gap(mesh: Mesh, dim: int, entities: np.ndarray, points: np.ndarray) -> np.ndarray:
    n_vertices = len(basix.topology(mesh.basix_cell())[dim][0])
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities)[:, :n_vertices]
    numbers = np.vstack(mesh.comm.allgather(mesh.geometry.input_global_indices[nodes]))
    corners = np.vstack(mesh.comm.allgather(mesh.geometry.x[nodes])).astype(np.float64)
    if not len(corners) or not len(points):
        return np.zeros(len(points))

    tangents = np.linalg.qr((corners[:, 1 : dim + 1] - corners[:, :1]).transpose(0, 2, 1))[0]
    projectors = tangents @ tangents.transpose(0, 2, 1)
    owners = np.repeat(np.arange(len(numbers)), n_vertices)
    incidence = scipy.sparse.csr_array((np.ones(numbers.size), (owners, numbers.ravel())))
    one, other = (incidence @ incidence.T).nonzero()
    sines = np.linalg.norm(projectors[one] - projectors[other], axis=(1, 2)) / np.sqrt(2)
    angles = np.arcsin(np.minimum(sines, 1))
    turns = np.zeros(len(corners))
    np.maximum.at(turns, one, np.where(angles < _CORNER, angles, 0))

    midpoints = corners.mean(axis=1)
    sizes = 2 * np.linalg.norm(corners - midpoints[:, None], axis=2).max(axis=1)
    ranks = np.arange(min(_NEIGHBOURS, len(corners))) + 1
    distances, near = KDTree(midpoints).query(points, ranks)
    return np.where(distances <= sizes[near], (sizes * turns / 4)[near], 0).max(axis=1)
