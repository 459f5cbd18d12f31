"""Warnings about training data, and about the inputs of predictions."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.errors import ExtrapolationWarning, warn_user
from rrff_fenicsx.fem.model.fitted import FittedModel, Predicted


def warn_of_poor_data(model: FittedModel) -> None:
    cores = [head.pipeline.core for head in model.heads]
    for core, title in zip(cores, model.outputs.structure.titles("outputs"), strict=True):
        if not (core.inputs.any() and core.outputs.any()):
            warn_user(
                f"All {title if core.inputs.any() else 'inputs'} are the same, so the model "
                "predicts a constant. If one Function was reused for them, store copies."
            )
    if runs := max(core.choices.get("apparent_runs", 0) for core in cores):
        warn_user(
            f"The samples look like steps of {runs} runs, so the held-out error and the bounds are "
            "too small for a new run. Give each sample's run as groups: Surrogate.fit(..., "
            "groups=), or rrff fit --groups."
        )


class UnusualInputs:
    """Gathers the unusual inputs of many batches, so that one call warns once."""

    def __init__(self, subject: str = "The input") -> None:
        self._subject = subject
        self._novel: list[int] = []
        self._near_failures: list[int] = []
        self._count = 0

    def noted(self, batch: list[Predicted]) -> list[Predicted]:
        """The batch itself."""
        for part in batch:
            self._novel += (self._count + np.flatnonzero(part.novel)).tolist()
            self._near_failures += (self._count + np.flatnonzero(part.near_failures)).tolist()
        self._count += len(batch[0].novel)
        return batch

    def warn(self, numbered: bool) -> None:
        for samples, where in (
            (self._novel, "far from the training data"),
            (
                self._near_failures,
                "nearer to samples whose solves failed than to any that converged",
            ),
        ):
            if samples:
                which = f"{len(set(samples))} of {self._count} inputs, first sample {min(samples)},"
                warn_user(
                    f"{which + ' are' if numbered else self._subject + ' is'} {where}. Neither the "
                    "prediction nor its error bound can be trusted there.",
                    ExtrapolationWarning,
                )
