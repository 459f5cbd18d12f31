"""Held-out residuals in output modes that the held-out samples did not shape.

POD coordinates are orthogonal over the samples, so the other samples' coordinates betray a left-out
one's. A model that treats each mode differently picks that up: on a moving front, its leave-one-out
error is half the true one. So each fold is judged in the modes of the other folds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.regression.tuning.folds import split
from rrff_fenicsx.regression.tuning.leave_one_out import Spectrum


class FreshModes:
    """For each of some small folds, the POD of the other rows of Y, as a rotation of its columns.

    Args:
        Y: Centred POD coordinates.
        folds: Each is divided further, since fewer rows give poorer modes.
        groups: Rows with the same number are held out together.

    Attributes:
        parents: The folds that were given.
        folds: The small folds.
        targets: Each row of Y in its fold's modes.
    """

    def __init__(self, Y: np.ndarray, folds: list[np.ndarray], groups: np.ndarray | None) -> None:
        self.groups, self.parents = groups, folds
        pieces = [split(fold, groups, 3 if len(Y) <= 200 else 2) for fold in folds]
        self.folds = [fold for piece in pieces for fold in piece]
        self._parent_of = [i for i, piece in enumerate(pieces) for _ in piece]
        self._rotations = [_principal_axes(np.delete(Y, fold, axis=0)) for fold in self.folds]
        self.targets = np.empty_like(Y)
        for fold, rotation in zip(self.folds, self._rotations, strict=True):
            self.targets[fold] = Y[fold] @ rotation

    def residuals(
        self,
        spectra: Spectrum | list[Spectrum] | None,
        penalties: np.ndarray,
        modes: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """Of ``targets``, from one spectrum of all rows, or one of each fold that was given."""
        assert spectra is not None
        residuals = np.empty_like(self.targets[:, modes])
        for fold, rotation, i in zip(self.folds, self._rotations, self._parent_of, strict=True):
            if isinstance(spectra, Spectrum):
                whole, rows = spectra, fold
            else:
                whole, rows = spectra[i], np.searchsorted(self.parents[i], fold)
            part = replace(
                whole,
                basis=whole.basis[rows],
                moments=whole.moments @ rotation[:, modes],
                groups=None if self.groups is None else self.groups[fold],
            )
            residuals[fold] = part.residuals(penalties[modes])
        return residuals

    def in_common_modes(self, leading: np.ndarray) -> np.ndarray:
        """From the leading coordinates of each row in its fold's modes to all those of Y."""
        Y = np.empty_like(self.targets)
        for fold, rotation in zip(self.folds, self._rotations, strict=True):
            Y[fold] = leading[fold] @ rotation[:, : leading.shape[1]].T
        return Y


def _principal_axes(Y: np.ndarray) -> np.ndarray:
    centred = Y - Y.mean(axis=0)
    gram = centred.T @ centred
    # Axes that these rows do not span would be left to rounding. This orders them as Y's columns.
    gram[np.diag_indices(len(gram))] *= 1 + 1e-6
    return np.ascontiguousarray(np.linalg.eigh(gram)[1][:, ::-1])
