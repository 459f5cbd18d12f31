"""Regularized random Fourier features, as published by Yu and Schaeffer."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.blas import product
from rrff_fenicsx.regression.arrays.checks import require_number, row_blocks
from rrff_fenicsx.regression.methods.estimator import Estimator
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.features import FourierTerms, draw_terms
from rrff_fenicsx.regression.methods.ridge import BLOCK_ENTRIES, kept_bytes, solve_ridge

if TYPE_CHECKING:
    from mpi4py import MPI

_PENALTY_FLOOR = 1e-10
_SINGLE = 2.0**-24


class RRFF(Estimator):
    """Minimise ``|A C - Y|^2 + sum_k d_k |C_k|^2`` over the weights C of random features A.

    The data is neither centred nor scaled. ``AutoRRFF`` needs no parameters, and is usually more
    accurate.

    Args:
        n_features: The number N of frequencies ``w_k``.
        sigma: The scale of the frequencies: an inverse length in input space.
        alpha: The penalty's strength. 0 gives the minimum-norm fit, RFF.
        nu: Degrees of freedom of Student's t law. ``inf`` is Gaussian, and 1 is Cauchy.
        p: The power of ``|w_k|`` in the penalty.
        seed: Seeds the frequencies.
        form: ``"table"``, which gave the paper's tables, has features
            ``sqrt(2/N) cos(w_k.x + b_k)`` and ``d_k = alpha (|w_k| / max|w|)^p``. ``"text"``, the
            paper's formula, has ``exp(i w_k.x)`` and ``d_k = alpha |w_k|^p``, and predicts the
            real part.
        precision: Of the features. ``"auto"`` is single where a bound on rounding allows.

    Attributes:
        frequencies_: ``(N, n)``.
        phases_: ``(N,)``; zero in the text's form.
        penalties_: The ``d_k``.
        dtype_: The precision that was used.
    """

    def __init__(
        self,
        n_features: int = 10_000,
        sigma: float = 0.2,
        alpha: float = 0.1,
        nu: float = math.inf,
        p: float = 2,
        seed: int | None = 0,
        *,
        form: Literal["table", "text"] = "table",
        precision: Literal["auto", "single", "double"] = "auto",
    ) -> None:
        self.n_features = n_features
        self.sigma = sigma
        self.alpha = alpha
        self.nu = nu
        self.p = p
        self.seed = seed
        self.form = form
        self.precision = precision

    @property
    def frequencies_(self) -> np.ndarray:
        return self._terms.anchors

    @property
    def phases_(self) -> np.ndarray:
        return self._terms.phases

    def _fit(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.expansion(X, Y)

    def expansion(self, X: np.ndarray, Y: np.ndarray, comm: MPI.Comm | None = None) -> Expansion:
        """Fit real, checked arrays that all ranks hold, and give the fitted map. Collective."""
        with shared_errors(comm):
            self._check_parameters()
            self._check_memory(X, Y, 4)
        seed = on_root(comm, lambda: np.random.SeedSequence(self.seed).entropy)
        terms = draw_terms(self.n_features, X.shape[1], self.sigma, self.nu, seed)  # type: ignore[arg-type]
        table = self.form == "table"
        if not table:
            terms.phases[:] = 0
        norms = terms.norms()
        penalties = self._penalties(norms)
        # With these column weights the penalty becomes the identity.
        weights = np.sqrt((2 / self.n_features if table else 1) / penalties)

        # Centring keeps the angles small; the mean moves into the phases, so A is unchanged.
        centre = X.mean(axis=0, dtype=float)
        shifted = replace(terms, phases=_angles_at(terms, centre) % (2 * np.pi))
        product_type, real = self._precisions(X, centre, norms, weights)
        dtype = real if table else np.result_type(real, np.complex64).type
        with shared_errors(comm):
            self._check_memory(X, Y, np.dtype(dtype).itemsize)
        centred = np.subtract(X, centre, out=np.empty(X.shape, product_type), casting="same_kind")

        def design(rows: slice, columns: slice) -> np.ndarray:
            angles = shifted[columns].angles(centred[rows], real, product)
            A = np.cos(angles, out=angles) if table else np.exp(1j * angles)
            A *= weights[columns].astype(real)
            return A

        coefficients = solve_ridge(design, self.n_features, Y, dtype, comm)
        coefficients *= weights[:, None].astype(real)
        if not table:
            shifted, coefficients = _real_part(shifted, coefficients)
        self._expansion = Expansion(centre, 1.0, shifted, coefficients)
        self._terms, self.penalties_, self.dtype_ = terms, penalties, real
        return self._expansion

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return self._expansion.predict(X, self.dtype_)

    def _penalties(self, norms: np.ndarray) -> np.ndarray:
        if self.form == "table":
            return np.maximum(self.alpha * (norms / norms.max()) ** self.p, _PENALTY_FLOOR)
        if self.alpha == 0:
            return np.full(len(norms), _PENALTY_FLOOR)
        with np.errstate(over="ignore"):
            return np.maximum(self.alpha * norms**self.p, 1e-200)

    def _precisions(
        self, X: np.ndarray, centre: np.ndarray, norms: np.ndarray, weights: np.ndarray
    ) -> tuple[type, type]:
        """For the products ``w . x``, and for the features."""
        if self.precision != "auto":
            return (np.float32,) * 2 if self.precision == "single" else (np.float64,) * 2
        parts = row_blocks(X, entries=1 << 16)
        radius = max(np.linalg.norm(X[rows] - centre, axis=1).max() for rows in parts)
        in_range = 1e-15 < radius < 1e15 and norms.max() < 1e15 and weights.max() > 1e-10
        # Rounding in an angle, and in the Gram matrix against the unit penalty added to it.
        angle_error = _SINGLE * norms.max() * radius
        gram_error = _SINGLE * math.sqrt(len(X)) * (weights**2).sum()
        if not in_range or angle_error > 1e-3:
            return np.float64, np.float64
        if gram_error < 1e-3:
            return np.float32, np.float32
        # Single products only round the inputs. That is worth it where they are most of the work.
        return (np.float32 if X.shape[1] > 2000 else np.float64), np.float64

    def _check_parameters(self) -> None:
        require_number("n_features", self.n_features, whole=True)
        require_number("sigma", self.sigma)
        require_number("alpha", self.alpha, zero=True)
        require_number("nu", self.nu, infinite=True)
        require_number("p", self.p, zero=True)
        if self.form not in ("table", "text"):
            raise InputError(f"form must be 'table' or 'text', not {self.form!r}.")
        if self.precision not in ("auto", "single", "double"):
            raise InputError(
                f"precision must be 'auto', 'single' or 'double', not {self.precision!r}."
            )

    def _check_memory(self, X: np.ndarray, Y: np.ndarray, itemsize: int) -> None:
        (M, n), m, N = X.shape, Y.shape[1], int(self.n_features)
        side = min(M, N)
        held = 4 * N * n + itemsize * (M * n + N * m + 2 * min(M * N, BLOCK_ENTRIES))
        held += min(itemsize * M * N, kept_bytes(M)) if M < N else 0
        require_memory(
            held + (8 + itemsize) * side * (side + m),
            f"RRFF with {N} features on {M} samples",
            "Lower n_features.",
        )


def _angles_at(terms: FourierTerms, point: np.ndarray) -> np.ndarray:
    return terms.scales * np.einsum("kn,n->k", terms.directions, point) + terms.phases


def _real_part(terms: FourierTerms, coefficients: np.ndarray) -> tuple[FourierTerms, np.ndarray]:
    """``Re(c exp(i t)) = Re(c) cos(t) + Im(c) cos(t + pi/2)``."""
    doubled = FourierTerms(
        np.vstack([terms.directions] * 2),
        np.tile(terms.scales, 2),
        np.concatenate([terms.phases, terms.phases + np.pi / 2]),
    )
    return doubled, np.vstack([coefficients.real, coefficients.imag])
