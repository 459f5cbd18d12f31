"""Tells inputs that are unlike the training data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rrff_fenicsx.regression.methods.kernels import squared_distances

_REFERENCE_POINTS = 512
_FIELD_MODES = 32


@dataclass
class Novelty:
    """Three measures of an input, each with the limit that the training data sets.

    They are how far its leading coordinates reach, how much of it lies beyond them, and its
    distance to the nearest training input.

    Attributes:
        centre: Of the leading coordinates.
        scales: Their deviations for a field, and their half-ranges for parameters.
        reach_norm: 2 for a field, and infinity for parameters.
        references: The leading coordinates of some training inputs.
        limits: One a measure.
    """

    centre: np.ndarray
    scales: np.ndarray
    reach_norm: float
    references: np.ndarray
    limits: np.ndarray

    def __call__(self, Z: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Above 1 for a novel input. ``energies`` are the squared norms of the centred inputs."""
        return (self._measures(Z, energies, 0) / self.limits).max(axis=1)

    @property
    def outside_limit(self) -> float:
        """On the norm of what lies beyond the leading coordinates."""
        return float(self.limits[1])

    def including(self, Z: np.ndarray, energies: np.ndarray) -> Novelty:
        """With these inputs counted as known."""
        novel = Z[self(Z, energies) > 0.8, : len(self.centre)]
        wider = replace(self, references=np.vstack([self.references, novel]))
        reached = 1.15 * wider._measures(Z, energies, 0).max(axis=0)
        return replace(wider, limits=np.maximum(self.limits, reached))

    def _measures(self, Z: np.ndarray, energies: np.ndarray, own_rows: int) -> np.ndarray:
        Z, measures = Z[:, : len(self.centre)], np.zeros((len(Z), 3))
        measures[:, 1] = np.sqrt(np.maximum(energies - np.einsum("ij,ij->i", Z, Z), 0))
        if Z.size:
            measures[:, 0] = np.linalg.norm((Z - self.centre) / self.scales, self.reach_norm, 1)
            squares = squared_distances(Z, self.references)
            squares[np.diag_indices(own_rows)] = np.inf
            measures[:, 2] = np.sqrt(squares.min(axis=1))
        return measures


def nearer_to_failures(Z: np.ndarray, failed: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """For each row of Z, whether the nearest of all known inputs is one whose solve failed."""
    if not (len(failed) and Z.size):
        return np.zeros(len(Z), bool)
    to_failed, to_converged = (squared_distances(Z, X).min(axis=1) for X in (failed, converged))
    return to_failed < to_converged


def fit_novelty(Z: np.ndarray, rows: np.ndarray, energies: np.ndarray, parameters: bool) -> Novelty:
    """From all training coordinates, and the energies of some shuffled ``rows``."""
    M = len(Z)
    if parameters:
        centre, scales = (Z.max(axis=0) + Z.min(axis=0)) / 2, np.ptp(Z, axis=0) / 2
    else:
        # Later modes are shaped by the samples themselves, and fit them better than fresh ones.
        Z = Z[:, : min(_FIELD_MODES, max(1, M // 10))]
        centre, scales = np.zeros(Z.shape[1]), Z.std(axis=0)
    references = Z[rows[:_REFERENCE_POINTS]]
    novelty = Novelty(centre, scales, np.inf if parameters else 2.0, references, np.ones(3))
    measures = novelty._measures(Z[rows], energies, len(references))
    limits = np.quantile(measures, 0.995, axis=0) * (np.array([1.15, 1.2, 1.4]) + 6 / len(rows))
    size = np.sqrt(energies.mean())
    novelty.limits = np.maximum(limits, np.maximum([1, 0.05 * size, 0.2 * size], 1e-300))
    return novelty
