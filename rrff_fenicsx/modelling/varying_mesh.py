"""Answers the user's questions of a fitted model whose samples each have their own shape."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from rrff_fenicsx.dataset_side import pairs
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.model.data_warnings import UnusualInputs
from rrff_fenicsx.fem.model.targets import check_targets
from rrff_fenicsx.fem.shapes.reference import Mapped, Shape
from rrff_fenicsx.fem.shapes.side import ShapedSampler, meshes_of, unmapped
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.fem.time.layouts import each_step
from rrff_fenicsx.modelling.fixed_mesh import FixedMeshPredictor, relative_error
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.parallel.iteration import by_sample, in_step

_SUBJECT = "The shape or the input"


class _Request(NamedTuple):
    """An input's row on the reference mesh, its shape, and where each part's prediction goes."""

    row: np.ndarray
    shape: Shape
    outs: list[Any]
    spaces: list[Any]


class VaryingMeshPredictor(FixedMeshPredictor):
    """Predicts on the reference mesh, and carries the result to the sample's own.

    It takes one sample at a time, since a mesh that is moved in place has one shape at a time.
    """

    samplers: tuple[ShapedSampler, Any]

    def predict(self, inputs: Any, out: Any, space: Any, t: Any) -> Any:
        one_input, inputs = self.samplers[0].peeked(inputs)
        single = one_input and not (self._is_many(out) or self._is_many(space))
        results = list(self.predictions(inputs, space, out, self._moments(t), numbered=not single))
        return results[0] if single else results

    def predictions(
        self, inputs: Any, space: Any, out: Any = None, t: Any = None, *, numbered: bool = True
    ) -> Iterator[Any]:
        unusual = UnusualInputs(_SUBJECT)
        for request in self._requests(inputs, out, space, t, numbered):
            (rows,) = self.model.rows_of(unusual.noted(self.model.predict(request.row[None])))
            sample = self._recover(rows, t=t)
            yield self._placed(sample, request.shape, request.spaces, request.outs)
        unusual.warn(numbered)

    def uncertainty(
        self, input: Any, confidence: float, norm: str, space: Any, t: Any
    ) -> tuple[Any, Any, Any]:
        t, unusual = self._moments(t), UnusualInputs(_SUBJECT)
        row, shape, _, spaces = self._request(input, None, space, t, None)
        batch = unusual.noted(self.model.predict(row[None]))
        unusual.warn(numbered=False)
        prediction, std, bound = self._estimate(batch, confidence, norm, t)
        # Deviations belong to nodes, so they cannot be interpolated into another element.
        alike = [
            own
            if own is not None and own.ufl_element() == part.function_space.ufl_element()
            else None
            for own, part in zip(spaces, self._split(std), strict=True)
        ]
        return self._placed(prediction, shape, spaces), self._placed(std, shape, alike), bound

    def errors(self, inputs: Any, outputs: Any, norm: str) -> Any:
        """Each on the true output's own mesh."""
        model, sampler, unusual, errors = self.model, self.samplers[0], UnusualInputs(_SUBJECT), []
        for index, (u, v) in enumerate(pairs(self.samplers, inputs, outputs)):
            pair = sampler.located_pair(u, v, index)
            row = sampler.read(sampler.carried(pair.input, pair.shape, index), index)
            (rows,) = model.rows_of(unusual.noted(model.predict(row[None])))
            steps = [
                self._step_layout(part.step, pair.fields.get(i), pair.shape)
                for i, part in enumerate(model.outputs.parts)
            ]
            spaces = [step.space if isinstance(step, SpaceLayout) else None for step in steps]
            reader = self._sides.whole_sampler(model.outputs, steps)
            predicted = reader.read(self._placed(self._recover(rows), pair.shape, spaces), index)
            true, whole = reader.read(pair.output, index), as_parts(reader.layout)
            errors += [
                relative_error(part, part.steps(predicted[own]), part.steps(true[own]), norm)
                for part, own in zip(whole.parts, whole.slices, strict=True)
            ]
        unusual.warn(numbered=True)
        return self._by_part(errors)

    def _require_derivatives(self, method: str) -> None:
        raise InputError(f"{method} does not work with varying_mesh.")

    def _candidate_rows(self, candidates: Any, space: Any) -> Iterator[np.ndarray]:
        return (own.row[None] for own in self._requests(candidates, None, space, None, True))

    def _requests(
        self, inputs: Any, out: Any, space: Any, t: Any, numbered: bool
    ) -> Iterator[_Request]:
        """One input, or one space, serves for many of the other."""
        single, inputs = self.samplers[0].peeked(inputs)
        many = [not single, self._is_many(out), self._is_many(space)]
        if not any(many):
            yield self._request(inputs, out, space, t, 0 if numbered else None)
            return
        if out is not None and not many[1]:
            raise InputError("out must be a Function for one input, and a list of them for many.")
        inputs = inputs if single else by_sample(self._comm, inputs)
        given = {"inputs": inputs, "out": out, "spaces": space}
        listed = dict(itertools.compress(given.items(), many))
        for index, items in enumerate(in_step(self._comm, **listed)):
            own = given | dict(zip(listed, items, strict=True))
            yield self._request(own["inputs"], own["out"], own["spaces"], t, index)

    def _request(self, input: Any, out: Any, space: Any, t: Any, index: int | None) -> _Request:
        sampler, holder = (
            self.samplers[0],
            space if out is None or isinstance(space, Mapped) else out,
        )
        out, space = unmapped(out), unmapped(space)
        with shared_errors(self._comm):
            check_targets(self.model.outputs, [None], None if out is None else [out], space, t)
        if holder is None:
            input, shape = sampler.located_input(input, index)
        else:
            input, shape = unmapped(input), sampler.shape_of_target(holder, index)
        row = sampler.read(sampler.carried(input, shape, index), index)
        return _Request(row, shape, self._split(out), self._split(space))

    def _placed(
        self, sample: Any, shape: Shape, spaces: list[Any], outs: list[Any] | None = None
    ) -> Any:
        """A sample of the reference mesh on the shape, in each part's ``out`` or space."""
        parts, push = self._split(sample), self.samplers[0].reference.push
        for i, (part, space) in enumerate(zip(parts, spaces, strict=True)):
            if hasattr(part, "function_space"):
                out = outs[i] if outs else None
                space = space if out is None else out.function_space
                space = _on_shape(part.function_space, shape) if space is None else space
                parts[i] = each_step(part, partial(push, shape=shape, space=space, out=out))
        return self.model.outputs.structure.join(parts)

    def _step_layout(self, step: Any, true: Any, shape: Shape) -> Any:
        """That of a step of the model, in the space of the true field if that is a Function."""
        if not isinstance(step, SpaceLayout):
            return step
        if not isinstance(true, fem.Function):
            return SpaceLayout(_on_shape(step.space, shape), step.is_complex)
        space = true.function_space
        space = space.collapse()[0] if len(space.component()) else space
        return SpaceLayout(space, step.is_complex or true.x.array.dtype.kind == "c")

    def _split(self, value: Any) -> list[Any]:
        return self.model.outputs.structure.split(value, "A sample", optional=True)

    def _is_many(self, target: Any) -> bool:
        if callable(target) or isinstance(target, Mapping | str) or not np.iterable(target):
            return False
        if self.model.outputs.structure.kind != "list" or not isinstance(target, list | tuple):
            return True
        return not meshes_of(target)


def _on_shape(space: fem.FunctionSpace, shape: Shape) -> fem.FunctionSpace:
    if native(shape.mesh) is native(space.mesh):
        return space
    return fem.functionspace(shape.mesh, space.ufl_element())
