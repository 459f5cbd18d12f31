"""Checks on sample arrays, and the blocks in which they are processed."""

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError


def blocks(count: int, width: int, entries: int = 1 << 21) -> list[slice]:
    """Split ``count`` rows of length ``width`` into even slices of at most about ``entries``."""
    n_blocks = math.ceil(count / max(1, entries // max(1, width)))
    return [slice(count * i // n_blocks, count * (i + 1) // n_blocks) for i in range(n_blocks)]


def row_blocks(array: np.ndarray, entries: int = 1 << 21) -> list[slice]:
    return blocks(len(array), array.shape[1], entries)


def as_numbers(values: ArrayLike, name: str) -> np.ndarray:
    """A floating-point array, copied only if its type demands it."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Fill them or remove their samples.")
    try:
        array = np.asarray(values)
        if array.dtype.char not in "fdD":
            array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, in rows of equal length: {error}") from None
    return array


def require_finite(rows: np.ndarray, name: str, first_sample: int = 0) -> None:
    for block in row_blocks(rows):
        finite = np.isfinite(rows[block]).all(axis=1)
        if not finite.all():
            sample = first_sample + block.start + int(np.argmin(finite))
            raise InputError(f"Sample {sample} of {name} has NaN or infinite values.")


def as_samples(values: ArrayLike, name: str) -> np.ndarray:
    """A finite, non-empty array with one sample a row."""
    array = as_numbers(values, name)
    if array.ndim != 2:
        raise InputError(
            f"{name} must have one sample a row, and has shape {array.shape}. Use reshape(1, -1) "
            "for one sample, or reshape(n_samples, -1) for many."
        )
    if array.size == 0:
        raise InputError(f"{name} is empty: its shape is {array.shape}.")
    require_finite(array, name)
    return array


def as_real(array: np.ndarray) -> np.ndarray:
    """Complex columns as pairs of real ones."""
    if np.iscomplexobj(array):
        return np.ascontiguousarray(array, dtype=complex).view(float)
    return array


def require_number(
    name: str, value: object, *, zero: bool = False, infinite: bool = False, whole: bool = False
) -> None:
    """Raise unless ``value`` is positive, or one of the limits that the flags allow."""
    valid = isinstance(value, numbers.Integral if whole else numbers.Real)
    if valid:
        number = float(value)  # type: ignore[arg-type]
        valid = (number > 0 or (zero and number == 0)) and (infinite or math.isfinite(number))
    if not valid:
        kind = f"{'non-negative' if zero else 'positive'} {'integer' if whole else 'number'}"
        raise InputError(f"{name} must be a {kind}, not {value!r}.")
