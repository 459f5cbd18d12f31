"""Gaussian random fields on any mesh."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.polynomial.chebyshev import chebvander

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.blanks import Blanks

_DEFAULT_MODES = {1: 100, 2: 64, 3: 16}
_BLOCK = 2048  # Points evaluated at once, so that the partial sums stay in cache.
_CACHE_BYTES = 2**25  # Beyond this, cosines are recomputed for each sample.


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest corner of the mesh, each of shape (3,). Collective."""
    x = mesh.geometry.x.astype(np.float64)
    corners = np.stack([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MIN)
    return corners[0], -corners[1]


class GaussianField:
    """The centred Gaussian field with covariance ``(-Laplacian + tau^2)^-power``.

    The Laplacian is that of the mesh's bounding box, scaled to a longest side of 1, with Neumann
    conditions. A sample is a series in its cosines without the constant one, summed exactly at
    the nodes. So one seed gives one field, whatever the mesh of that box and its partition.
    If the mesh moves later, each node takes its values along.

    Args:
        space: A Lagrange or DG space. The components of a vector or tensor are independent.
        tau: The inverse correlation length.
        power: Larger is smoother.
        modes: The highest wavenumber along the longest side: by default 100, 64 and 16 in one,
            two and three dimensions.
        lowest: Keep only this many modes, those of largest variance.
        std: Rescale so that the variance, averaged over the box, is ``std**2``.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        *,
        tau: float = 3.0,
        power: float = 2.0,
        modes: int | None = None,
        lowest: int | None = None,
        std: float | None = None,
    ) -> None:
        options = {"tau": tau, "power": power, "modes": modes, "lowest": lowest, "std": std}
        for name, value in options.items():
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be positive and finite, not {value!r}.")
        if space.ufl_element().is_mixed or not space.element.interpolation_ident:
            raise InputError("A random field needs a space of point values: Lagrange or DG.")
        self.space, self._blanks = space, Blanks(space)
        low, high = bounding_box(space.mesh)
        extent = high - low
        axes = np.flatnonzero(extent > 1e-10 * extent.max())
        sides = extent[axes] / extent.max()
        modes = _DEFAULT_MODES[len(axes)] if modes is None else modes
        self._amplitudes = _amplitudes(sides, tau, power, modes, lowest, std)

        x = (space.tabulate_dof_coordinates() - low)[:, axes] / extent[axes]
        self._blocks = np.array_split(np.cos(np.pi * x), len(x) // _BLOCK + 1)
        small = 8 * len(x) * sum(self._amplitudes.shape) <= _CACHE_BYTES
        self._tables = [self._tabulate(block) for block in self._blocks] if small else None

    def sample(self, rng: np.random.Generator) -> fem.Function:
        """Draw one field, from rank 0's generator. Collective."""
        components = self.space.dofmap.index_map_bs
        weights = self._amplitudes * rng.standard_normal((components, *self._amplitudes.shape))
        self.space.mesh.comm.Bcast(weights)
        tables = self._tables or map(self._tabulate, self._blocks)
        values = [np.column_stack([_sum_series(w, table) for w in weights]) for table in tables]
        field = self._blanks()
        field.x.array[:] = np.concatenate(values).ravel()
        field.x.scatter_forward()
        return field

    def _tabulate(self, cosines: np.ndarray) -> list[np.ndarray]:
        """One (wavenumbers, points) table an axis, by ``cos(k t) = T_k(cos t)``."""
        shape = self._amplitudes.shape
        return [chebvander(c, n - 1).T for c, n in zip(cosines.T, shape, strict=True)]


def _amplitudes(
    sides: np.ndarray, tau: float, power: float, modes: int, lowest: int | None, std: float | None
) -> np.ndarray:
    """The standard deviation of the weight of each product of plain cosines."""
    k = np.indices([int(np.ceil(modes * side - 1e-9)) + 1 for side in sides])
    squared = sum((k_axis / side) ** 2 for k_axis, side in zip(k, sides, strict=True))
    variance = (np.pi**2 * squared + tau**2) ** -power / np.prod(sides)
    variance.flat[0] = 0.0
    if lowest is not None:
        variance.flat[np.argsort(np.round(squared, 6), axis=None, kind="stable")[lowest + 1 :]] = 0
    if std is not None:
        variance *= std**2 / variance.sum()
    used = tuple(slice(indices.max() + 1) for indices in np.nonzero(variance))
    return np.sqrt(variance * 2.0 ** np.count_nonzero(k, axis=0))[used]


def _sum_series(weights: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
    """Contract one axis at a time, which needs no table of all modes at all points."""
    partial = np.tensordot(weights, tables[-1], axes=1)
    for table in reversed(tables[:-1]):
        partial = np.einsum("...kp,kp->...p", partial, table)
    return partial
