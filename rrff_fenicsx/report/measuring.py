"""A model's errors on test data, and how often its bounds hold."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from scipy.stats import binom

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.parts import Structure

CONFIDENCES = (0.5, 0.9, 0.95)
_MOST_BOUNDS = 500


class Predictor(Protocol):
    """What the report uses of a ``Surrogate``."""

    input_space: Any
    output_space: Any
    regressor: Any
    times: np.ndarray | None
    varying_mesh: bool
    metadata: dict[str, Any]

    def errors(self, inputs: Dataset, /) -> Any: ...

    def uncertainty(self, input: Any, confidence: float, /, *, space: Any) -> Any: ...


class Coverage(NamedTuple):
    """The share of errors within their bounds, unless all are infinite, and whether it is low."""

    share: float | None
    low: bool


class Measured(NamedTuple):
    """One part's relative errors, and their coverage at each of ``CONFIDENCES``."""

    errors: np.ndarray
    coverage: list[Coverage]

    @property
    def mean(self) -> float:
        return float(self.errors.mean())

    @property
    def median(self) -> float:
        return float(np.median(self.errors))

    @property
    def worst(self) -> float:
        return float(self.errors.max())


class Tester:
    """A model with its test data. All calls are collective, and give one item a part."""

    def __init__(self, predictor: Predictor, inputs: Any, outputs: Any, comm: MPI.Comm) -> None:
        self._predictor, self._structure = predictor, Structure.of(predictor.output_space)
        if predictor.varying_mesh and isinstance(inputs, Dataset):
            self._data = inputs  # Its samples are compared on their own meshes.
        else:
            sides = predictor.input_space, predictor.output_space
            kind: dict[str, Any] = {
                "times": predictor.times,
                "varying_mesh": predictor.varying_mesh,
            }
            self._data = Dataset(*sides, inputs, outputs, comm=comm, **kind)
        if not len(self._data):
            raise InputError("The test data has no samples.")

    def __len__(self) -> int:
        return len(self._data)

    def measure(self) -> list[Measured]:
        errors, some = self._split(self._predictor.errors(self._data)), self.some(_MOST_BOUNDS)
        with warnings.catch_warnings(action="ignore"):  # The errors have warned for all samples.
            bounds = np.array([[self._split(u.bound) for u in self._bounded(i)] for i in some])
        return [
            Measured(
                own,
                [
                    _coverage(own[some], bounds[:, k, part], level)
                    for k, level in enumerate(CONFIDENCES)
                ],
            )
            for part, own in enumerate(errors)
        ]

    def some(self, most: int) -> list[int]:
        """Evenly spaced indices of samples."""
        return np.linspace(0, len(self) - 1, min(most, len(self))).round().astype(int).tolist()

    def pair(self, index: int) -> list[tuple[Any, Any]]:
        """The truth and the prediction."""
        input, true = self._data[index]
        predicted = self._uncertainty(input, true, CONFIDENCES[0]).prediction
        return list(zip(self._split(true), self._split(predicted), strict=True))

    def _bounded(self, index: int) -> Iterator[Any]:
        input, true = self._data[index]
        return (self._uncertainty(input, true, level) for level in CONFIDENCES)

    def _uncertainty(self, input: Any, true: Any, confidence: float) -> Any:
        space = None
        if self._predictor.varying_mesh:
            spaces = [getattr(part, "function_space", None) for part in self._split(true)]
            space = self._structure.join(spaces)
        return self._predictor.uncertainty(input, confidence, space=space)

    def _split(self, value: Any) -> list[Any]:
        return self._structure.split(value, "The output")


def _coverage(errors: np.ndarray, bounds: np.ndarray, confidence: float) -> Coverage:
    if np.isinf(bounds).all():
        return Coverage(None, low=False)
    covered = int(np.sum(errors <= bounds))
    # A bound that was calibrated on a hundred samples is itself uncertain by a few points.
    chance = binom.cdf(
        covered, len(errors), confidence - 0.1 * np.sqrt(confidence * (1 - confidence))
    )
    return Coverage(covered / len(errors), bool(chance < 0.01))
