"""Where predictions go: the ``out`` and ``space`` of ``predict``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout
from rrff_fenicsx.fem.transfer.sampler import Transfers, same_space


def check_targets(outputs: PartsLayout, inputs: Any, out: Any, space: Any) -> None:
    """``out`` is ``None``, or has one item for each of the inputs. Not collective."""
    spaces = outputs.structure.split(space, "space", optional=True)
    for wanted, layout in zip(spaces, outputs.parts, strict=True):
        if wanted is not None and not isinstance(wanted, fem.FunctionSpace):
            raise InputError(f"space must be a FunctionSpace, not {type(wanted).__name__}.")
        if wanted is not None and not isinstance(layout, SpaceLayout):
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
            if not isinstance(layout, SpaceLayout):
                raise InputError("out applies to fields, not to numbers.")
            if not isinstance(f, fem.Function):
                raise misuse
            if layout.is_complex and f.x.array.dtype.kind != "c":
                raise InputError("The prediction is complex, but out is real.")
            if wanted is not None and not same_space(f.function_space, wanted):
                raise InputError("out is not in the given space. Pass one of the two.")
    if not hasattr(inputs, "__len__") or len(inputs) != len(out):
        raise InputError(f"out has {len(out)} Functions, so the inputs must be a list of as many.")


class Recovery:
    """The recovery map: from each part's values to a sample. Collective."""

    def __init__(self, outputs: PartsLayout) -> None:
        self._outputs, self._transfers = outputs, Transfers()

    def __call__(self, rows: Sequence[np.ndarray], out: Any = None, space: Any = None) -> Any:
        structure, results = self._outputs.structure, []
        functions = structure.split(out, "out", optional=True)
        spaces = structure.split(space, "space", optional=True)
        parts = zip(structure.names, self._outputs.parts, rows, functions, spaces, strict=True)
        for name, layout, row, function, wanted in parts:
            results.append(self._part(layout, row, function, wanted))
            if structure.kind == "dict" and function is None and isinstance(layout, SpaceLayout):
                results[-1].name = name
        return structure.join(results)

    def deviations(self, rows: Sequence[np.ndarray]) -> Any:
        """A sample of values that each belong to one node, as standard deviations do."""
        structure, results = self._outputs.structure, []
        for name, layout, row in zip(structure.names, self._outputs.parts, rows, strict=True):
            if isinstance(layout, SpaceLayout):
                results.append(layout.pointwise.function(row))
                results[-1].name = "std" if structure.kind == "single" else f"std_{name}"
            else:
                results.append(np.array(row))
        return structure.join(results)

    def _part(self, layout: Any, row: np.ndarray, out: Any, space: Any) -> Any:
        if out is None and space is None:
            return layout.function(row)
        space = space if out is None else out.function_space
        if same_space(space, layout.space):
            return layout.function(row, out)
        return self._transfers(layout.function(row), space, out)
