"""The regressor that chooses everything from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.global_model.decoding import Decoder
from rrff_fenicsx.regression.global_model.encoding import PARAMETER_COLUMNS, Encoder
from rrff_fenicsx.regression.global_model.fit import Task, fit_global
from rrff_fenicsx.regression.global_model.options import Options
from rrff_fenicsx.regression.global_model.sides import NumberColumns, Plain, channel_columns
from rrff_fenicsx.regression.methods.estimator import Estimator
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.output_scale import Restorer
from rrff_fenicsx.regression.reduction.pod import InnerProduct, column_statistics
from rrff_fenicsx.regression.tuning.folds import group_numbers

_MOST_GAPS = 7


@dataclass
class _Head:
    """The model of some output columns."""

    columns: np.ndarray | slice
    warp: Warp
    encoder: Encoder
    model: Expansion
    decoder: Decoder
    restorer: Restorer

    def predict(self, X: np.ndarray, channels: list[slice]) -> np.ndarray:
        Y = self.model.predict((self.warp(X, channels) - self.encoder.mean) @ self.encoder.duals.T)
        return self.restorer(self.decoder(Y), Y)


class AutoRRFF(Estimator):
    """Reduce by POD, add a linear term, learn the frequency law, and tune by leave-one-out.

    On either side, up to 15 columns are taken as separate quantities, and more as a field. The
    result does not depend on the units of the data.

    Args:
        seed: Seeds the folds and the random features.
        max_rank: The most POD modes of the inputs, and of the outputs.
        metric_rounds: The most rounds of learning the frequency law; 0 turns it off.
        n_features: The number of random features. They replace the exact kernel above 2500
            samples, unless it proves better.
        log_inputs: Whether to try a logarithmic scale for inputs that are positive or skewed.
        log_outputs: Whether to try outputs as logarithms, and as norm times shape. Without that,
            a prediction is a linear combination of the training outputs.
        split_outputs: Whether separate quantities among the outputs each get their own fit.
        blend_kernels: Whether to average up to six kernels, where the inputs are a few numbers.
            That is more accurate, but a fit and a prediction take several times as long.

    Attributes:
        choices_: What was chosen, by name; for the first of the outputs, if they were split.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        max_rank: int = 400,
        metric_rounds: int = 4,
        n_features: int = 2048,
        log_inputs: bool = True,
        log_outputs: bool = True,
        split_outputs: bool = True,
        blend_kernels: bool = True,
    ) -> None:
        self.seed = seed
        self.max_rank = max_rank
        self.metric_rounds = metric_rounds
        self.n_features = n_features
        self.log_inputs = log_inputs
        self.log_outputs = log_outputs
        self.split_outputs = split_outputs
        self.blend_kernels = blend_kernels

    def options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in vars(Options())})

    def fit(self, X: ArrayLike, Y: ArrayLike, groups: Any = None) -> Self:
        """Fit to inputs ``(M, n)`` and outputs ``(M, m)`` or ``(M,)``, real or complex.

        Samples with the same label in ``groups``, such as the steps of one run, are held out
        together in the tuning.
        """
        return self._fit_checked(X, Y, lambda X, Y: self._fit(X, Y, groups))

    def _fit(self, X: np.ndarray, Y: np.ndarray, groups: Any = None) -> None:
        options, groups = self.options(), group_numbers(groups, len(X))
        options.check(len(X))
        kind = NumberColumns if X.shape[1] <= PARAMETER_COLUMNS else Plain
        inputs = kind(InnerProduct(X.shape[1]))
        quantities = _quantities(np.sqrt(column_statistics(Y)[1])) if self.split_outputs else []
        heads, choices = [], []
        for columns in quantities if len(quantities) > 1 else [slice(None)]:
            own = Y[:, columns]
            sides = inputs, Plain(InnerProduct(own.shape[1]))
            fit = fit_global(Task(X, own, sides, options, groups=groups), lambda fit: (fit, 1.0))
            model, encoder, decoder = fit.model, fit.inputs.encoder, fit.decoder
            encoder = replace(encoder, duals=encoder.duals[: len(model.centre)].copy())
            decoder = replace(decoder, modes=decoder.modes[: model.weights.shape[1]].copy())
            restorer = Restorer(fit.scale, decoder.labels)
            heads.append(_Head(columns, fit.warp, encoder, model, decoder, restorer))
            choices.append(fit.choices)
        self._heads, self._channels, self._width = heads, channel_columns(inputs), Y.shape[1]
        learned = (own for own in choices if own["method"] != "constant")
        self.choices_ = next(learned, choices[0]) | {"output_blocks": len(heads)}

    def _predict(self, X: np.ndarray) -> np.ndarray:
        Y = np.empty((len(X), self._width))
        for rows in blocks(len(X), max(X.shape[1], self._width), 1 << 23):
            for head in self._heads:
                Y[rows, head.columns] = head.predict(X[rows], self._channels)
        return Y


def _quantities(deviations: np.ndarray) -> list[Any]:
    """Sets of columns that are in the same units, to judge by their deviations."""
    if len(deviations) <= PARAMETER_COLUMNS:
        return list(np.arange(len(deviations))[:, None])
    varying = np.flatnonzero(deviations)
    decades = np.log10(deviations[varying])
    order = np.argsort(-decades, kind="stable")
    gaps = -np.diff(decades[order])
    widest = np.argsort(-gaps, kind="stable")[:_MOST_GAPS]
    found: list[np.ndarray] = []
    for members in np.split(order, np.sort(widest[gaps[widest] > 1]) + 1):
        members = np.sort(members)
        # A field's size changes gradually from column to column, even where it spans decades.
        if len(members) > 1 and np.median(np.abs(np.diff(decades[members]))) > 0.7:
            few = len(members) <= 2 * PARAMETER_COLUMNS
            bins = members if few else np.floor(decades[members].max() - decades[members])
            found += [varying[members[bins == label]] for label in np.unique(bins)]
        else:
            found.append(varying[members])
    found[0] = np.union1d(found[0], np.flatnonzero(deviations == 0))
    return found
