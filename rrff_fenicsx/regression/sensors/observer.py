"""What ``Surrogate.observe`` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.regression.arrays.checks import as_numbers, blocks
from rrff_fenicsx.regression.sensors.readout import Readout


@dataclass
class HistoryInput:
    """From the steps of an input part to its coordinates.

    Attributes:
        start: The first of its columns in the pipeline's vector.
        entries: ``(steps, n)``: where each value is in the user's vector, or -1 for a zero.
        duals: For each quantity, those of its modes in time and in space.
    """

    start: int
    entries: np.ndarray
    duals: list[tuple[np.ndarray, np.ndarray]]

    def factors(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each quantity's columns and duals."""
        start = self.start
        for time, space in self.duals:
            yield slice(start, start := start + len(time) * len(space)), time, space


@dataclass
class InputVector:
    """From the user's flat vector to the pipeline's.

    Attributes:
        sizes: The length of each part, by its key or index.
        sources: The entry that each of the pipeline's columns takes, or -1 for a zero.
        labels: For the columns that stand for a category, its label.
        histories: The parts that the pipeline takes as coordinates. Their sources are -1.
    """

    sizes: dict[Any, int]
    sources: np.ndarray
    labels: dict[int, str]
    histories: list[HistoryInput]

    @cached_property
    def size(self) -> int:
        return sum(self.sizes.values())

    def __call__(self, x: Any) -> np.ndarray:
        entries = self._flat(x)
        if entries.shape != (self.size,):
            raise InputError(
                f"The input must be {counted(self.size, 'value')}; its shape is {entries.shape}."
            )
        hot = [
            column
            for column, label in self.labels.items()
            if entries[self.sources[column]] == label
        ]
        for entry in {self.sources[column] for column in self.labels}:
            if entry not in self.sources[hot]:
                known = [label for c, label in self.labels.items() if self.sources[c] == entry]
                raise InputError(f"Entry {entry} is {entries[entry]!r}, not one of {known}.")
            entries[entry] = 0
        values = as_numbers(entries.tolist() if entries.dtype == object else entries, "The input")
        if not np.isfinite(values).all() or values.imag.any():
            raise InputError("The input must be real and finite.")
        values = np.append(values.real.astype(float), 0)
        u = values[self.sources]
        u[hot] = 1
        for history in self.histories:
            for columns, time, space in history.factors():
                u[columns] = (time @ values[history.entries] @ space.T).ravel()
        return u

    def pull_back(self, jacobian: np.ndarray) -> np.ndarray:
        varied = self.sources >= 0
        varied[list(self.labels)] = False
        result = np.zeros((len(jacobian), self.size + 1))
        result[:, self.sources[varied]] = jacobian[:, varied]
        for history in self.histories:
            for columns, time, space in history.factors():
                own = jacobian[:, columns].reshape(len(jacobian), len(time), len(space))
                result[:, history.entries] += time.T @ own @ space
        return result[:, :-1]

    def _flat(self, x: Any) -> np.ndarray:
        kind = object if self.labels else None
        if isinstance(x, Mapping):
            if x.keys() != self.sizes.keys():
                raise InputError(f"The input has the parts {list(x)}, not {list(self.sizes)}.")
            x = [x[name] for name in self.sizes]
        if callable(x) or (isinstance(x, list | tuple) and any(map(callable, x))):
            raise InputError("An observer takes arrays. For a Function, pass its DOF values.")
        if isinstance(x, list | tuple) and len(x) == len(self.sizes) > 1:
            parts = [np.ravel(np.array(part, kind)) for part in x]
            if (found := [len(part) for part in parts]) != (sizes := list(self.sizes.values())):
                raise InputError(f"The input's parts have the lengths {found}, not {sizes}.")
            return np.concatenate(parts)
        return np.atleast_1d(np.array(x, object) if self.labels else as_numbers(x, "The input"))


class Observer:
    """Sensor readings as a function of the input. It needs only NumPy and SciPy, and pickles.

    No call is collective, and none warns of extrapolation: ``std`` grows there. An input ``x`` is
    one flat array: each part's numbers or DOF values in turn. A dict or list of the parts serves
    too. The readings are one flat array, sensor by sensor, with the components of each in turn.
    A history is its steps in turn, on both sides. A 2D array holds one input a row, and gives one
    result a row.
    """

    def __init__(self, inputs: InputVector, readouts: list[Readout], pairs: list[bool]) -> None:
        """``pairs`` tells the readouts that give the real and imaginary part of each reading."""
        self._inputs, self._readouts, self._pairs = inputs, readouts, pairs
        self._width = max(readout.matrix.shape[1] for readout in readouts)

    def __call__(self, x: Any) -> np.ndarray:
        """The ``m`` readings."""
        inputs = x if _are_rows(x) else [x]
        U = np.reshape([self._inputs(own) for own in inputs], (-1, len(self._inputs.sources)))
        values = np.vstack(
            [
                self._joined([readout.values(U[rows]).T for readout in self._readouts]).T
                for rows in blocks(len(U), self._width) or [slice(0)]
            ]
        )
        return values if _are_rows(x) else values[0]

    def jacobian(self, x: Any) -> np.ndarray:
        """Shape ``(m, len(x))``. The column of a category is zero."""
        if _are_rows(x):
            return np.array([self.jacobian(row) for row in x])
        u = self._inputs(x)
        return self._joined([self._inputs.pull_back(r.jacobian(u)) for r in self._readouts])

    def std(self, x: Any) -> np.ndarray:
        """The standard deviation of each reading's error, if those of its nodes add up."""
        if _are_rows(x):
            return np.array([self.std(row) for row in x])
        u = self._inputs(x)
        return abs(self._joined([readout.std(u) for readout in self._readouts]))

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        kinds = zip(parts, self._pairs, strict=True)
        return np.concatenate([x[::2] + 1j * x[1::2] if paired else x for x, paired in kinds])


def _are_rows(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.ndim == 2
