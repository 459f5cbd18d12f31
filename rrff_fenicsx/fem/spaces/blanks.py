"""New Functions that cost no MPI communicators."""

import numpy as np
from dolfinx import default_scalar_type
from dolfinx.fem import Function, FunctionSpace
from numpy.typing import DTypeLike


class Blanks:
    """Makes zero Functions of one space that share their MPI communicators. Collective.

    A process has only about 2000, and ``interpolate`` leaves its Function in a reference cycle,
    which holds them until the garbage collector comes by.
    """

    def __init__(self, space: FunctionSpace) -> None:
        self._space = space
        self._originals: dict[np.dtype, Function] = {}

    def __call__(self, dtype: DTypeLike = default_scalar_type) -> Function:
        dtype = np.dtype(dtype)
        if dtype not in self._originals:
            self._originals[dtype] = Function(self._space, dtype=dtype)
        return self._originals[dtype].copy()
