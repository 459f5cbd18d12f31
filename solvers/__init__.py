"""Reference problems that make training data.

Each has an ``input_space`` and an ``output_space``, draws an input with ``sample(rng)``, and
maps it to its output with ``solve(u)``.
"""

import rrff_fenicsx.fem  # noqa: F401  (refuses a DOLFINx that is too old)

from .advection import Advection
from .burgers import Burgers
from .darcy import Darcy
from .elasticity import Elasticity
from .heat import Heat
from .helmholtz import Helmholtz
from .hyperelasticity import Hyperelasticity
from .navier_stokes import NavierStokes
from .void_plate import VoidPlate

__all__ = [
    "Advection",
    "Burgers",
    "Darcy",
    "Elasticity",
    "Heat",
    "Helmholtz",
    "Hyperelasticity",
    "NavierStokes",
    "VoidPlate",
]
