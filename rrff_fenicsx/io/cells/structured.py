"""The points and cells of a structured grid, whose first axis runs fastest."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rrff_fenicsx.io.cells.blocks import CellBlock
from rrff_fenicsx.io.files.foreign import require_room

_NAMES = ("point", "interval", "quadrilateral", "hexahedron")
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_BYTES_A_POINT = 250


def grid_cells(sizes: Sequence[int], path: Path) -> CellBlock:
    """The cells between so many points along each axis. Call it before making those points.

    A few digits declare a grid of any size, so this checks that it fits in memory.
    """
    require_room(_BYTES_A_POINT * math.prod(sizes), path)
    spans = [size for size in sizes if size != 1]
    dim, strides = len(spans), np.cumprod([1, *spans])[:-1]
    lowest = np.arange(math.prod(spans)).reshape(spans[::-1])[(slice(-1),) * dim]
    return CellBlock(
        _NAMES[dim], lowest.reshape(-1, 1) + np.array(_CORNERS)[: 2**dim, :dim] @ strides
    )


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """All combinations of these coordinates."""
    grids = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
    return np.stack([grid.ravel() for grid in grids], axis=1)
