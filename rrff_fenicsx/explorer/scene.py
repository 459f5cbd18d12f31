"""Answers the page's questions. It keeps nothing of a page but caches, so tabs are independent."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import ExtrapolationWarning
from rrff_fenicsx.explorer.controls import Controls, number_names, part_names
from rrff_fenicsx.explorer.drawing import Drawing, Plane
from rrff_fenicsx.explorer.fields import ShownField
from rrff_fenicsx.explorer.training_inputs import output_times
from rrff_fenicsx.fem.compat import moved_copy, native, space_on
from rrff_fenicsx.fem.shapes.side import meshes_of
from rrff_fenicsx.fem.spaces.field import field_paths
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of
from rrff_fenicsx.io.results.writing import write_results

CONFIDENCE = 0.9


class Prediction(NamedTuple):
    """One item for each part of the output, and the model's warnings about the input."""

    values: list[Any]
    deviations: list[Any]
    bounds: list[float]
    warnings: list[str]


class Scene:
    """A model, its controls and its fields.

    Args:
        surrogate: Fitted, on one rank.
        dataset: Gives the input fields and shapes, in place of their modes.
        folder: Where ``save`` writes.
    """

    def __init__(self, surrogate: Any, dataset: Dataset | None, folder: Path) -> None:
        self._surrogate, self._folder = surrogate, folder
        self.controls = Controls(surrogate, dataset)
        self._outputs = Structure.of(surrogate.output_space)
        self._names = part_names(self._outputs, "output")
        self._spaces = None
        if surrogate.varying_mesh:
            self._spaces = _on_own_mesh((surrogate if dataset is None else dataset).output_space)
        self._predicted = functools.lru_cache(1)(self._predict)
        self._drawing = functools.lru_cache(4)(self._draw)

        start = tuple(control.start for control in self.controls.items)
        self._times = output_times(surrogate)
        first = self._predicted(start, None if self._times is None else self._times[0])
        self._fields = [
            ShownField(name + "".join(f"[{i}]" for i in path), part, path, u)
            for part, (name, u) in enumerate(zip(self._names, first.values, strict=True))
            if isinstance(u, fem.Function)
            for path in field_paths(u.function_space)
        ]
        self._rest = [field.space.mesh.geometry.x.astype(float) for field in self._fields]

    def description(self) -> dict[str, Any]:
        """What the page builds its controls from."""
        return {
            "controls": [control._asdict() for control in self.controls.items],
            "times": self._times,
            "fields": [
                {
                    "name": field.name,
                    "components": field.components,
                    "dim": field.space.mesh.topology.dim,
                    "space_dim": field.space.mesh.geometry.dim,
                    "warps": [
                        i
                        for i, other in enumerate(self._fields)
                        if other.can_warp and native(other.space.mesh) is native(field.space.mesh)
                    ],
                }
                for field in self._fields
            ],
        }

    def frame(
        self,
        values: Sequence[Any],
        time: float | None = None,
        view: Mapping[str, Any] | None = None,
        with_geometry: bool = False,
    ) -> dict[str, Any]:
        """The prediction for these values of the controls.

        Args:
            values: One for each control.
            time: For a model with times.
            view: The indices of the ``field``, its ``component`` and the field to ``warp`` by, the
                cutting ``plane``, and whether to show the ``deviation``.
            with_geometry: Whether the page needs this view's triangles.
        """
        prediction = self._predicted(self.controls.checked(values), time)
        frame = {"parts": self._summary(prediction), "warnings": prediction.warnings}
        if view is None:
            return frame
        field, plane = self._fields[view["field"]], view["plane"] and tuple(view["plane"])
        drawing = self._drawing(view["field"], plane)
        shown = prediction.deviations if view["deviation"] else prediction.values
        frame |= drawing.colours(field, shown[field.part], view["component"])
        if with_geometry:
            frame["geometry"] = drawing.geometry()
        if view["warp"] is not None:
            by = self._fields[view["warp"]]
            frame["warp"] = drawing.warp(by, prediction.values[by.part])
        if self._spaces is not None:
            frame["shape"] = drawing.shape()
        return frame

    def save(self, values: Sequence[Any]) -> dict[str, Any]:
        """Write the whole prediction, under the first name that is free."""
        values = self.controls.checked(values)
        self._predicted.cache_clear()  # Its Functions lie on the mesh that is moved next.
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            prediction = self._surrogate.predict(**self._arguments(values, "inputs"))
        stems = (f"prediction-{number}" for number in itertools.count(1))
        stem = next(stem for stem in stems if not any(self._folder.glob(f"{stem}.*")))
        headings = self._surrogate.metadata.get("columns", {}).get("outputs")
        written = write_results(self._folder / f"{stem}.xdmf", [prediction], headings=headings)
        return {"files": [str(path.absolute()) for path in written]}

    def _arguments(self, values: Sequence[Any], keyword: str) -> dict[str, Any]:
        """The input, and for a shape the spaces, whose mesh is moved there."""
        if self._spaces is not None:
            meshes_of(parts_of(self._spaces))[0].geometry.x[:] = self.controls.positions(values)
        return {keyword: self.controls.input(values), "space": self._spaces}

    def _predict(self, values: Sequence[Any], time: float | None) -> Prediction:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ExtrapolationWarning)
            found = self._surrogate.uncertainty(
                **self._arguments(values, "input"), confidence=CONFIDENCE, t=time
            )
        predicted, deviations, bounds = (self._outputs.split(x, "A prediction") for x in found)
        doubts = [str(w.message) for w in caught if issubclass(w.category, ExtrapolationWarning)]
        return Prediction(predicted, deviations, bounds, doubts)

    def _draw(self, field: int, plane: Plane | None) -> Drawing:
        return Drawing(self._fields[field], self._rest[field], plane)

    def _summary(self, prediction: Prediction) -> list[dict[str, Any]]:
        parts = []
        for part, (name, bound) in enumerate(zip(self._names, prediction.bounds, strict=True)):
            row, numbers = prediction.values[part], []
            if isinstance(row, np.ndarray):
                names = number_names(self._surrogate.metadata, "outputs", self._outputs, part, row)
                deviations = prediction.deviations[part].tolist()
                numbers = list(zip(names, row.tolist(), deviations, strict=True))
            known = bound if math.isfinite(bound) else None
            parts.append({"name": name, "bound": known, "numbers": numbers})
        return parts


def _on_own_mesh(side: Any) -> Any:
    """The side's spaces on a copy of their mesh, which may be moved. Numbers become ``None``."""
    (mesh,) = meshes_of(parts_of(side))
    copy = moved_copy(mesh, mesh.geometry.x)
    return Structure.of(side).join(
        space_on(part, copy) if isinstance(part, fem.FunctionSpace) else None
        for part in parts_of(side)
    )
