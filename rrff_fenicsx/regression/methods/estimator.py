"""scikit-learn's estimator conventions, without depending on scikit-learn."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rrff_fenicsx.errors import InputError, NotFittedError, counted
from rrff_fenicsx.parallel.threads import blas_threads
from rrff_fenicsx.regression.arrays.checks import as_numbers, as_real, as_samples


class Estimator(ABC):
    """A multi-output regressor. Subclasses see checked, real, two-dimensional arrays."""

    @abstractmethod
    def _fit(self, X: np.ndarray, Y: np.ndarray) -> None: ...

    @abstractmethod
    def _predict(self, X: np.ndarray) -> np.ndarray: ...

    def fit(self, X: ArrayLike, Y: ArrayLike) -> Self:
        """Fit to inputs ``(M, n)`` and outputs ``(M, m)`` or ``(M,)``, real or complex."""
        return self._fit_checked(X, Y, self._fit)

    def _fit_checked(
        self, X: ArrayLike, Y: ArrayLike, fit: Callable[[np.ndarray, np.ndarray], None]
    ) -> Self:
        X, Y = as_samples(X, "X"), as_numbers(Y, "Y")
        rows = as_samples(Y[:, None] if Y.ndim == 1 else Y, "Y")
        if len(X) != len(rows):
            raise InputError(f"X has {counted(len(X), 'sample')}, but Y has {len(rows)}.")
        with blas_threads():
            fit(as_real(X), as_real(rows))
        self._complex_input, self._complex_output = np.iscomplexobj(X), np.iscomplexobj(Y)
        self._output_shape = Y.shape[1:]
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict one output a row of ``X``."""
        if not hasattr(self, "n_features_in_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit first.")
        X = as_samples(X, "X")
        if X.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {counted(X.shape[1], 'column')}, but the model was fitted on "
                f"{self.n_features_in_}."
            )
        if np.iscomplexobj(X) and not self._complex_input:
            raise InputError("X is complex, but the model was fitted on real inputs.")
        with blas_threads():
            Y = self._predict(as_real(X.astype(complex) if self._complex_input else X))
        Y = np.ascontiguousarray(Y, dtype=float)
        return (Y.view(complex) if self._complex_output else Y).reshape(-1, *self._output_shape)

    def score(self, X: ArrayLike, Y: ArrayLike) -> float:
        """The coefficient of determination, pooled over the outputs."""
        Y, predicted = as_numbers(Y, "Y"), self.predict(X)
        if Y.shape != predicted.shape:
            raise InputError(f"Y has shape {Y.shape}, but the predictions have {predicted.shape}.")
        error, spread = np.linalg.norm(predicted - Y), np.linalg.norm(Y - Y.mean(axis=0))
        return float(1 - (error / spread) ** 2) if spread else float(error == 0)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments, for the next ``fit``."""
        if unknown := params.keys() - self.get_params().keys():
            raise InputError(f"{type(self).__name__} has no parameter {min(unknown)!r}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items())
        return f"{type(self).__name__}({arguments})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
        )
