"""What a node sees of the input and the prediction around it."""

from __future__ import annotations

import itertools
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

    Attributes:
        stencil: Reads the target at its own nodes.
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
                Smoother(cloud, target, box, [length * size for length in LENGTHS], comm),
            )
            for key, cloud in {id(cloud): cloud for cloud in [target, *sources]}.items()
        }
        self.stencil, self._smoother = readers[id(target)]
        self._readers = [readers[id(cloud)] for cloud in sources + [target] * n_predicted]
        predicted = range(len(sources), len(self._readers))
        self._pairs = list(itertools.product(range(len(sources)), predicted))[:_MOST_PAIRS]
        d = target.points.shape[1]
        self._gradient, self._near = slice(2, 2 + d), 2 + d
        starts = [self._near + k * (1 + d) for k in range(1 + len(LENGTHS))]
        self._wider, *self._far = (slice(start, start + 1 + d) for start in starts)
        self._n_sources = len(sources)
        self._per_channel = 3 + 2 * d + len(LENGTHS) * (1 + d)
        self._n_linear = len(self._readers) * self._per_channel
        self.count = self._n_linear + 4 * len(self._pairs) * (1 + len(LENGTHS))
        self.radii = self.stencil.radii / size
        # Derivatives are in units of the local spacing; averages need them in common units.
        self._to_common = self.radii[:, None] ** -np.array([0, 2, 2, 2])[:, None, None]

    def __call__(
        self,
        channels: list[np.ndarray],
        features: np.ndarray,
        at: np.ndarray | None = None,
        *,
        inputs_known: bool = False,
    ) -> None:
        """Fill in ``features`` ``(count, nodes, B)``, or their derivative at features ``at``.

        With ``inputs_known`` the input channels' own features are there from an earlier call.
        """
        linear, products = self._parts(features)
        first = self._n_sources
        for i in range(first if inputs_known else 0, len(linear)):
            stencil, smoother = self._readers[i]
            values = np.ascontiguousarray(channels[i])
            near = linear[i, : self._near] = stencil(values)
            linear[i, self._wider] = self.stencil(near[_VALUE] + near[_CURVATURE])[1:]
            if i < first:
                for rows, averages in zip(self._far, smoother(values[:, None], 1), strict=True):
                    linear[i, rows] = averages
        for out, (i, j) in zip(products, self._pairs, strict=True):
            if at is None:
                out[:3, 0] = self._products(linear[i], linear[j])
            else:
                base = self._parts(at)[0]
                out[:3, 0] = self._products(linear[i], base[j]) + self._products(base[i], linear[j])
            out[3, 0] = linear[j, _CURVATURE]
        c, p, shape = len(linear) - first, len(products), features.shape[1:]
        common = (products[:, :, 0] * self._to_common).reshape(4 * p, *shape)
        together = np.concatenate([channels[first:], common]).transpose(1, 0, 2)
        for k, averages in enumerate(self._smoother(together, c)):
            own = linear[first:, self._far[k]]
            own[:, 0], products[:, :, k + 1] = (
                averages[:c],
                averages[c : c + 4 * p].reshape(p, 4, *shape),
            )
            for axis in range(1, own.shape[1]):
                own[:, axis] = averages[4 * p + axis * c : 4 * p + (axis + 1) * c]

    def adjoint(self, covectors: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
        """The transpose of the derivative at features ``at``: one array a channel."""
        linear, products = self._parts(covectors.copy())
        base, gradient = self._parts(at)[0], self._gradient
        for out, (i, j) in zip(products, self._pairs, strict=True):
            by_value, by_curvature, by_gradient, plain = (
                rows[0] + unit * self._smoother.adjoint(list(rows[1:, None]))
                for rows, unit in zip(out, self._to_common, strict=True)
            )
            linear[i, _VALUE] += by_value * base[j, _VALUE] + by_curvature * base[j, _CURVATURE]
            linear[j, _VALUE] += by_value * base[i, _VALUE]
            linear[j, _CURVATURE] += by_curvature * base[i, _VALUE] + plain
            linear[i, gradient] += by_gradient * base[j, gradient]
            linear[j, gradient] += by_gradient * base[i, gradient]
        channels = []
        for rows, (stencil, smoother) in zip(linear, self._readers, strict=True):
            wider = rows[self._wider]
            rows[:2] += self.stencil.adjoint(np.concatenate([np.zeros_like(wider[:1]), wider]))
            far = smoother.adjoint([rows[own] for own in self._far])
            channels.append(stencil.adjoint(rows[: self._near]) + far)
        return channels

    def _products(self, a: np.ndarray, p: np.ndarray) -> np.ndarray:
        out = np.empty((3, *a.shape[1:]))
        np.multiply(a[_VALUE], p[:2], out=out[:2])
        np.einsum("dnb,dnb->nb", a[self._gradient], p[self._gradient], out=out[2])
        return out

    def _parts(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = features.shape[1:]
        return (
            features[: self._n_linear].reshape(len(self._readers), self._per_channel, *shape),
            features[self._n_linear :].reshape(len(self._pairs), 4, 1 + len(LENGTHS), *shape),
        )
