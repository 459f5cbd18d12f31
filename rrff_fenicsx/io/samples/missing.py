"""Leaves out the places where every sample lacks a value, such as grid points in an obstacle."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.file_cells import POLYHEDRON, FileCells
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.fem.meshes.triangulation import triangulate
from rrff_fenicsx.io.fields.sites import Element, Sites, site_choices
from rrff_fenicsx.io.fields.steps import Frame

_SIMPLICES = {2: "interval", 3: "triangle", 4: "tetrahedron"}


class MissingValues:
    """The places where the first frame of a source has NaN, which all others must share.

    Attributes:
        count: Of those places.
        total: Of all places.
    """

    def __init__(self, first: Frame) -> None:
        self._sites, self._mask = first.sites, np.isnan(first.values)
        self.count, self.total = int(_at_places(self._mask).sum()), len(self._mask)
        self._latest: tuple[str, bytes, Sites, np.ndarray] | None = None

    def left_out(self, frame: Frame, name: str) -> Frame:
        """The frame on the cells that have all their values.

        Raises:
            InputError: It has infinite values, or lacks others than the first frame.
        """
        if np.isinf(frame.values).any():
            raise InputError(f"{name} has infinite values.")
        mask = np.isnan(frame.values)
        if not (self.count or mask.any()):
            return frame
        # The same mesh may be numbered differently, as by a run on other ranks.
        renumbered = frame.sites.digest != self._sites.digest and mask.sum() == self._mask.sum()
        if not (renumbered or np.array_equal(mask, self._mask)):
            raise InputError(
                f"{name} has NaN or missing values at {_at_places(mask).sum()} places, and the "
                f"first sample at {self.count}. They may be missing only at the same places in "
                "every sample and step."
            )
        missing = _at_places(mask)
        if self._latest is None or self._latest[:2] != (frame.sites.digest, missing.tobytes()):
            self._latest = frame.sites.digest, missing.tobytes(), *_cut(frame.sites, missing, name)
        sites, kept = self._latest[2:]
        return frame._replace(sites=sites, values=frame.values[kept])


def _at_places(mask: np.ndarray) -> np.ndarray:
    return np.count_nonzero(mask.reshape(len(mask), -1), axis=1) > 0


def _cut(sites: Sites, missing: np.ndarray, name: str) -> tuple[Sites, np.ndarray]:
    """The sites that remain, and their rows among the values."""
    if missing.sum() > len(missing) - 2:
        raise InputError(f"{name} has NaN or missing values at nearly all {len(missing)} places.")
    if sites.mesh is None:
        assert sites.points is not None
        mesh = _around_holes(sites.points[:, : sites.dim].astype(np.float64), missing)
        return Sites(mesh, None, Element(1), mesh.cells), np.flatnonzero(~missing)
    element, rows = _rows_by_cell(sites, name)
    old, whole = sites.mesh, ~missing[rows].any(axis=1)
    if (own := old.file_cells) is not None:  # A cell of the file goes with all its pieces.
        whole = ~np.isin(own.parents, own.parents[~whole])
    if not whole.any():
        raise InputError(f"{name} has NaN or missing values in every cell.")
    mesh = replace(old, cells=old.cells[whole], tags={}, file_cells=own and _subset(own, whole))
    return Sites(mesh, None, element, rows[whole]), np.unique(rows[whole])


def _subset(cells: FileCells, pieces: np.ndarray) -> FileCells:
    """The file's cells that some of the mesh's make up, so that results go back onto those."""
    kept, parents = np.unique(cells.parents[pieces], return_inverse=True)
    used, sizes = np.unique(cells.nodes[pieces]), np.diff(cells.ends, prepend=0)
    is_node = np.ones(len(cells.connectivity), dtype=bool)
    for place in (cells.ends - sizes)[cells.types == POLYHEDRON].tolist():
        is_node[place], face = False, place + 1
        for _ in range(cells.connectivity[place]):
            is_node[face] = False
            face += cells.connectivity[face] + 1
    renumbered = np.where(is_node, np.searchsorted(used, cells.connectivity), cells.connectivity)
    return replace(
        cells,
        n_nodes=int((used < cells.n_nodes).sum()),
        nodes=np.searchsorted(used, cells.nodes[pieces]),
        parents=parents,
        types=cells.types[kept],
        connectivity=renumbered[np.isin(np.arange(len(sizes)), kept).repeat(sizes)],
        ends=np.cumsum(sizes[kept]),
    )


def _rows_by_cell(sites: Sites, name: str) -> tuple[Element | None, np.ndarray]:
    """The element, and the row among a finished frame's values of each DOF of each cell."""
    if sites.rows is not None:
        return sites.element, np.searchsorted(np.unique(sites.rows), sites.rows)
    mesh, points = sites.mesh, sites.points
    assert mesh is not None
    assert points is not None
    tree, corners = KDTree(points[:, : sites.dim]), len(mesh.topology[0])
    nodes = mesh.points[mesh.cells]
    for element, places in (
        (Element(0, discontinuous=True), nodes[:, :corners].mean(axis=1, keepdims=True)),
        (Element(1), nodes[:, :corners]),
        (site_choices(mesh)["nodes"][1].element, nodes),
    ):
        distances, rows = tree.query(places)
        if len(np.unique(rows)) == len(points) and distances.max() < 1e-3 * np.ptp(points, 0).max():
            return element, rows
    raise InputError(
        f"{name} has missing values, which are taken only on the nodes or the cells of --mesh. "
        "Leave out --mesh to triangulate the points."
    )


def _around_holes(points: np.ndarray, missing: np.ndarray) -> MeshArrays:
    """A mesh with every point that has a value, and without the cells that span a hole."""
    present, cells = points[~missing], triangulate(points)
    cells = (np.cumsum(~missing) - 1)[cells[~missing[cells].any(axis=1)]]
    if len(np.unique(cells)) < len(present):  # Some points have no cell without a missing one.
        cells = _bridging_cells(present, points[missing])
    return MeshArrays(_SIMPLICES[cells.shape[1]], 1, "unset", present, cells)


def _bridging_cells(present: np.ndarray, absent: np.ndarray) -> np.ndarray:
    cells = triangulate(present)
    corners = present[cells]
    # A cell spans a hole if a missing point is nearest to its middle or to that of an edge.
    first, second = np.triu_indices(cells.shape[1], 1)
    middles = np.hstack(
        [corners.mean(1, keepdims=True), (corners[:, first] + corners[:, second]) / 2]
    )
    to_missing, to_present = (KDTree(own).query(middles)[0] for own in (absent, present))
    kept = (to_missing > (1 - 1e-6) * to_present).all(axis=1)
    # A point at the rim of a hole keeps the smallest of its cells, if it has no other.
    by_size = np.argsort(np.ptp(corners, axis=1).sum(axis=1), kind="stable")
    smallest = by_size[np.unique(cells[by_size], return_index=True)[1] // cells.shape[1]]
    kept[smallest[np.setdiff1d(np.arange(len(present)), cells[kept])]] = True
    return cells[kept]
