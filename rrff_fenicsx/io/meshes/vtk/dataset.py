"""What both encodings of a VTK file give for each piece."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.io.cells.blocks import CellBlock, blocks_of_list

# The lists of polygonal data in the order of their cell data, with VTK's type of their cells.
POLY_LISTS = {"Verts": 2, "Lines": 4, "Polys": 7, "Strips": 6}
TIME_NAMES = ("timevalue", "time")  # In lower case: those of ParaView and OpenFOAM, and of VisIt.


class Array(NamedTuple):
    """Values with a row for each point or cell, and the names of their columns if they have any."""

    values: np.ndarray
    components: tuple[str, ...] = ()


@dataclass(eq=False)
class Dataset:
    """One piece. Its blocks number its cells as its cell data does.

    Attributes:
        time: That in its field data, if any.
    """

    points: np.ndarray
    blocks: list[CellBlock]
    n_cells: int
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    from_dolfinx: bool = False
    time: float | None = None


def time_among(arrays: Iterable[np.ndarray]) -> float | None:
    """The first that is one number. Through text, so that 0.1 in single precision stays 0.1."""
    return next((float(str(array.flat[0])) for array in arrays if array.size == 1), None)


def polygonal_cells(
    lists: Mapping[str, tuple[np.ndarray, np.ndarray]], path: Path
) -> tuple[list[CellBlock], int]:
    """The blocks and the number of cells, from the connectivity and ends of ``POLY_LISTS``."""
    blocks, count = [], 0
    for name, code in POLY_LISTS.items():
        if name in lists:
            connectivity, ends = lists[name]
            for block in blocks_of_list(np.full(len(ends), code), connectivity, ends, path):
                assert block.numbers is not None
                blocks.append(block._replace(numbers=block.numbers + count))
            count += len(ends)
    return blocks, count
