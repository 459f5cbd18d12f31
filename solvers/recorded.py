"""Inputs that are a coarse record of a finer field, as in several published datasets."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem


class RecordedInput(fem.Function):
    """A Function that remembers the ``detail`` which its grid cannot hold.

    A benchmark that solves with the fine field and shows the learner only this record has an
    error floor. Solving from the record would remove that floor, and make the task easier.
    """

    def __init__(self, record: fem.Function, detail: Any) -> None:
        super().__init__(record.function_space, record.copy().x)
        self.drawn_values = record.x.array.copy()
        self.detail = detail


def detail_of(u: fem.Function) -> Any:
    """The detail behind ``u``, or None if it has none or its values were changed. Collective."""
    intact = isinstance(u, RecordedInput) and np.array_equal(u.x.array, u.drawn_values)
    return u.detail if u.function_space.mesh.comm.allreduce(intact, op=MPI.LAND) else None
