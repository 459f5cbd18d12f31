"""What every part of a side can be asked, whether it is a field, numbers or a history of those."""

from __future__ import annotations

from typing import Any

import numpy as np

from rrff_fenicsx.regression.reduction.pod import InnerProduct


class PartLayout:
    """A part is a list of steps. These are the answers of one that has a single step and no time.

    A history overrides them, so no caller asks which kind it has. All calls are collective.

    Attributes:
        times: Of the steps.
        reduced: Whether a vector holds coordinates in place of values. Conditions, bounds and the
            local correction then cannot act on it.
        loss: The mean share of a training sample that a vector misses.
    """

    times: Any = None
    reduced: bool = False
    loss: float = 0.0

    @property
    def step(self) -> Any:
        """The layout of one step."""
        return self

    def with_step(self, step: Any) -> Any:
        """The layout that holds the same steps whole, each in the layout ``step``."""
        return step

    def steps(
        self, row: np.ndarray, times: np.ndarray | None = None, *, change: bool = False
    ) -> np.ndarray:
        """This rank's values, one step a row. A ``change`` is a derivative."""
        return row[None]

    def deviations(self, row: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """As ``steps``, for a vector of standard deviations."""
        return row[None]

    def assemble(self, values: list[Any], t: np.ndarray | None = None) -> Any:
        """What the user gets, from the Function or the numbers of each step."""
        return values[0]

    def norm(self, steps: np.ndarray, inner: InnerProduct) -> float:
        """The root mean square over time of a norm in space."""
        return float(inner.norms(steps)[0])

    def summary(self) -> dict[str, Any]:
        """Facts for ``Surrogate.info``."""
        return {}
