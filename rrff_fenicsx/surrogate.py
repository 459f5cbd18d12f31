"""The surrogate: Functions in, Functions out."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import collect, row_batches
from rrff_fenicsx.errors import ExtrapolationWarning, InputError, NotFittedError
from rrff_fenicsx.fem.solving.galerkin import ReducedBasis
from rrff_fenicsx.fem.spaces.constraints import check_conditions, constrained
from rrff_fenicsx.fem.spaces.layout import SpaceLayout, check_spaces
from rrff_fenicsx.fem.spaces.riesz import RieszMap
from rrff_fenicsx.fem.transfer.sampler import Sampler, Transfers, same_space
from rrff_fenicsx.io.storage.container import PathLike
from rrff_fenicsx.io.storage.model_file import StoredModel, read_model, write_model
from rrff_fenicsx.parallel.collective import on_root, shared_errors
from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank, hint_at_idle_cores
from rrff_fenicsx.regression.arrays.checks import require_number
from rrff_fenicsx.regression.arrays.measures import error_ratios
from rrff_fenicsx.regression.pipeline.fit import fit_pipeline
from rrff_fenicsx.regression.pipeline.update import with_samples
from rrff_fenicsx.regression.tuning.auto import AutoRRFF


class Uncertainty(NamedTuple):
    """A prediction, and how far to trust it.

    Attributes:
        prediction: As from ``predict``.
        std: The pointwise standard deviation of its error.
        bound: On its relative L2 error, at the confidence that was asked for.
    """

    prediction: fem.Function
    std: fem.Function
    bound: float


class Surrogate:
    """Learns a map from one function space to another. All calls are collective.

    Wherever an input is asked for, it may be a Function on any mesh of the domain, or a callable
    as for ``Function.interpolate``. For a model of parameters it is a row of numbers, the same on
    every rank.

    Args:
        input_space: A function space, or a number of parameters.
        output_space: A function space.
        regressor: Replaces ``AutoRRFF()``. It is given centred coordinates whose distances are L2
            distances, or parameters of unit variance.
        bcs: Dirichlet conditions that all outputs obey. Only noisy outputs need them: a value
            that is the same in all training outputs is always reproduced.
        local_correction: Whether to try correcting each node from the fields around it. That is
            often much more accurate, and makes predictions much slower.
    """

    def __init__(
        self,
        input_space: fem.FunctionSpace | int,
        output_space: fem.FunctionSpace,
        regressor: Any = None,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        local_correction: bool = True,
    ) -> None:
        check_spaces(input_space, output_space)
        self.input_space, self.output_space = input_space, output_space
        self.regressor = AutoRRFF() if regressor is None else regressor
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        self.local_correction = bool(local_correction)
        check_conditions(self.bcs, output_space)
        if isinstance(regressor, type) or not hasattr(self.regressor, "fit"):
            raise InputError(
                f"regressor must be an object with fit and predict, not {regressor!r}."
            )
        self._comm = output_space.mesh.comm
        self._cores = cores_per_rank(self._comm)
        self._transfers = Transfers()
        self._model: StoredModel | None = None
        self._samplers: list[Sampler] = []
        self._riesz: RieszMap | None = None
        self._bases: dict[int, ReducedBasis] = {}

    def fit(self, inputs: Iterable[Any] | Dataset, outputs: Iterable[Any] | None = None) -> Self:
        """Fit to paired inputs and outputs, or to a ``Dataset``."""
        samplers = [
            Sampler(self.input_space, self._comm, "input"),
            Sampler(self.output_space, self._comm, "output"),
        ]
        U, V = collect(samplers, inputs, outputs)
        assert isinstance(V.layout, SpaceLayout)
        if self._comm.rank == 0:
            hint_at_idle_cores(self._cores)
        targets = constrained(V.rows, V.layout, self.bcs)
        with blas_threads(self._cores):
            pipeline = fit_pipeline(
                U.rows, targets, (U.layout, V.layout), self.regressor, self.local_correction
            )
        pipeline.core.choices["boundary_conditions"] = len(self.bcs)
        if not (pipeline.core.inputs.any() and pipeline.core.outputs.any()):
            warnings.warn(
                f"All {'outputs' if pipeline.core.inputs.any() else 'inputs'} are the same, so the "
                "model predicts a constant. If one Function was reused for them, store copies.",
                stacklevel=2,
            )
        self._adopt(
            StoredModel(pipeline, U.layout, V.layout, self.regressor, self.local_correction)
        )
        return self

    def update(self, inputs: Iterable[Any] | Dataset, outputs: Iterable[Any] | None = None) -> Self:
        """Add samples without tuning again.

        The input basis, the kernel, the local correction and the error bounds stay as they were
        fitted, so fit again once the data has about doubled.
        """
        model = self._fitted()
        U, V = (s.block(slice(None)) for s in collect(self._samplers, inputs, outputs))
        if len(U):
            with blas_threads(self._cores):
                self._adopt(
                    model._replace(pipeline=with_samples(model.pipeline, U, V, model.regressor))
                )
        return self

    def predict(
        self, inputs: Any, out: Any = None, *, space: fem.FunctionSpace | None = None
    ) -> Any:
        """Predict a Function from one input, or a list from many.

        Args:
            inputs: One input, or an iterable of them.
            out: A Function to write into, or a list of them. It may be in another space.
            space: Interpolate the result into this space.

        Warns:
            ExtrapolationWarning: If an input is far from the training data.
        """
        self._fitted()
        single = self._samplers[0].is_single(inputs)
        if single:
            inputs, out = [inputs], None if out is None else [out]
        with shared_errors(self._comm if out is not None or space is not None else None):
            _check_targets(inputs, out, space)
        results: list[fem.Function] = []
        with blas_threads(self._cores):
            for _, P in self._predictions(inputs, numbered=not single):
                for row in P:
                    results.append(self._recover(row, out[len(results)] if out else None, space))
        return results[0] if single else results

    def predictions(self, inputs: Iterable[Any]) -> Iterator[Any]:
        """As ``predict`` for many inputs, but one at a time, so that they are never all held."""
        for _, P in self._predictions(inputs):
            yield from map(self._recover, P)

    def uncertainty(self, input: Any, confidence: float = 0.9) -> Uncertainty:
        """Predict, with a pointwise deviation and a conformal bound on the relative L2 error.

        The bound holds for the share ``confidence`` of inputs that are drawn as the training
        inputs were. It is infinite if too few samples were held out to tell.
        """
        pipeline, _, outputs = self._fitted()[:3]
        calibration = pipeline.core.calibration
        with blas_threads(self._cores):
            ((Z, P),) = self._predictions([input], numbered=False)
            difficulty = on_root(self._comm, lambda: calibration.difficulty(Z))
            (bound,) = calibration.bounds(difficulty, outputs.inner.norms(P), confidence)
        std = outputs.pointwise.function(difficulty[0] * pipeline.decoder.error)
        std.name = "std"
        return Uncertainty(self._recover(P[0]), std, float(bound))

    def errors(
        self, inputs: Iterable[Any] | Dataset, outputs: Iterable[Any] | None = None
    ) -> np.ndarray:
        """The relative L2 error of the prediction for each pair."""
        inner = self._fitted().outputs.inner
        U, V = collect(self._samplers, inputs, outputs)
        misses, sizes, done = np.empty(len(V)), np.empty(len(V)), 0
        with blas_threads(self._cores):
            for _, P in self._predictions(U):
                rows = slice(done, done := done + len(P))
                true = V.block(rows)
                misses[rows], sizes[rows] = inner.norms(P - true), inner.norms(true)
        return error_ratios(misses, sizes)

    def propose(self, candidates: Iterable[Any], count: int = 1) -> list[int]:
        """The indices of the candidates that the model is least sure of, the least sure first.

        Each is chosen as if those before it were solved, so that they are not all alike.
        """
        pipeline = self._fitted().pipeline
        require_number("count", count, whole=True)
        with blas_threads(self._cores):
            parts = [pipeline.encode(U)[0] for U in row_batches(self._samplers[0], candidates, 64)]
            if count > (total := sum(map(len, parts))):
                raise InputError(f"Cannot propose {count} of {total} candidates.")
            return on_root(self._comm, lambda: pipeline.least_known(np.vstack(parts), count))

    def jvp(self, input: Any, direction: Any) -> fem.Function:
        """The derivative of ``predict`` at ``input`` along ``direction``."""
        pipeline = self._fitted().pipeline
        u, du = (self._samplers[0].read(value) for value in (input, direction))
        with blas_threads(self._cores):
            return self._recover(pipeline.jvp(u, du))

    def vjp(self, input: Any, weight: Any, *, inner: Literal["L2", "dofs"] = "L2") -> Any:
        """The adjoint product: g with ``(g, du) = (weight, jvp(input, du))`` for all ``du``.

        So g is the gradient of ``(weight, predict(input))``. It is a Function in the input space,
        or an array for parameters. For complex values the identity holds in its real part.

        Args:
            input: Where to differentiate.
            weight: A Function in the output space.
            inner: Both inner products: L2, or the plain dot product of DOF vectors.
        """
        pipeline, inputs, outputs = self._fitted()[:3]
        if inner not in ("L2", "dofs"):
            raise InputError(f"inner must be 'L2' or 'dofs', not {inner!r}.")
        if inner == "dofs" and not (outputs.nodal and getattr(inputs, "nodal", True)):
            raise InputError("inner='dofs' needs Lagrange or DG spaces. Use inner='L2'.")
        u, w = self._samplers[0].read(input), self._samplers[1].read(weight)
        with blas_threads(self._cores):
            gradient = pipeline.vjp(u, outputs.inner.weigh(w[None])[0] if inner == "L2" else w)
        if inner == "dofs" or not isinstance(inputs, SpaceLayout):
            return inputs.function(gradient)
        self._riesz = self._riesz or RieszMap(inputs)
        return self._riesz(gradient)

    def basis(self, rank: int = 100) -> ReducedBasis:
        """Up to ``rank`` leading output modes, for ``warm_solve`` and ``galerkin_solve``."""
        pipeline, _, outputs = self._fitted()[:3]
        require_number("rank", rank, whole=True)
        if rank not in self._bases:
            modes, dofmap = pipeline.decoder.modes[:rank], self.output_space.dofmap
            vectors = np.empty(
                (len(modes), dofmap.index_map.size_local * dofmap.index_map_bs), outputs.dtype
            )
            for vector, mode in zip(vectors, modes, strict=True):
                vector[:] = outputs.function(mode).x.array[: len(vector)]
            self._bases = {rank: ReducedBasis(self.output_space, vectors)}
        return self._bases[rank]

    @property
    def info(self) -> dict[str, Any]:
        """What the fit chose, and its held-out error. For reading: the keys may change."""
        return self._fitted().pipeline.core.summary()

    def save(self, path: PathLike) -> None:
        """Write the model with its meshes and spaces to one HDF5 file, atomically."""
        write_model(path, self._fitted())

    @classmethod
    def load(
        cls,
        path: PathLike,
        input_space: fem.FunctionSpace | int | None = None,
        output_space: fem.FunctionSpace | None = None,
        *,
        comm: MPI.Comm | None = None,
    ) -> Self:
        """Read a model on any number of ranks.

        Spaces that are given must have the file's geometry and element, in any numbering. The
        others are rebuilt on ``comm``, by default ``COMM_WORLD``.
        """
        model = read_model(path, (input_space, output_space), comm)
        spaces = model.inputs.space, model.outputs.space
        surrogate = cls(*spaces, model.regressor, local_correction=model.local_correction)
        surrogate._adopt(model)
        return surrogate

    def _adopt(self, model: StoredModel) -> None:
        if self._model is None or self._model[1:3] != model[1:3]:
            self._riesz = None
            self._samplers = [
                Sampler(self.input_space, self._comm, "input", model.inputs),
                Sampler(self.output_space, self._comm, "output", model.outputs),
            ]
        self._model, self._bases = model, {}

    def _fitted(self) -> StoredModel:
        if self._model is None:
            raise NotFittedError("This Surrogate is not fitted. Call fit first, or Surrogate.load.")
        return self._model

    def _predictions(
        self, inputs: Any, numbered: bool = True
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Input coordinates and predicted vectors, a batch at a time."""
        pipeline, layout, outputs = self._fitted()[:3]
        size = int(np.clip((1 << 21) * self._comm.size // max(layout.size, outputs.size), 1, 128))
        novel: list[int] = []
        done = 0
        for U in row_batches(self._samplers[0], inputs, size, numbered):
            Z, energies = pipeline.encode(U)
            novel += (done + np.flatnonzero(pipeline.core.novelty(Z, energies) > 1)).tolist()
            done += len(U)
            yield Z, pipeline.predict(U, Z)
        if novel:
            which = f"{len(novel)} of {done} inputs, first sample {novel[0]}," if numbered else ""
            warnings.warn(
                f"{which + ' are' if numbered else 'The input is'} far from the training data. "
                "Neither the prediction nor its error bound can be trusted there.",
                ExtrapolationWarning,
                stacklevel=3,
            )

    def _recover(
        self,
        row: np.ndarray,
        out: fem.Function | None = None,
        space: fem.FunctionSpace | None = None,
    ) -> fem.Function:
        outputs = self._fitted().outputs
        space = space if out is None else out.function_space
        if out is not None and outputs.is_complex and out.x.array.dtype.kind != "c":
            raise InputError("The prediction is complex, but out is real.")
        if space is None or same_space(space, self.output_space):
            return outputs.function(row, out)
        return self._transfers(outputs.function(row), space, out)


def _check_targets(inputs: Any, out: Any, space: Any) -> None:
    if space is not None and not isinstance(space, fem.FunctionSpace):
        raise InputError(f"space must be a FunctionSpace, not {type(space).__name__}.")
    if out is None:
        return
    if not (isinstance(out, Sequence) and all(isinstance(f, fem.Function) for f in out)):
        raise InputError("out must be a Function for one input, and a list of them for many.")
    if not hasattr(inputs, "__len__") or len(inputs) != len(out):
        raise InputError(f"out has {len(out)} Functions, so the inputs must be a list of as many.")
    if space is not None and not all(same_space(f.function_space, space) for f in out):
        raise InputError("out is not in the given space. Pass one of the two.")
