"""The frames of the arrays on a dataset of one or more pieces."""

from functools import partial

import numpy as np

from rrff_fenicsx.io.cells.pieces import Grid
from rrff_fenicsx.io.fields.sites import Sites, on_cells, on_nodes
from rrff_fenicsx.io.fields.steps import Frame, Label
from rrff_fenicsx.io.meshes.mesh_files import without_zero_axes


class GridFrames:
    """Makes the frames of arrays that have the rows of one piece after another."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._made = grid, dict[tuple[bool, bool], Sites]()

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
        if (cellwise, apart) not in self._made:
            mesh, rows, _ = self._grid.joined(apart=apart)
            mesh = without_zero_axes(mesh)
            sites = on_cells(mesh) if cellwise else on_nodes(mesh, rows, broken=rows is not None)
            self._made[cellwise, apart] = sites
        return self._made[cellwise, apart]
