"""Answers the user's questions of a fitted model whose samples share one mesh."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rrff_fenicsx.dataset_side import collect, pairs, row_batches
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.model.adjoint import Adjoint
from rrff_fenicsx.fem.model.data_warnings import UnusualInputs
from rrff_fenicsx.fem.model.fitted import FittedModel, Predicted
from rrff_fenicsx.fem.model.observing import observer
from rrff_fenicsx.fem.model.sides import SideSpec
from rrff_fenicsx.fem.model.targets import Recovery, check_targets
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.fem.time.steps import checked_moments
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.regression.arrays.measures import error_ratios
from rrff_fenicsx.regression.sensors.observer import Observer

_BATCH_VALUES, _BATCH_SAMPLES = 1 << 21, 128


class FixedMeshPredictor:
    """The methods are those of ``Surrogate``. All calls are collective.

    Args:
        model: Any other with the same layouts may take its place.
        sides: How its samples are given.
        bounds: For each part of the output.
    """

    def __init__(
        self, model: FittedModel, sides: SideSpec, bounds: Sequence[tuple[float, float] | None]
    ) -> None:
        self.model, self._sides, self._comm = model, sides, sides.comm
        self.samplers = sides.samplers((model.inputs.layout, model.outputs))
        self._recover = Recovery(model.outputs, bounds)
        self._adjoint = Adjoint(as_parts(model.inputs.layout), model.outputs)
        parts = list(zip(model.outputs.parts, bounds, strict=True))
        self._times = next((part.times for part, _ in parts if part.reduced), None)
        self._clips_steps = any(part.reduced and own is not None for part, own in parts)

    def predict(self, inputs: Any, out: Any, space: Any, t: Any) -> Any:
        t, (single, inputs) = self._moments(t), self.samplers[0].peeked(inputs)
        if single:
            inputs, out = [inputs], None if out is None else [out]
        results = list(self.predictions(inputs, space, out, t, numbered=not single))
        return results[0] if single else results

    def predictions(
        self, inputs: Any, space: Any, out: Any = None, t: Any = None, *, numbered: bool = True
    ) -> Iterator[Any]:
        """``numbered`` says whether messages give a sample's number."""
        if out is not None or space is not None:
            with shared_errors(self._comm):
                check_targets(self.model.outputs, inputs, out, space, t)
        batches = self._batches(inputs, numbered)
        for i, rows in enumerate(rows for batch in batches for rows in self.model.rows_of(batch)):
            yield self._recover(rows, out[i] if out else None, space, t)

    def uncertainty(
        self, input: Any, confidence: float, norm: str, space: Any, t: Any
    ) -> tuple[Any, Any, Any]:
        _refuse_shape(space)
        (batch,) = self._batches([input], numbered=False)
        return self._estimate(batch, confidence, norm, self._moments(t))

    def errors(self, inputs: Any, outputs: Any, norm: str) -> Any:
        model = self.model
        if self._times is not None:
            return self._errors_of_runs(pairs(self.samplers, inputs, outputs), norm)
        U, V = collect(self.samplers, inputs, outputs)
        errors, done = np.empty((len(model.heads), len(V))), 0
        for batch in self._batches(U):
            rows = slice(done, done := done + len(batch[0].values))
            errors[:, rows] = model.errors(batch, V.block(rows), norm)
        return model.outputs.structure.join(errors)

    def propose(self, candidates: Any, count: int, space: Any) -> list[int]:
        batches = [self.model.encode(U) for U in self._candidate_rows(candidates, space)]
        if count > (total := sum(len(batch[0]) for batch in batches)):
            raise InputError(f"Cannot propose {count} of {total} candidates.")
        return self.model.least_known([np.vstack(Z) for Z in zip(*batches, strict=True)], count)

    def jvp(self, input: Any, direction: Any) -> Any:
        self._require_derivatives("jvp")
        u, du = (self.samplers[0].read(value) for value in (input, direction))
        return self._recover(self.model.jvp(u, du), change=True)

    def vjp(self, input: Any, weight: Any, inner: str) -> Any:
        self._require_derivatives("vjp")
        if inner not in ("L2", "dofs"):
            raise InputError(f"inner must be 'L2' or 'dofs', not {inner!r}.")
        u, weights = self.samplers[0].read(input), self.samplers[1].read_some(weight, "weight")
        return self._adjoint(self.model, u, weights, in_l2=inner == "L2")

    def observe(self, sensors: Any, t: Any) -> Observer:
        self._require_derivatives("observe")
        return observer(self.model, sensors, self._moments(t))

    def _require_derivatives(self, method: str) -> None:
        if self._clips_steps:
            raise InputError(f"{method} of a model with bounds does not work with times.")

    def _candidate_rows(self, candidates: Any, space: Any) -> Iterator[np.ndarray]:
        _refuse_shape(space)
        return row_batches(self.samplers[0], candidates, _BATCH_SAMPLES)

    def _moments(self, t: Any) -> np.ndarray | None:
        return None if t is None else checked_moments(t, self._times)

    def _batches(self, inputs: Any, numbered: bool = True) -> Iterator[list[Predicted]]:
        """Each part's predictions, a batch at a time."""
        longest, unusual = max(self.model.inputs.size, self.model.outputs.size), UnusualInputs()
        size = min(max(_BATCH_VALUES * self._comm.size // longest, 1), _BATCH_SAMPLES)
        for U in row_batches(self.samplers[0], inputs, size, numbered):
            yield unusual.noted(self.model.predict(U))
        unusual.warn(numbered)

    def _estimate(
        self, batch: list[Predicted], confidence: float, norm: str, t: np.ndarray | None
    ) -> tuple[Any, Any, Any]:
        """The prediction, its deviation and its bound, for a batch of one."""
        if norm == "H1" and self._times is not None:
            raise InputError("A bound in H1 does not work with times.")
        heads = zip(self.model.heads, batch, strict=True)
        stds, bounds = zip(*(h.uncertainty(own, confidence, norm) for h, own in heads), strict=True)
        (rows,), join = self.model.rows_of(batch), self.model.outputs.structure.join
        return self._recover(rows, t=t), self._recover.deviations(stds, t), join(bounds)

    def _errors_of_runs(self, samples: Iterable[tuple], norm: str) -> Any:
        """One run at a time, and with all that the modes miss."""
        model, unusual, errors = self.model, UnusualInputs(), []
        truths = self._sides.whole_sampler(model.outputs, [p.step for p in model.outputs.parts])
        whole = as_parts(truths.layout)
        for index, (u, v) in enumerate(samples):
            batch = unusual.noted(model.predict(self.samplers[0].read(u, index)[None]))
            (rows,), true = model.rows_of(batch), truths.read(v, index)
            for i, (head, part) in enumerate(zip(model.heads, whole.parts, strict=True)):
                own = true[whole.slices[i]]
                errors.append(
                    relative_error(part, self._recover.steps(i, rows[i]), part.steps(own), norm)
                    if head.side.layout.reduced
                    else head.errors(batch[i], own[None], norm)[0]
                )
        unusual.warn(numbered=True)
        return self._by_part(errors)

    def _by_part(self, errors: list[float]) -> Any:
        """From those of each sample's parts in turn."""
        return self.model.outputs.structure.join(np.reshape(errors, (-1, len(self.model.heads))).T)


def relative_error(layout: Any, predicted: np.ndarray, true: np.ndarray, norm: str) -> float:
    """Between the steps of two samples of one part. Collective."""
    inner = getattr(layout.step, "h1", layout.step.inner) if norm == "H1" else layout.step.inner
    miss, size = (np.array([layout.norm(steps, inner)]) for steps in (predicted - true, true))
    return float(error_ratios(miss, size)[0])


def _refuse_shape(space: Any) -> None:
    if space is not None:
        raise InputError("Here space gives a shape, so it needs a model with varying_mesh.")
