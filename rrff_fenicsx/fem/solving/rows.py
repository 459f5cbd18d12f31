"""Groups the rows of a residual, whose units differ between fields and at Dirichlet DOFs.

One norm over all rows hears only the loudest. A cold solve still corrects the others as it goes,
but a guess could pass the same test with those rows wholly wrong.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.fem.compat import constrains, native
from rrff_fenicsx.fem.solving.fields import Entries, fields_of
from rrff_fenicsx.fem.spaces.arguments import owned_size

# A target is lowered only where the Dirichlet rows are this much louder than the equations.
LOUDER = 10.0


class Rows:
    """The owned rows of a system whose blocks are ``functions``, or of one bare vector."""

    def __init__(
        self, comm: MPI.Comm, functions: Sequence[fem.Function], bcs: Sequence[fem.DirichletBC]
    ) -> None:
        self._comm, self._bcs = comm, bcs
        self._spaces = [u.function_space for u in functions]
        self._starts = np.cumsum([0, *map(owned_size, self._spaces)])

    def free(self, values: np.ndarray) -> np.ndarray:
        """A copy with zeros in the Dirichlet rows."""
        values = values.copy()
        for bc in self._bcs:
            dofs, owned = bc.dof_indices()
            block = 0
            if len(self._spaces) > 1:
                block = next((i for i, V in enumerate(self._spaces) if constrains(bc, V)), -1)
            if block >= 0:
                values[self._starts[block] + dofs[:owned]] = 0
        return values

    def norm(self, values: np.ndarray) -> float:
        """The Euclidean norm. Collective."""
        return float(np.sqrt(self._comm.allreduce(np.vdot(values, values).real)))

    @property
    def has_several_fields(self) -> bool:
        """Whether there are several blocks, or a mixed element."""
        return len(self._spaces) > 1 or any(V.ufl_element().is_mixed for V in self._spaces)

    def field_norms(self, values: np.ndarray) -> np.ndarray:
        """The norm in each block, and in each part of a mixed element. Collective."""
        return np.array([self.norm(values[rows]) for rows in self._fields])

    @cached_property
    def _fields(self) -> list[Entries]:
        blocks = map(slice, self._starts[:-1], self._starts[1:])
        pairs = zip(self._spaces, blocks, strict=True)
        return [field for space, block in pairs for field, _ in fields_of(native(space), block)]
