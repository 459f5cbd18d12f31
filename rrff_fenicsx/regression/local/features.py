"""What a node sees of the input and the prediction around it."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.local.smoothing import Smoother
from rrff_fenicsx.regression.local.stencils import Stencil

if TYPE_CHECKING:
    from mpi4py import MPI

# Fractions of the domain's size.
LENGTHS = (0.035, 0.08, 0.18)
_MOST_PAIRS = 6
_VALUE, _CURVATURE = 0, 1


class Neighbourhoods:
    """Features at the nodes of one output field. All calls are collective.

    A channel is one component of a field, as an array ``(nodes, B)`` for B samples. Each gives
    linear features: its value, curvature and gradient at two mesh scales, and its average and
    gradient at three lengths. Pairs of an input and a predicted channel give the products that
    appear in second-order equations, raw and averaged.

    Args:
        target: The output field.
        sources: The field of each input channel.
        n_predicted: The number of predicted channels, which follow the input channels.
        box: The corners of the target's bounding box.
        comm: The ranks that share the nodes.
    """

    def __init__(
        self,
        target: Cloud,
        sources: list[Cloud],
        n_predicted: int,
        box: np.ndarray,
        comm: MPI.Comm | None,
    ) -> None:
        size = float((box[1] - box[0]).max())
        readers = {
            key: (
                Stencil(cloud, target, comm),
                [Smoother(cloud, target, box, length * size, comm) for length in LENGTHS],
            )
            for key, cloud in {id(cloud): cloud for cloud in [target, *sources]}.items()
        }
        self._stencil, self._smoothers = readers[id(target)]
        self._readers = [readers[id(cloud)] for cloud in sources + [target] * n_predicted]
        predicted = range(len(sources), len(self._readers))
        self._pairs = list(itertools.product(range(len(sources)), predicted))[:_MOST_PAIRS]
        d = target.points.shape[1]
        self._gradient, self._near = slice(2, 2 + d), 2 + d
        self._per_channel = 3 + 2 * d + len(LENGTHS) * (1 + d)
        self._n_linear = len(self._readers) * self._per_channel
        self.count = self._n_linear + 4 * len(self._pairs) * (1 + len(LENGTHS))
        self.radii = self._stencil.radii / size
        # Derivatives are in units of the local spacing; averages need them in common units.
        self._to_common = self.radii[:, None] ** -np.array([0, 2, 2, 2])[:, None, None]

    def __call__(
        self, channels: list[np.ndarray], features: np.ndarray, at: np.ndarray | None = None
    ) -> None:
        """Fill in ``features`` ``(count, nodes, B)``, or their derivative at features ``at``."""
        linear, products = self._parts(features)
        for out, (stencil, smoothers), values in zip(linear, self._readers, channels, strict=True):
            values = np.ascontiguousarray(values)
            near = out[: self._near] = stencil(values)
            wider, *averages = self._beyond_near(out)
            wider[:] = self._stencil(near[_VALUE] + near[_CURVATURE])[1:]
            for average, smoother in zip(averages, smoothers, strict=True):
                average[:] = smoother(values, gradient=True)
        for out, (i, j) in zip(products, self._pairs, strict=True):
            if at is None:
                out[:, 0] = self._products(linear[i], linear[j])
            else:
                base = self._parts(at)[0]
                out[:, 0] = self._products(linear[i], base[j]) + self._products(base[i], linear[j])
            out[3, 0] = linear[j, _CURVATURE]
        if self._pairs:
            # All products are averaged in one call, since a call costs more than its arithmetic.
            common = (products[:, :, 0] * self._to_common).transpose(2, 0, 1, 3)
            columns = common.reshape(len(common), math.prod(common.shape[1:]))
            for k, smoother in enumerate(self._smoothers, 1):
                products[:, :, k] = smoother(columns)[0].reshape(common.shape).transpose(1, 2, 0, 3)

    def adjoint(self, covectors: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
        """The transpose of the derivative at features ``at``: one array a channel."""
        linear, products = self._parts(covectors.copy())
        base, gradient = self._parts(at)[0], self._gradient
        for out, (i, j) in zip(products, self._pairs, strict=True):
            by_value, by_curvature, by_gradient, plain = (
                rows[0] + unit * sum(map(Smoother.adjoint, self._smoothers, rows[1:, None]))
                for rows, unit in zip(out, self._to_common, strict=True)
            )
            linear[i, _VALUE] += by_value * base[j, _VALUE] + by_curvature * base[j, _CURVATURE]
            linear[j, _VALUE] += by_value * base[i, _VALUE]
            linear[j, _CURVATURE] += by_curvature * base[i, _VALUE] + plain
            linear[i, gradient] += by_gradient * base[j, gradient]
            linear[j, gradient] += by_gradient * base[i, gradient]
        channels = []
        for rows, (stencil, smoothers) in zip(linear, self._readers, strict=True):
            wider, *averages = self._beyond_near(rows)
            rows[:2] += self._stencil.adjoint(np.concatenate([np.zeros_like(wider[:1]), wider]))
            near = stencil.adjoint(rows[: self._near])
            channels.append(near + sum(map(Smoother.adjoint, smoothers, averages)))
        return channels

    def _products(self, a: np.ndarray, p: np.ndarray) -> np.ndarray:
        out = np.zeros((4, *a.shape[1:]))
        np.multiply(a[_VALUE], p[:2], out=out[:2])
        np.einsum("dnb,dnb->nb", a[self._gradient], p[self._gradient], out=out[2])
        return out

    def _parts(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = features.shape[1:]
        return (
            features[: self._n_linear].reshape(len(self._readers), self._per_channel, *shape),
            features[self._n_linear :].reshape(len(self._pairs), 4, 1 + len(LENGTHS), *shape),
        )

    def _beyond_near(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows[self._near :], 1 + len(LENGTHS))
