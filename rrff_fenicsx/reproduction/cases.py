"""The eight problems, with the paper's sizes, parameters and errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rrff_fenicsx.solvers import Advection, Burgers, Darcy, Elasticity, Helmholtz, NavierStokes

NUS = (math.inf, 2, 3)
METHODS = ("RFF", "RRFF", "RFF-FEM", "RRFF-FEM")
Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Case:
    """Triples are for ``NUS``.

    Attributes:
        published: Errors in percent for ``METHODS``, and for the exact kernel if there are any.
        fem_train: The training size of the FEM methods, if it is not ``train``.
        thin_by_axis: Whether their coarse grid drops every third line, not every third point.
    """

    problem: Callable[..., Any]
    train: int
    test: int
    n_features: int
    sigma: Triple
    alpha: Triple
    published: tuple[Triple, ...]
    p: Triple = (2, 2, 2)
    noise: float = 0.05
    fem_train: int | None = None
    thin_by_axis: bool = False

    @property
    def large(self) -> bool:
        return self.train > 2000

    def quick(self) -> Case:
        return replace(self, train=24, test=6, n_features=60, fem_train=None)


def _errors(text: str) -> tuple[Any, ...]:
    return tuple(tuple(map(float, triple.split())) for triple in text.split("|"))


_ADVECTION = (1000, 1000, 5000, (0.2, 0.02, 0.02), (0.01, 0.1, 0.01))
# The three large problems have 2000 test samples here, and 20,000 or more in the paper.
CASES = {
    "advection1": Case(
        partial(Advection.paper, 1),
        *_ADVECTION,
        _errors("8.79 15.5 15.2 | 4.18 4.46 4.53 | 41.7 44.9 34.9 | 18.8 18.6 18.5"),
    ),
    "advection2": Case(
        partial(Advection.paper, 2),
        *_ADVECTION,
        _errors("10.0 15.5 14.2 | 4.48 4.56 4.53 | 45.6 42.9 35.1 | 21.3 21.0 20.9"),
    ),
    "advection3": Case(
        partial(Advection.paper, 3),
        *(1000, 1000, 5000, (2e-3**0.5, 1e-3, 1e-3), (0.1, 0.5, 0.1)),
        _errors("23.2 30.9 27.3 | 14.9 15.6 17.4 | 25.6 29.1 24.9 | 16.2 17.4 19.3"),
    ),
    "burgers": Case(
        Burgers.paper,
        *(1848, 200, 10_000, (0.2, 0.02, 0.02), (0.1, 0.25, 0.01)),
        _errors(
            "7.92 17.0 17.8 | 5.17 9.08 11.0 | 8.57 17.3 17.8 | 6.14 10.0 12.3 | 7.65 4.27 4.75"
        ),
        fem_train=1648,
    ),
    "darcy": Case(
        Darcy.paper,
        *(1000, 200, 10_000, (2e-5**0.5, 0.02, 0.02), (0.1, 0.5, 0.5)),
        _errors(
            "5.76 10.5 11.6 | 4.30 8.24 9.36 | 6.11 8.20 8.38 | 4.75 6.47 6.86 | 7.86 4.76 5.86"
        ),
        fem_train=800,
    ),
    "helmholtz": Case(
        Helmholtz.paper,
        *(10_000, 2000, 15_000, (2e-5**0.5, 1e-5, 1e-5), (0.01, 0.01, 0.01)),
        _errors("28.1 37.7 36.7 | 13.1 14.0 18.1 | 24.0 24.4 24.5 | 14.3 14.8 17.3"),
        p=(2, 2, 4),
        noise=0.01,
    ),
    "navier-stokes": Case(
        NavierStokes.paper,
        *(10_000, 2000, 15_000, (2e-3**0.5, 1e-4, 1e-4), (1e-5, 1e-5, 1e-5)),
        _errors("8.13 5.68 5.58 | 5.01 5.64 5.52 | 5.55 5.69 5.62 | 5.32 5.65 5.58"),
        p=(4, 4, 4),
    ),
    "structural": Case(
        Elasticity.paper,
        *(20_000, 2000, 25_000, (2e-6**0.5, 1e-3, 1e-3), (0.5, 0.5, 0.5)),
        _errors("28.7 34.7 34.6 | 5.86 13.2 7.86 | 33.0 39.0 39.2 | 7.53 11.4 8.18"),
        thin_by_axis=True,
    ),
}
