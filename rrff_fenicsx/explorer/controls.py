"""The sliders and menus of a model, and the input that their values stand for."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.explorer.training_inputs import Column, Modes, TrainingPart
from rrff_fenicsx.fem.shapes.side import meshes_of
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of

# On a linear slider over a wider ratio, the lowest decade would have too few pixels.
_LOGARITHMIC_RATIO = 30


class Control(NamedTuple):
    """A slider from ``low`` to ``high``, or a menu of ``labels``. A ``step`` of 0 is none."""

    name: str
    start: float | str
    low: float = 0
    high: float = 0
    step: float = 0
    logarithmic: bool = False
    labels: Sequence[str] = ()


class Controls:
    """Numbers have a control each. Fields and the shape follow their modes, or one dataset sample.

    Attributes:
        items: In the order in which ``input`` and ``positions`` take their values.
    """

    def __init__(self, surrogate: Any, dataset: Dataset | None) -> None:
        self.items: list[Control] = []
        self._structure, self._dataset = Structure.of(surrogate.input_space), dataset
        self._sample = functools.lru_cache(1)(self._read_sample)
        names = part_names(self._structure, "input")
        training = [TrainingPart(surrogate, part) for part in range(len(names))]
        columns = [part.columns() for part in training]
        if dataset is not None:
            _check_dataset(dataset, surrogate.varying_mesh or None in columns)
            self._add([Control("sample", 0, 0, len(dataset) - 1, step=1)])

        self._parts: list[Callable[[Sequence[Any]], Any]] = []
        for part, (name, own) in enumerate(zip(names, columns, strict=True)):
            if own is not None:
                headings = number_names(surrogate.metadata, "inputs", self._structure, part, own)
                self._parts.append(self._add([*map(_for_column, headings, own)]))
            elif dataset is None:
                self._parts.append(self._along(name, training[part].modes()))
            else:
                self._parts.append(functools.partial(self._sample_part, part))
        if surrogate.varying_mesh and dataset is None:
            self._shape = self._along("shape", TrainingPart(surrogate, -1).shape_modes())

    def checked(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """Numbers may leave their range, since the model says itself what is unusual."""
        if len(values) != len(self.items):
            raise InputError(f"Expected {counted(len(self.items), 'value')}, not {len(values)}.")
        for control, value in zip(self.items, values, strict=True):
            if control.labels:
                if value not in control.labels:
                    raise InputError(f"{control.name} must be one of {list(control.labels)}.")
            elif not (isinstance(value, int | float) and math.isfinite(value)):
                raise InputError(f"{control.name} must be a number.")
            elif control.step and not (value % 1 == 0 and 0 <= value <= control.high):
                raise InputError(f"{control.name} must be a whole number, 0 to {control.high}.")
        return tuple(values)

    def input(self, values: Sequence[Any]) -> Any:
        """What ``predict`` takes."""
        return self._structure.join(part(values) for part in self._parts)

    def positions(self, values: Sequence[Any]) -> np.ndarray:
        """With ``varying_mesh``: the nodes of the dataset's mesh, or else of the model's."""
        if self._dataset is None:
            return self._shape(values)
        parts = parts_of(self._sample(int(values[0]))[1])
        first_steps = [part[0] if isinstance(part, list) else part for part in parts]
        return meshes_of(first_steps)[0].geometry.x

    def _add(self, controls: list[Control]) -> Callable[[Sequence[Any]], list[Any]]:
        """Returns a function that picks the values of these controls."""
        own = slice(len(self.items), len(self.items) + len(controls))
        self.items += controls
        return lambda values: list(values[own])

    def _along(self, name: str, modes: Modes) -> Callable[[Sequence[Any]], Any]:
        names = (f"{name}, mode {k}" for k in itertools.count(1))
        pick = self._add([Control(next(names), 0, low, high) for low, high, _ in modes.ranges])
        return lambda values: modes.combine(pick(values))

    def _sample_part(self, part: int, values: Sequence[Any]) -> Any:
        return self._structure.split(self._sample(int(values[0]))[0], "The dataset's input")[part]

    def _read_sample(self, index: int) -> tuple[Any, Any]:
        assert self._dataset is not None
        return self._dataset[index]


def part_names(structure: Structure, role: str) -> list[str]:
    return list(structure.names) if structure.kind == "dict" else structure.titles(role)


def number_names(
    metadata: Mapping[str, Any], side: str, structure: Structure, part: int, row: Sized
) -> list[str]:
    """For each entry of a row: its heading if it came from a table, or else its place."""
    headings = metadata.get("columns", {}).get(side, {}).get(str(structure.names[part]), [])
    if len(headings) == len(row):
        return [*map(str, headings)]
    name = part_names(structure, side.removesuffix("s"))[part]
    return [name] if len(row) == 1 else [f"{name}[{i}]" for i in range(len(row))]


def _for_column(name: str, column: Column) -> Control:
    low, high, labels = column
    if labels:
        return Control(name, labels[0], labels=labels)
    if 0 < _LOGARITHMIC_RATIO * low < high:
        return Control(name, math.sqrt(low * high), low, high, logarithmic=True)
    return Control(name, (low + high) / 2, low, high)


def _check_dataset(dataset: Dataset, is_needed: bool) -> None:
    if not isinstance(dataset, Dataset):
        raise InputError(f"dataset must be a Dataset, not {type(dataset).__name__}.")
    if not len(dataset):
        raise InputError("The dataset has no samples.")
    if not is_needed:
        raise InputError(
            "A dataset gives fields and shapes, and this model's inputs are all numbers. Leave the "
            "dataset out."
        )
