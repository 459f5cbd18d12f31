"""Reference problems that make training data.

Each has an ``input_space`` and an ``output_space``, draws an input with ``sample(rng)``, and
maps it to its output with ``solve(u)``.
"""

from .advection import Advection
from .burgers import Burgers
from .darcy import Darcy
from .elasticity import Elasticity
from .helmholtz import Helmholtz
from .hyperelasticity import Hyperelasticity
from .navier_stokes import NavierStokes

__all__ = [
    "Advection",
    "Burgers",
    "Darcy",
    "Elasticity",
    "Helmholtz",
    "Hyperelasticity",
    "NavierStokes",
]
