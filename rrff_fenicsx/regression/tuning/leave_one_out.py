"""Leave-one-out residuals for every penalty, from one eigendecomposition."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.ndimage import convolve1d

from rrff_fenicsx.regression.tuning.folds import rows_by_size

# Of the penalty, for kernels of unit height.
_DECADES = np.arange(-12.0, 5.0)
ROUNDING = 2e-14


@dataclass
class Spectrum:
    """A ridge problem in its eigenbasis, seen from the rows that are scored.

    For a kernel ``K = Q diag(values) Q'``, ``basis`` holds rows of Q and ``moments`` is ``Q' Y``.
    For features ``A' A = Q diag(values) Q'``, ``basis`` holds rows of ``A Q``, ``moments`` is
    ``Q' A' Y``, and ``targets`` holds the same rows of Y. Scored rows with the same number in
    ``groups`` are left out together.
    """

    values: np.ndarray
    basis: np.ndarray
    moments: np.ndarray
    targets: np.ndarray | None = None
    least_penalty: float = 0.0
    groups: np.ndarray | None = None

    def coefficients(self, penalties: np.ndarray | float) -> np.ndarray:
        """In the eigenbasis, for one penalty or one per output."""
        return self.moments * self._inverse(penalties)

    def residuals(self, penalties: np.ndarray | float) -> np.ndarray:
        """What each scored row would miss by, had it been left out."""
        if self.groups is not None:
            return self._group_residuals(penalties)
        inverse = self._inverse(penalties)
        fitted, leverage = self.basis @ (self.moments * inverse), self._squares @ inverse
        if self.targets is None:
            return fitted / leverage
        # Where a row is all but interpolated, this quotient is rounding over rounding.
        reliable = leverage < 1 - 1e-5
        return np.where(
            reliable, (self.targets - fitted) / np.maximum(1 - leverage, 1e-5), self.targets
        )

    def _group_residuals(self, penalties: np.ndarray | float) -> np.ndarray:
        """The same quotient, with a group's block of the hat matrix in place of a leverage."""
        misses = self.basis @ self.coefficients(penalties)
        if self.targets is not None:
            misses = self.targets - misses
        for penalty in np.unique(penalties):
            columns = np.flatnonzero(np.broadcast_to(penalties, misses.shape[1]) == penalty)
            for rows in self._tables:
                basis, identity = self.basis[rows], np.eye(rows.shape[1])
                block = (basis * self._inverse(penalty).T) @ basis.transpose(0, 2, 1)
                at = rows[..., None], columns
                if self.targets is None:
                    misses[at] = np.linalg.solve(block * (1 + 1e-14 * identity), misses[at])
                else:
                    inverse = np.linalg.inv((1 + 1e-11) * identity - block)
                    reliable = np.abs(inverse).max(axis=(1, 2), keepdims=True) < 1e5
                    misses[at] = np.where(reliable, inverse @ misses[at], self.targets[at])
        return misses

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        assert self.groups is not None
        return rows_by_size(self.groups)

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.basis**2

    def _inverse(self, penalties: np.ndarray | float) -> np.ndarray:
        floor = max(ROUNDING * self.values[-1], self.least_penalty)
        return 1 / (np.maximum(self.values, 0)[:, None] + np.maximum(penalties, floor))


def kernel_spectrum(
    gram: np.ndarray, Y: np.ndarray, scored: np.ndarray | slice, groups: np.ndarray | None = None
) -> tuple[Spectrum, np.ndarray]:
    """The spectrum of a lower-triangular ``gram``, and all of its eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    groups = None if groups is None else groups[scored]
    return Spectrum(values, vectors[scored], vectors.T @ Y, groups=groups), vectors


def choose_penalties(spectra: list[Spectrum]) -> tuple[np.ndarray, float]:
    """A penalty for each output mode, and the best single one, over the rows of all spectra."""
    count = spectra[0].moments.shape[1]
    # Late modes are much alike, so only some of them are tried.
    tried = np.unique(np.r_[: min(count, 32), np.linspace(0, count - 1, 32).astype(int)])
    spectra = [
        replace(
            s,
            moments=s.moments[:, tried],
            targets=None if s.targets is None else s.targets[:, tried],
        )
        for s in spectra
    ]

    @cache
    def squares(exponent: float) -> np.ndarray:
        return np.vstack([spectrum.residuals(10.0**exponent) for spectrum in spectra]) ** 2

    # All penalties below the floor of rounding act alike.
    floor = min(max(ROUNDING * s.values[-1], s.least_penalty) for s in spectra)
    found = {e: squares(e if 10.0**e > floor else _DECADES[0]) for e in _DECADES}
    best = min(found, key=lambda exponent: np.sqrt(found[exponent].sum(axis=1)).sum())
    found |= {best + step: squares(best + step) for step in (-1.5, -0.5, 0.5, 1.5)}
    # These weights turn the mean square into the mean norm, so that a few outliers do not decide.
    sizes = found[best].sum(axis=1)
    weights = 1 / np.sqrt(np.maximum(sizes, max(np.median(sizes), 1e-300)))
    grid = np.array(sorted(found))
    table = np.array([weights @ found[exponent] for exponent in grid])
    exponents = np.interp(np.arange(count), tried, _best_for_each(table, grid))
    if spectra[0].groups is not None:  # Each distinct penalty then costs a solve.
        exponents = np.round(2 * exponents) / 2
    return 10.0**exponents, float(10.0 ** grid[np.argmin(table.sum(axis=1))])


def _best_for_each(losses: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Neighbouring modes pool their curves, which keeps each from fitting its estimate's noise."""
    relative = np.log(np.maximum(losses, 1e-300))
    relative -= relative.min(axis=0)
    neighbours = convolve1d(np.minimum(relative, 0.3), np.ones(9), axis=1, mode="reflect")
    pooled = np.round(relative + 0.5 * neighbours, 7)
    # The largest of equally good penalties is the best conditioned.
    return grid[::-1][np.argmin(pooled[::-1], axis=0)]


def mean_norm(residuals: np.ndarray) -> float:
    return float(np.linalg.norm(residuals, axis=1).mean())
