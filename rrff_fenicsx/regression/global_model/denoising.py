"""Smooths the noise of the training outputs out of the mean and the modes.

Noise that is invisible in a plot dominates a gradient. Each field x becomes the minimiser of
``|x' - x|^2 + strength |C x'|^2``, where C is the stiffness matrix scaled by its diagonal: the
curvature in units of the mesh's own spacing. Linear functions and fixed values stay as they are.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.parallel.collective import shared_errors, sum_over_ranks
from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.arrays.sparse import DistributedMatrix
from rrff_fenicsx.regression.global_model.decoding import Decoder
from rrff_fenicsx.regression.global_model.sides import VectorSide
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import Snapshots

if TYPE_CHECKING:
    from mpi4py import MPI

VALIDATION_SAMPLES = 24
_STRENGTHS = 4.0 ** np.arange(5)
# Residuals count as noisy if they are this rough, relative to white noise.
_NOISY = 0.15


class _Curvature:
    """On one field's nodes; arrays are ``(nodes, B)``. All calls are collective."""

    def __init__(self, cloud: Cloud, stiffness: sp.csr_array, comm: MPI.Comm | None) -> None:
        n, self._comm = len(cloud.ids), comm
        first = 0 if comm is None else sum(comm.allgather(n)[: comm.rank])
        diagonal = stiffness.diagonal(first) if n else np.empty(0)
        # At the boundary a row measures the flux, which is no fault.
        flux = np.linalg.norm(DistributedMatrix(stiffness, n, comm) @ cloud.points, axis=1)
        inside = flux < 0.2 * np.sqrt(np.abs(diagonal * cloud.volumes))
        rows = sp.csr_array(stiffness.multiply((inside / np.where(inside, diagonal, 1))[:, None]))
        self._matrix, sizes = (
            DistributedMatrix(rows, n, comm),
            DistributedMatrix(abs(rows), n, comm),
        )
        largest = sizes.adjoint(sizes @ np.ones((n, 1))).max(initial=0)
        self._largest = float(largest if comm is None else max(comm.allgather(largest)))
        self.nodes, squares = sum_over_ranks(comm, np.array([n, np.sum(rows.data**2)]))
        self._white = squares / self.nodes

    def roughness(self, x: np.ndarray) -> float:
        """1 for white noise."""
        sums = sum_over_ranks(self._comm, np.array([np.sum((self._matrix @ x) ** 2), np.sum(x**2)]))
        return float(sums[0] / (self._white * sums[1])) if sums.all() else 0.0

    def smoothed(self, x: np.ndarray, free: np.ndarray, strength: float) -> np.ndarray:
        """By Chebyshev's iteration: a fixed polynomial, so linear and the same on any ranks."""
        half = strength * self._largest / 2
        centre, factor = 1 + half, strength * free[:, None]

        def penalty(x: np.ndarray) -> np.ndarray:
            return factor * self._matrix.adjoint(self._matrix @ x)

        residual, ratio = -penalty(x), half / centre
        x, change = x.copy(), residual / centre
        for _ in range(math.ceil(2 * math.sqrt(1 + 2 * half))):
            x += change
            residual -= change + penalty(change)
            following = 1 / (2 * centre / half - ratio)
            change *= following * ratio
            change += (2 * following / half) * residual
            ratio = following
        return x + change


def denoise(
    decoder: Decoder,
    side: VectorSide,
    coordinates: np.ndarray,
    outputs: Snapshots,
    rows: np.ndarray,
) -> float:
    """Smooth each channel as much as lowers the error of some held-out predictions. Collective.

    Args:
        decoder: Is changed.
        side: Its ``matrices`` gives each field's mass and stiffness matrix, if it has any.
        coordinates: The predictions.
        outputs: On the decoder's scale.
        rows: The outputs that were predicted.

    Returns:
        The greatest strength that was used.
    """
    if not hasattr(side, "matrices") or len(rows) < 4:
        return 0.0
    with shared_errors(side.comm):
        P, V = decoder(coordinates), outputs[rows]
    greatest = 0.0
    for cloud, pair in zip(side.clouds, side.matrices(), strict=True):
        if pair is None:
            continue
        _, stiffness = pair
        curvature = _Curvature(cloud, stiffness, side.comm)
        free = cloud.channels(decoder.deviation[None])[..., 0] > 0
        for i, (p, v) in enumerate(zip(cloud.channels(P), cloud.channels(V), strict=True)):
            if curvature.roughness(p - v) < _NOISY:
                continue
            strength = _best_strength(curvature, p, v, free[i], cloud.volumes, side.comm)
            greatest = max(greatest, strength)
            for table in (decoder.mean[None], decoder.modes) if strength else ():
                for block in blocks(len(table), 1, 16):
                    view = cloud.channels(table[block])[i]
                    view[:] = curvature.smoothed(np.ascontiguousarray(view), free[i], strength)
    return greatest


def _best_strength(
    curvature: _Curvature,
    predicted: np.ndarray,
    true: np.ndarray,
    free: np.ndarray,
    volumes: np.ndarray,
    comm: MPI.Comm | None,
) -> float:
    """Noise in the true outputs adds the same to every error, so it does not mislead."""

    def squares(values: np.ndarray) -> np.ndarray:
        return sum_over_ranks(comm, volumes @ (values - true) ** 2)

    predicted = np.ascontiguousarray(predicted)
    unsmoothed = np.maximum(squares(predicted), 1e-300)
    best, most = 0.0, 0.0
    for strength in _STRENGTHS:
        gains = 1 - squares(curvature.smoothed(predicted, free, strength)) / unsmoothed
        if gains.mean() <= 1.02 * most:
            break
        most = gains.mean()
        if most > max(0.002, 3 * gains.std() / math.sqrt(len(gains))):
            best = float(strength)
    return best
