"""The paper's noise model and error measure."""

import numpy as np
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.regression.arrays.checks import (
    as_numbers,
    as_real,
    as_samples,
    require_number,
    row_blocks,
)


def add_noise(X: ArrayLike, level: float, seed: int | None = 0) -> np.ndarray:
    """Add Gaussian noise of exactly ``level`` times each sample's Euclidean norm.

    Args:
        X: One sample a row. A 1D array is one sample.
        level: The noise as a fraction, so 0.05 for 5%.
        seed: Use different seeds for inputs and outputs, or their noise is the same.
    """
    require_number("The noise level", level, zero=True)
    array = as_numbers(X, "X")
    noisy = _rows(array, "X").astype(np.result_type(array, float), order="C")
    rows, rng = as_real(noisy), np.random.default_rng(seed)
    for block in row_blocks(rows):
        noise = rng.standard_normal(rows[block].shape)
        size = level * np.linalg.norm(rows[block], axis=1) / np.linalg.norm(noise, axis=1)
        rows[block] += size[:, None] * noise
    return noisy.reshape(array.shape)


def relative_error(predicted: ArrayLike, true: ArrayLike) -> float:
    """The mean over samples of ``|predicted - true| / |true|`` in the Euclidean norm.

    Each argument has one sample a row. A 1D array is one sample.
    """
    predicted, true = as_numbers(predicted, "predicted"), as_numbers(true, "true")
    if predicted.shape != true.shape:
        raise InputError(f"predicted has shape {predicted.shape}, but true has {true.shape}.")
    predicted, true = _rows(predicted, "predicted"), _rows(true, "true")
    precise = np.result_type(predicted, true, float)
    errors, sizes = np.empty((2, len(true)))
    for block in row_blocks(true):
        reference = true[block].astype(precise)
        errors[block] = np.linalg.norm(predicted[block] - reference, axis=1)
        sizes[block] = np.linalg.norm(reference, axis=1)
    return float(error_ratios(errors, sizes).mean())


def error_ratios(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """``errors / sizes``, refusing samples for which that has no meaning."""
    undefined = np.flatnonzero((sizes == 0) & (errors > 0))
    if undefined.size:
        raise InputError(
            f"The true output of sample {undefined[0]} is zero, so its relative error is "
            "undefined. Leave it out, or measure absolute errors."
        )
    return errors / np.where(sizes > 0, sizes, 1)


def _rows(array: np.ndarray, name: str) -> np.ndarray:
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    return as_samples(array.reshape(len(array) if array.ndim > 1 else 1, -1), name)
