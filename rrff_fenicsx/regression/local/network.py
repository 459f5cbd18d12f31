"""The pointwise model: two layers of random features, refined by gradient descent."""

from dataclasses import dataclass

import numpy as np

from rrff_fenicsx.regression.arrays.checks import blocks, row_blocks

_BATCH = 1024
_MOST_STEPS, _MOST_EPOCHS = 700, 24
# The root mean square change of a weight in one step, and the share by which it decays.
_STEP, _DECAY = 1.5e-3, 1.5e-3
_RIDGE = 1e-3
_STATISTICS_ROWS = 30_000


@dataclass
class Network:
    """Smooth, so that it can be differentiated, and cheap in double precision.

    Samples are columns. Each layer is a matrix whose last column is its bias.
    """

    layers: list[np.ndarray]

    def __call__(self, features: np.ndarray) -> np.ndarray:
        result = np.empty((len(self.layers[-1]), features.shape[1]))
        for block in blocks(features.shape[1], 1, 512):  # Small enough to stay in cache.
            values = features[:, block]
            for layer in self.layers[:-1]:
                values = _affine(layer, values)
                values += _root(values)
            result[:, block] = _affine(self.layers[-1], values)
        return result

    def jvp(self, features: np.ndarray, change: np.ndarray) -> np.ndarray:
        for layer, slopes in zip(self.layers, self._slopes(features), strict=False):
            change = slopes * (layer[:, :-1] @ change)
        return self.layers[-1][:, :-1] @ change

    def vjp(self, features: np.ndarray, covectors: np.ndarray) -> np.ndarray:
        for layer, slopes in zip(self.layers[::-1], self._slopes(features)[::-1], strict=False):
            covectors = slopes * (layer[:, :-1].T @ covectors)
        return self.layers[0][:, :-1].T @ covectors

    def _slopes(self, values: np.ndarray) -> list[np.ndarray]:
        slopes = []
        for layer in self.layers[:-1]:
            values = _affine(layer, values)
            root = _root(values)
            values += root
            slopes.append(values / root)
        return slopes


def _affine(layer: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = layer[:, :-1] @ values
    result += layer[:, -1:]
    return result


def _root(values: np.ndarray) -> np.ndarray:
    """``x + sqrt(x^2 + 1)`` is a smooth ramp with no transcendental function."""
    root = values * values
    root += 1
    return np.sqrt(root, out=root)


def train(features: np.ndarray, targets: np.ndarray, width: int, seed: int) -> Network:
    """Fit shuffled rows ``(K, F)`` to ``(K, c)`` in least squares, with layers of this width."""
    mean, spread = features[:_STATISTICS_ROWS].mean(axis=0), features[:_STATISTICS_ROWS].std(axis=0)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9)
    X = np.empty(features.shape, np.float32)
    for block in row_blocks(features, 1 << 16):
        X[block] = _coarse((features[block] - mean) * scale)
    whitening = _whitening(X[:_STATISTICS_ROWS].astype(float))
    X = X @ whitening.astype(np.float32)
    scales = np.sqrt(np.mean(targets**2, axis=0))
    Y = _coarse(targets / np.where(scales > 0, scales, 1)).astype(np.float32)

    rng = np.random.default_rng(seed)
    shapes: list[tuple[int, int]] = [
        (width, X.shape[1] + 1),
        (width, width + 1),
        (Y.shape[1], width + 1),
    ]
    layers = [
        (gain * rng.standard_normal(shape) / np.sqrt(shape[1])).astype(np.float32)
        for shape, gain in zip(shapes, (0.5, 0.5, 0), strict=True)
    ]
    optimisers = [_Preconditioned(layer) for layer in layers]
    batches = blocks(len(X), 1, _BATCH)
    n_steps = min(_MOST_STEPS, max(100, _MOST_EPOCHS * len(batches)))
    for step in range(n_steps):
        batch = batches[step % len(batches)]
        rate = min((step + 1) / 30, 1.5 * (1 - step / n_steps), 1)
        for optimiser, gradient in zip(
            optimisers, _gradients(layers, X[batch].T, Y[batch].T), strict=True
        ):
            optimiser.step(gradient, rate)

    first, middle, last = (layer.astype(float) for layer in layers)
    first[:, :-1] = first[:, :-1] @ whitening * scale
    first[:, -1] -= first[:, :-1] @ mean
    return Network([first, middle, scales[:, None] * last])


def _coarse(standard: np.ndarray) -> np.ndarray:
    """Descent magnifies rounding. Hiding it makes the fit ignore the data's units and partition."""
    return np.rint(standard * 128) / 128


def _whitening(standard: np.ndarray) -> np.ndarray:
    """Neighbourhood features are nearly collinear, and much of the signal is in what differs."""
    values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
    return (vectors / np.sqrt(np.maximum(values, 0) + _RIDGE)) @ vectors.T


def _gradients(layers: list[np.ndarray], X: np.ndarray, Y: np.ndarray) -> list[np.ndarray]:
    inputs, roots = [X], []
    for layer in layers[:-1]:
        values = _affine(layer, inputs[-1])
        roots.append(_root(values))
        values += roots[-1]
        inputs.append(values)
    error = (_affine(layers[-1], inputs[-1]) - Y) / np.float32(X.shape[1])
    gradients = []
    for layer in layers[::-1]:
        values = inputs.pop()
        gradients.append(np.hstack([error @ values.T, error.sum(axis=1, keepdims=True)]))
        if roots:
            error = np.dot(layer[:, :-1].T, error)
            error *= values
            error /= roots.pop()
    return gradients[::-1]


class _Preconditioned:
    """Momentum, whitened on both sides by the gradients' own covariances, as in Shampoo."""

    def __init__(self, layer: np.ndarray) -> None:
        self._layer, self._count = layer, 0
        self._momentum = np.zeros_like(layer)
        self._covariances = [np.zeros((size, size), np.float32) for size in layer.shape]
        self._roots = self._covariances

    def step(self, gradient: np.ndarray, rate: float) -> None:
        self._momentum += 0.1 * (gradient - self._momentum)
        for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += 0.02 * (side @ side.T - covariance)
        if self._count % 25 == 0 or self._count < 5:
            self._roots = [_inverse_root(covariance) for covariance in self._covariances]
        self._count += 1
        direction = self._roots[0] @ self._momentum @ self._roots[1]
        self._layer *= 1 - rate * _DECAY
        self._layer -= rate * _STEP / (np.sqrt(np.mean(direction**2)) + 1e-20) * direction


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance.astype(float))
    damped = np.maximum(values, 0) / max(values[-1], 1e-30) + 1e-5
    return ((vectors / np.sqrt(damped)) @ vectors.T).astype(np.float32)
