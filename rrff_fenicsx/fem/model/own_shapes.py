"""Predictions and their errors on each sample's own mesh. All calls are collective."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.model.targets import check_targets
from rrff_fenicsx.fem.shapes.reference import Mapped, Shape
from rrff_fenicsx.fem.shapes.side import ShapedSampler, meshes_of, unmapped
from rrff_fenicsx.fem.spaces.parts import PartsLayout
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.parallel.iteration import by_sample, in_step
from rrff_fenicsx.regression.arrays.measures import error_ratios


class Request(NamedTuple):
    """An input, and the ``out`` and ``space`` for its prediction."""

    input: Any
    out: Any = None
    space: Any = None


class OwnShapes:
    """Stands between a model on the reference mesh and samples on their own.

    ``inputs`` takes one request at a time, since a mesh that is moved in place has one shape at a
    time. The other methods serve the request that it took last.
    """

    def __init__(self, sampler: ShapedSampler, outputs: PartsLayout) -> None:
        self._sampler, self._outputs, self._structure = sampler, outputs, outputs.structure
        self._shape: Shape
        self._request: Request

    def is_single(self, inputs: Any, out: Any, space: Any) -> bool:
        return self._sampler.is_single(inputs) and not any(map(self._is_many, (out, space)))

    def requests(self, inputs: Any, out: Any, space: Any) -> Iterator[Request]:
        """One input, or one space, serves for many of the other."""
        inputs = (
            by_sample(self._sampler.comm, inputs) if not self._sampler.is_single(inputs) else inputs
        )
        given = {"inputs": inputs, "out": out, "spaces": space}
        many = [not self._sampler.is_single(inputs), self._is_many(out), self._is_many(space)]
        if not any(many):
            yield Request(inputs, out, space)
            return
        if out is not None and not many[1]:
            raise InputError("out must be a Function for one input, and a list of them for many.")
        listed = dict(itertools.compress(given.items(), many))
        for items in in_step(self._sampler.comm, **listed):
            yield Request(*(given | dict(zip(listed, items, strict=True))).values())

    def inputs(self, requests: Iterable[Request], numbered: bool) -> Iterator[list[Any]]:
        """What the model's sampler reads."""
        for index, request in enumerate(requests):
            where = f" of sample {index}" if numbered else ""
            out, space = unmapped(request.out), unmapped(request.space)
            with shared_errors(self._sampler.comm):
                check_targets(self._outputs, [None], None if out is None else [out], space)
            holder = (
                request.space if out is None or isinstance(request.space, Mapped) else request.out
            )
            if holder is None:
                self._shape = self._sampler.shape_of_input(request.input, f"the input{where}")
            else:
                self._shape = self._sampler.locate(holder, self._structure, f"the space{where}")
            self._request = Request(request.input, out, space)
            yield self._sampler.carried(unmapped(request.input), self._shape, where)

    def inputs_of_pairs(self, pairs: Iterable[tuple]) -> Iterator[list[Any]]:
        """The same for inputs with their true outputs, which ``errors`` then uses."""
        for index, (value, output) in enumerate(pairs):
            where = f" of sample {index}"
            self._shape = self._sampler.locate(output, self._structure, f"the output{where}")
            self._truth = self._structure.split(unmapped(output), f"The output{where}"), where
            yield self._sampler.carried(unmapped(value), self._shape, where)

    def placed(self, sample: Any, *, in_targets: bool = True) -> Any:
        """A sample of the reference mesh on the shape, in ``out`` or ``space`` if those apply."""
        split, request = self._structure.split, self._request
        outs = split(request.out, "out", optional=True)
        spaces = split(request.space, "space", optional=True)
        results = []
        for value, out, space in zip(split(sample, "A sample"), outs, spaces, strict=True):
            space = space if out is None else out.function_space
            if not in_targets:
                out, space = None, space if _same_element(space, value) else None
            results.append(self._pushed(value, space, out))
        return self._structure.join(results)

    def errors(self, sample: Any, readers: list[Any], norm: str = "L2") -> list[float]:
        """Each part's relative error, on the true output's own mesh."""
        (truths, where), errors = self._truth, []
        values = self._structure.split(sample, "A sample")
        for value, true, reader in zip(values, truths, readers, strict=True):
            name = f"The output{where}"
            if not isinstance(value, fem.Function):
                true = reader.read(true, name)
                sizes = np.linalg.norm([value - true, true], axis=1)
            elif callable(true):
                sizes = self._field_sizes(value, true, norm, name)
            else:
                raise InputError(f"{name} must be a dolfinx Function, not {type(true).__name__}.")
            errors.append(float(error_ratios(sizes[:1], sizes[1:])[0]))
        return errors

    def _field_sizes(self, value: fem.Function, true: Any, norm: str, name: str) -> np.ndarray:
        if not isinstance(true, fem.Function):
            true = interpolate_callable(true, self._space_on_shape(value))
        true = true.collapse() if len(true.function_space.component()) else true
        miss, own = self._pushed(value, true.function_space, true.copy()), true.copy()
        own.x.scatter_forward()
        miss.x.array[:] -= own.x.array
        square = ufl.inner(miss, miss)
        if norm == "H1":
            square += ufl.inner(ufl.grad(miss), ufl.grad(miss))
        form, squares = fem.form(square * ufl.dx, dtype=miss.x.array.dtype), []
        for values in (miss.x.array.copy(), own.x.array):
            miss.x.array[:] = values
            squares.append(self._sampler.comm.allreduce(fem.assemble_scalar(form)).real)
        if not np.isfinite(squares[1]):
            raise InputError(f"{name} has NaN or infinite values.")
        return np.sqrt(np.abs(squares))

    def _pushed(self, value: Any, space: fem.FunctionSpace | None, out: Any) -> Any:
        if not isinstance(value, fem.Function):
            return value
        space = self._space_on_shape(value) if space is None else space
        return self._sampler.reference.push(value, self._shape, space, out)

    def _space_on_shape(self, value: fem.Function) -> fem.FunctionSpace:
        space, mesh = value.function_space, self._shape.mesh
        if native(mesh) is native(space.mesh):
            return space
        return fem.functionspace(mesh, space.ufl_element())

    def _is_many(self, target: Any) -> bool:
        if callable(target) or isinstance(target, Mapping | str) or not np.iterable(target):
            return False
        if self._structure.kind != "list" or not isinstance(target, list | tuple):
            return True
        return not meshes_of(target)


def _same_element(space: fem.FunctionSpace | None, value: Any) -> bool:
    return space is not None and space.ufl_element() == value.function_space.ufl_element()
