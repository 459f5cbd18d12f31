"""The frames of the arrays on a dataset of one or more pieces."""

from __future__ import annotations

import weakref
from functools import partial
from pathlib import Path

import numpy as np

from rrff_fenicsx.io.cells.pieces import Grid, Piece
from rrff_fenicsx.io.fields.sites import Sites, digest_of, on_cells, on_nodes
from rrff_fenicsx.io.fields.steps import Frame, Label
from rrff_fenicsx.io.files.foreign import damage_reported
from rrff_fenicsx.io.meshes.mesh_files import without_zero_axes

# Runs mostly share one mesh, and joining and splitting it costs far more than reading it.
_IN_USE: weakref.WeakValueDictionary[str, GridFrames] = weakref.WeakValueDictionary()


def frames_on(pieces: list[Piece], path: Path, *, cellwise: bool = False) -> GridFrames:
    """Those of an equal grid, if any frame of that is still held. See ``Grid``."""
    arrays = (
        array
        for piece in pieces
        for array in (
            *(piece.points, piece.ghost_points, piece.ghost_cells, piece.point_ids),
            *(own for block in piece.blocks for own in (block.nodes, block.numbers)),
        )
    )
    kinds = [(piece.n_cells, [block.kind for block in piece.blocks]) for piece in pieces]
    if (frames := _IN_USE.get(key := digest_of(f"{cellwise} {kinds}", *arrays))) is None:
        with damage_reported(path):
            frames = _IN_USE[key] = GridFrames(Grid(pieces, path, cellwise=cellwise))
    return frames


class GridFrames:
    """Makes the frames of arrays that have the rows of one piece after another."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        # Weak, since sites hold their maker. A cycle would keep each run's mesh for too long.
        self._made = weakref.WeakValueDictionary[tuple[bool, bool], Sites]()

    def on_cells(self, values: np.ndarray, padding: str, label: Label) -> Frame:
        self._grid.require_one_value_a_cell(values)
        sites = self._sites(cellwise=True, apart=False)
        return Frame(sites, values[self._grid.joined().cell_rows], padding, label)

    def on_points(
        self, values: np.ndarray, padding: str, label: Label, *, apart: bool = False
    ) -> Frame:
        frame = Frame(self._sites(cellwise=False, apart=apart), values, padding, label)
        if apart or not self._grid.has_seams:
            return frame
        unjoined = partial(self.on_points, values, padding, label, apart=True)
        return frame._replace(apart=unjoined, jumps=self._grid.jumps(values))

    def _sites(self, *, cellwise: bool, apart: bool) -> Sites:
        if (sites := self._made.get((cellwise, apart))) is None:
            mesh, rows, _ = self._grid.joined(apart=apart)
            mesh = without_zero_axes(mesh)
            sites = on_cells(mesh) if cellwise else on_nodes(mesh, rows, broken=rows is not None)
            sites.maker, self._made[cellwise, apart] = self, sites
        return sites
