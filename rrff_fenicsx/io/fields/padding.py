"""Undoes the padding of vectors to 3 numbers and of tensors to 9, in XDMF and VTK files.

Most programs put a plane tensor in the corner of a 3 x 3 block. DOLFINx packs the numbers that it
stores at the start: 4 of a plane tensor, and 3 or 6 of a symmetric one.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.fields.steps import Frame

Tensors = Literal["symmetric", "full"]

_SYMMETRIC = {2: [[0, 1], [1, 2]], 3: [[0, 1, 3], [1, 2, 4], [3, 4, 5]]}
_CORNER = [[0, 1], [3, 4]]
_PACKED = [[0, 1], [2, 3]]


class Padding:
    """Which components, and whether the imaginary parts, are zero in all frames so far."""

    def __init__(self, first: Frame) -> None:
        self._style, self._paired = first.padding, np.iscomplexobj(first.values)
        if self._style is not None:
            self._gdim, self._imaginary = first.sites.dim, False
            self._used = np.zeros(first.values.shape[1:], dtype=bool)
            self.add(first)

    def add(self, frame: Frame) -> None:
        if self._style is not None and frame.values.shape[1:] == self._used.shape:
            self._used |= (np.abs(frame.values) > 0).any(axis=0)  # A missing value shows nothing.
            self._imaginary = self._imaginary or bool(frame.values.imag.any())

    @property
    def in_doubt(self) -> bool:
        """Whether another frame could change the true shape or type."""
        if self._style is None:
            return False
        width = len(self._used)
        padded = (self._gdim < 3 and width in (3, 9)) or (width == 9 and self._style == "dolfinx")
        return (padded and not self._used[-1]) or (self._paired and not self._imaginary)

    def remover(self, tensors: Tensors | None, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """The map from a frame's values to their true shape and type."""
        if self._style is None:
            return lambda values: values
        columns = _columns(self._used, self._gdim, self._style, tensors, name)
        # DOLFINx's complex build writes both parts of every Function.
        real = self._paired and not self._imaginary

        def unpadded(values: np.ndarray) -> np.ndarray:
            if values.shape[1:] != self._used.shape:
                raise InputError(f"The samples of {name} differ in their number of components.")
            return (values.real if real else values)[:, columns]

        return unpadded


def _columns(
    used: np.ndarray, gdim: int, padding: str, tensors: Tensors | None, name: str
) -> np.ndarray:
    everything = np.arange(len(used))

    def holds_all(columns: list[list[int]]) -> bool:
        return not np.delete(used, np.ravel(columns)).any()

    if len(used) != 9:
        return (
            everything[:2] if len(used) == 3 and gdim < 3 and not used[2] else everything.squeeze()
        )
    if padding == "dolfinx":
        size = 2 if gdim < 3 and holds_all(_PACKED) else 3
        if holds_all(_SYMMETRIC[size]) and used[1:].any() and tensors != "full":
            if tensors is None:
                raise InputError(
                    f"{name} may be a symmetric tensor, of which DOLFINx writes only "
                    f"{3 * size - 3} numbers, or a full one whose last numbers are all zero. "
                    "Pass --tensors symmetric or --tensors full."
                )
            return np.array(_SYMMETRIC[size])
        if size == 2:
            return np.array(_PACKED)
    elif gdim < 3 and holds_all(_CORNER):
        return np.array(_CORNER)
    return everything.reshape(3, 3)
