"""Undoes the padding of vectors to 3 numbers and of tensors to 9, in XDMF and VTK files.

Most programs put a plane tensor in the corner of a 3 x 3 block. DOLFINx packs the numbers that it
stores at the start: 4 of a plane tensor, and 3 or 6 of a symmetric one.
"""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.fields.steps import Frame

Tensors = Literal["symmetric", "full"]

_SYMMETRIC = {2: [[0, 1], [1, 2]], 3: [[0, 1, 3], [1, 2, 4], [3, 4, 5]]}
_CORNER = [[0, 1], [3, 4]]
_PACKED = [[0, 1], [2, 3]]


def unpadding(
    first: Frame, rest: Iterable[Frame], tensors: Tensors | None, name: str
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from a frame's values to their true shape and type.

    What is padding shows only in being zero in all frames, so the rest are read while in doubt.
    """
    if first.padding is None:
        return lambda values: values
    gdim, paired = first.sites.dim, np.iscomplexobj(first.values)
    used, imaginary = first.values.any(axis=0), first.values.imag.any()

    def in_doubt() -> bool:
        padded = (gdim < 3 and len(used) in (3, 9)) or (
            len(used) == 9 and first.padding == "dolfinx"
        )
        return (padded and not used[-1]) or (paired and not imaginary)

    frames = iter(rest)
    while in_doubt() and (frame := next(frames, None)) is not None:
        if frame.values.shape[1:] == used.shape:
            used, imaginary = used | frame.values.any(axis=0), imaginary or frame.values.imag.any()
    columns = _columns(used, gdim, first.padding, tensors, name)

    def unpadded(values: np.ndarray) -> np.ndarray:
        if values.shape[1:] != used.shape:
            raise InputError(f"The samples of {name} differ in their number of components.")
        # DOLFINx's complex build writes both parts of every Function.
        return (values.real if paired and not imaginary else values)[:, columns]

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
