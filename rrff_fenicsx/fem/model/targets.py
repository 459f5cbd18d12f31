"""Where predictions go: the ``out`` and ``space`` of ``predict``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout
from rrff_fenicsx.fem.transfer.sampler import Transfers, same_space


def check_targets(
    outputs: PartsLayout, inputs: Any, out: Any, space: Any, t: np.ndarray | None = None
) -> None:
    """``out`` is ``None``, or has one item for each of the inputs. Not collective."""
    spaces = outputs.structure.split(space, "space", optional=True)
    for wanted, layout in zip(spaces, outputs.parts, strict=True):
        if wanted is not None and not isinstance(wanted, fem.FunctionSpace):
            raise InputError(f"space must be a FunctionSpace, not {type(wanted).__name__}.")
        if wanted is not None and not isinstance(layout.step, SpaceLayout):
            raise InputError("space applies to fields, not to numbers.")
    if out is None:
        return
    misuse = InputError("out must be a Function for one input, and a list of them for many.")
    if not isinstance(out, Sequence):
        raise misuse
    for sample in out:
        functions = outputs.structure.split(sample, "out", optional=True)
        for f, wanted, layout in zip(functions, spaces, outputs.parts, strict=True):
            if f is None:
                continue
            if layout.times is not None and (t is None or t.ndim):
                raise InputError("out holds one step of a trajectory. Say which with t=.")
            if not isinstance(layout.step, SpaceLayout):
                raise InputError("out applies to fields. Leave the numbers out of it.")
            if not isinstance(f, fem.Function):
                raise misuse
            if layout.is_complex and f.x.array.dtype.kind != "c":
                raise InputError("The prediction is complex, but out is real.")
            if wanted is not None and not same_space(f.function_space, wanted):
                raise InputError("out is not in the given space. Pass one of the two.")
    if not hasattr(inputs, "__len__") or len(inputs) != len(out):
        raise InputError(
            f"out has {counted(len(out), 'Function')}, so the inputs must be a list of as many."
        )


class Recovery:
    """The recovery map: from each part's values to a sample. Collective."""

    def __init__(
        self, outputs: PartsLayout, bounds: Sequence[tuple[float, float] | None] = ()
    ) -> None:
        self._outputs, self._transfers = outputs, Transfers()
        self._bounds = bounds or [None] * len(outputs.parts)

    def steps(
        self, part: int, row: np.ndarray, times: np.ndarray | None = None, change: bool = False
    ) -> np.ndarray:
        """The values of a part. A pipeline of coordinates cannot clip, so that is done here."""
        layout, bounds = self._outputs.parts[part], self._bounds[part]
        steps = layout.steps(row, times, change=change)
        return steps.clip(*bounds, out=steps) if layout.reduced and bounds else steps

    def __call__(
        self,
        rows: Sequence[np.ndarray],
        out: Any = None,
        space: Any = None,
        t: np.ndarray | None = None,
        *,
        change: bool = False,
    ) -> Any:
        """Histories are given at ``t``, one time or many. A ``change`` is a derivative."""
        structure, results = self._outputs.structure, []
        functions = structure.split(out, "out", optional=True)
        spaces = structure.split(space, "space", optional=True)
        parts = zip(structure.names, self._outputs.parts, rows, functions, spaces, strict=True)
        for i, (name, layout, row, function, wanted) in enumerate(parts):
            steps = self.steps(i, row, None if t is None else np.atleast_1d(t), change)
            values = [self._part(layout.step, step, function, wanted) for step in steps]
            if structure.kind == "dict" and function is None:
                _name(values, name)
            results.append(layout.assemble(values, t))
        return structure.join(results)

    def deviations(self, rows: Sequence[np.ndarray], t: np.ndarray | None = None) -> Any:
        """A sample of values that each belong to one node, as standard deviations do."""
        structure, results = self._outputs.structure, []
        times = None if t is None else np.atleast_1d(t)
        for name, layout, row in zip(structure.names, self._outputs.parts, rows, strict=True):
            step = layout.step
            make = step.pointwise.function if isinstance(step, SpaceLayout) else np.array
            values = [*map(make, layout.deviations(row, times))]
            _name(values, "std" if structure.kind == "single" else f"std_{name}")
            results.append(layout.assemble(values, t))
        return structure.join(results)

    def _part(self, layout: Any, row: np.ndarray, out: Any, space: Any) -> Any:
        if out is None and space is None:
            return layout.function(row)
        space = space if out is None else out.function_space
        if same_space(space, layout.space):
            return layout.function(row, out)
        return self._transfers(layout.function(row), space, out)


def _name(values: list[Any], name: str) -> None:
    for value in values:
        if isinstance(value, fem.Function):
            value.name = name
