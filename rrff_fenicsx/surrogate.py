"""The surrogate: Functions in, Functions out."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias, overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError, NotFittedError
from rrff_fenicsx.explorer.launch import explore
from rrff_fenicsx.fem.model.fitted import FittedModel, Head, joined_summary
from rrff_fenicsx.fem.model.fitting import FitOptions, bounds_by_part
from rrff_fenicsx.fem.model.sides import SideSpec, check_sides
from rrff_fenicsx.fem.solving.galerkin import ReducedBasis
from rrff_fenicsx.fem.spaces.arguments import owned_size
from rrff_fenicsx.fem.spaces.constraints import conditions_by_part
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import Spaces, side_comm
from rrff_fenicsx.io.storage.container import PathLike
from rrff_fenicsx.io.storage.model_file import StoredModel, read_model, write_model
from rrff_fenicsx.modelling import pickles, training
from rrff_fenicsx.modelling.fixed_mesh import FixedMeshPredictor
from rrff_fenicsx.modelling.varying_mesh import VaryingMeshPredictor
from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank, hint_at_idle_cores
from rrff_fenicsx.regression.arrays.checks import require_number
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.local.training import MOST_ROUNDS
from rrff_fenicsx.regression.sensors.observer import Observer

# What comes back for one part, and for a whole side.
Value: TypeAlias = fem.Function | np.ndarray
Sample: TypeAlias = Value | dict[str, Value] | list[Value]
Norm: TypeAlias = Literal["L2", "H1"]


class Uncertainty(NamedTuple):
    """A prediction, and how far to trust it. Each has the structure of the output.

    Attributes:
        prediction: As from ``predict``.
        std: The pointwise standard deviation of its error.
        bound: On its relative error, at the confidence that was asked for.
    """

    prediction: Sample
    std: Sample
    bound: float | dict[str, float] | list[float]


class Surrogate:
    """Learns a map between function spaces and numbers. All calls are collective.

    A side is one part, or a dict or list of parts, and its samples and results have that structure.
    For a part that is a space, a sample is a Function on any mesh of the domain, or a callable as
    for ``Function.interpolate``. For a count it is a row of numbers, the same on every rank. Text
    in an input row names a category.

    Args:
        input_space: A function space, a count of numbers, or a dict or list of those.
        output_space: Likewise. Each part is learned as if it were the only one.
        regressor: Replaces ``AutoRRFF()``. It is given centred coordinates whose distances are L2
            distances, or parameters of unit variance.
        bcs: Dirichlet conditions that all outputs obey. Only noisy outputs need them: a value
            that is the same in all training outputs is always reproduced.
        bounds: ``(low, high)``: the range of predictions at the nodes. Either may be ``None``.
            Several outputs take one pair each, in their structure.
        local_correction: Whether to try correcting each node from the fields around it. That is
            often much more accurate, and makes predictions much slower. ``"fast"`` stops after
            the first of up to three rounds.
        times: With these, an output sample is a trajectory: an iterable with a value for each
            time, or of pairs ``(t, value)`` for a run with its own steps. An input may be one too.
        varying_mesh: Whether each output lies on a mesh of its own shape, which is then an input
            too. ``input_space`` may be 0.
        comm: The ranks, if neither side has a mesh. By default ``COMM_WORLD``.

    Attributes:
        metadata: JSON data that is stored with the model. ``fit`` takes a dataset's ``columns``.
    """

    def __init__(
        self,
        input_space: Spaces,
        output_space: Spaces,
        regressor: Any = None,
        *,
        bcs: Sequence[Any] | Mapping[str, Any] = (),
        bounds: Any = None,
        local_correction: bool | Literal["fast"] = True,
        times: Sequence[float] | np.ndarray | None = None,
        varying_mesh: bool = False,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.times = check_sides(input_space, output_space, times, varying_mesh)
        self.varying_mesh = bool(varying_mesh)
        self.input_space: Any = input_space
        self.output_space: Any = output_space
        self.regressor = AutoRRFF() if regressor is None else regressor
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()
        self.bcs = dict(bcs) if isinstance(bcs, Mapping) else list(bcs)
        self.bounds = bounds
        self.local_correction = "fast" if local_correction == "fast" else bool(local_correction)
        self.metadata: dict[str, Any] = {}
        if isinstance(regressor, type) or not hasattr(self.regressor, "fit"):
            raise InputError(
                f"regressor must be an object with fit and predict, not {regressor!r}."
            )
        self._fit_options()  # Checks the options.
        self._comm = side_comm(input_space, output_space, default=comm)
        self._cores = cores_per_rank(self._comm)
        self._predictor: FixedMeshPredictor | None = None
        self._bases: dict[int, list[ReducedBasis | None]] = {}

    def fit(
        self,
        inputs: Iterable[Any] | Dataset | None,
        outputs: Iterable[Any] | None = None,
        *,
        groups: Iterable[Any] | None = None,
    ) -> Self:
        """Fit to paired inputs and outputs, or to a ``Dataset``.

        Samples that have the same label in ``groups``, such as the steps of one run, are held out
        together. The error figures then hold for a new group. A recorded ``Dataset`` has its own.
        """
        if self._comm.rank == 0:
            hint_at_idle_cores(self._cores)
        with blas_threads(self._cores):
            self._adopt(training.fit(self._sides(), self._fit_options(), inputs, outputs, groups))
        self.metadata.pop("columns", None)
        if isinstance(inputs, Dataset) and "columns" in inputs.metadata:
            self.metadata["columns"] = inputs.metadata["columns"]
        return self

    def update(self, inputs: Iterable[Any] | Dataset, outputs: Iterable[Any] | None = None) -> Self:
        """Add samples, and bring the error figures up to date.

        This solves the regression again with what was tuned. If that cannot hold the new samples,
        a model of numbers is tuned again, as it also is once the samples have doubled.

        Raises:
            InputError: If the inputs are fields, and the model cannot hold the samples. It then
                stays as it was.
        """
        own = self._fitted_predictor()
        training.require_same_columns(self.metadata, inputs)
        known = own.model, own.samplers[0], self._sides(), self._fit_options()
        with blas_threads(self._cores):
            self._adopt(training.update(*known, inputs, outputs))
        return self

    def calibrate(
        self, inputs: Iterable[Any] | Dataset, outputs: Iterable[Any] | None = None
    ) -> Self:
        """Take the bounds, deviations and held-out error from samples that the fit has not seen.

        Predictions stay as they are. A 90% bound needs at least 9 samples.
        """
        own = self._fitted_predictor()
        training.require_same_columns(self.metadata, inputs)
        with blas_threads(self._cores):
            self._adopt(training.calibrate(own.model, own.samplers, inputs, outputs))
        return self

    @overload
    def predict(
        self,
        inputs: Iterator[Any] | Sequence[fem.Function | Mapping[str, Any] | np.ndarray],
        out: Sequence[Any] | None = None,
        *,
        space: Any = None,
        t: Any = None,
    ) -> list[Sample]: ...

    @overload
    def predict(
        self,
        inputs: fem.Function | Callable[[np.ndarray], np.ndarray] | Sequence[float | str] | float,
        out: Any = None,
        *,
        space: Any = None,
        t: Any = None,
    ) -> Sample: ...

    @overload
    def predict(
        self,
        inputs: Iterable[Any] | None = None,
        out: Any = None,
        *,
        space: Any = None,
        t: Any = None,
    ) -> Sample | list[Sample]: ...

    def predict(
        self, inputs: Any = None, out: Any = None, *, space: Any = None, t: Any = None
    ) -> Any:
        """Predict an output from one input, or a list from many.

        Args:
            inputs: One input, or an iterable of them.
            out: A Function to write into, or a list of them. It may be in another space.
            space: Interpolate the result into this space. For several outputs, this and ``out``
                have their structure, and may leave parts out. With ``varying_mesh``, their mesh
                gives the shape, and many spaces give many predictions.
            t: With ``times``: one time, or a list of times, in place of the whole trajectory.

        Warns:
            ExtrapolationWarning: If an input is far from the training data.
        """
        with blas_threads(self._cores):
            return self._fitted_predictor().predict(inputs, out, space, t)

    def predictions(self, inputs: Iterable[Any] | None, *, space: Any = None) -> Iterator[Any]:
        """As ``predict`` for many inputs, but one at a time, so that they are never all held."""
        yield from self._fitted_predictor().predictions(inputs, space)

    def uncertainty(
        self,
        input: Any = None,
        confidence: float = 0.9,
        *,
        norm: Norm = "L2",
        space: Any = None,
        t: Any = None,
    ) -> Uncertainty:
        """Predict, with a pointwise deviation and a conformal bound on the relative error.

        The bound holds for the share ``confidence`` of inputs that are drawn as the training
        inputs were. It is infinite if too few samples were held out to tell. With
        ``varying_mesh``, ``space`` gives the shape as for ``predict``. With ``t``, the prediction
        and the deviation are at that time, and the bound is still that of the whole run.
        """
        with blas_threads(self._cores):
            found = self._fitted_predictor().uncertainty(input, confidence, norm, space, t)
        return Uncertainty(*found)

    def errors(
        self,
        inputs: Iterable[Any] | Dataset | None,
        outputs: Iterable[Any] | None = None,
        *,
        norm: Norm = "L2",
    ) -> Any:
        """The relative error of the prediction for each pair: one array for each output part.

        The H1 norm adds the gradient, cell by cell. Numbers take the Euclidean norm in both.
        """
        if norm not in ("L2", "H1"):
            raise InputError(f"norm must be 'L2' or 'H1', not {norm!r}.")
        training.require_same_columns(self.metadata, inputs)
        with blas_threads(self._cores):
            return self._fitted_predictor().errors(inputs, outputs, norm)

    def propose(
        self, candidates: Iterable[Any] | None, count: int = 1, *, space: Any = None
    ) -> list[int]:
        """The indices of the candidates that the model is least sure of, the least sure first.

        Each is chosen as if those before it were solved, so that they are not all alike. Several
        outputs take turns to choose. With ``varying_mesh``, ``space`` gives their shapes.
        """
        require_number("count", count, whole=True)
        with blas_threads(self._cores):
            return self._fitted_predictor().propose(candidates, count, space)

    def jvp(self, input: Any, direction: Any) -> Sample:
        """The derivative of ``predict`` at ``input`` along ``direction``. Categories stay."""
        with blas_threads(self._cores):
            return self._fitted_predictor().jvp(input, direction)

    @overload
    def vjp(
        self, input: np.ndarray | float, weight: Any, *, inner: Literal["L2", "dofs"] = "L2"
    ) -> np.ndarray: ...

    @overload
    def vjp(self, input: Any, weight: Any, *, inner: Literal["L2", "dofs"] = "L2") -> Sample: ...

    def vjp(self, input: Any, weight: Any, *, inner: Literal["L2", "dofs"] = "L2") -> Any:
        """The adjoint product: g with ``(g, du) = (weight, jvp(input, du))`` for all ``du``.

        So g is the gradient of ``(weight, predict(input))``, with the structure of the input. The
        products are summed over parts. For complex values the identity holds in its real part.

        Args:
            input: Where to differentiate.
            weight: A sample of the output. Parts that are left out, or ``None``, count as zero.
            inner: Both inner products: L2, or the plain dot product of DOF vectors.
        """
        with blas_threads(self._cores):
            return self._fitted_predictor().vjp(input, weight, inner)

    def observe(self, sensors: Any, *, t: Any = None) -> Observer:
        """A small model ``g`` of some readings: ``g(x)``, ``g.jacobian(x)`` and ``g.std(x)``.

        It takes and gives arrays, pickles, and needs neither DOLFINx nor MPI. Every rank gets all
        of it. Without the local correction, its cost does not depend on the output's mesh.

        Args:
            sensors: Points, shape ``(n, dim)``, or linear forms on the output space. For numbers,
                their indices. Several outputs take them in their structure, and may be left out.
            t: With ``times``: one time or a list of times to read at, in place of all.
        """
        return self._fitted_predictor().observe(sensors, t)

    def basis(self, rank: int = 100) -> Any:
        """Up to ``rank`` leading output modes, for ``warm_solve`` and ``galerkin_solve``.

        Several outputs give one basis each, and numbers give ``None``.
        """
        model = self._fitted()
        if self.times is not None:
            raise InputError("basis does not work with times.")
        require_number("rank", rank, whole=True)
        if rank not in self._bases:
            self._bases = {rank: [_basis(head, rank) for head in model.heads]}
        return model.outputs.structure.join(self._bases[rank])

    @property
    def info(self) -> dict[str, Any]:
        """What the fit chose, and its held-out error. For reading: the keys may change."""
        model = self._fitted()
        return joined_summary(model.outputs.structure, [head.pipeline.core for head in model.heads])

    def report(
        self,
        path: PathLike,
        inputs: Iterable[Any] | Dataset | None = None,
        outputs: Iterable[Any] | None = None,
    ) -> None:
        """Write one HTML page on the errors, where they are, and whether more samples would help.

        Test pairs, or a ``Dataset``, add the measured errors and cases beside the truth.
        """
        from rrff_fenicsx.report.page import write_report  # Jinja2 and scipy.stats load slowly.

        training.require_same_columns(self.metadata, inputs)
        with blas_threads(self._cores):
            write_report(path, self, self._fitted(), inputs, outputs)

    def explore(
        self,
        dataset: Dataset | None = None,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        folder: PathLike = ".",
        browser: bool = True,
    ) -> Any:
        """Serve a web page with a slider for each input. It needs one rank, and the extra explore.

        In a notebook this returns at once, with an object that shows the page, and that has
        ``url`` and ``close()``. In a script it serves until Ctrl-C.

        Args:
            dataset: Its samples give the input fields and shapes, in place of their leading modes.
            host: The address to listen on. Whoever reaches it can use the page.
            port: 0 takes a free one.
            folder: For the predictions that the page saves.
            browser: Whether a script opens the page in a browser.
        """
        self._fitted()
        return explore(self, self._comm, dataset, host, port, folder, browser)

    def _repr_html_(self) -> str:
        from rrff_fenicsx.report.page import summary_html

        return summary_html(self, None if self._predictor is None else self._predictor.model)

    def save(self, path: PathLike) -> None:
        """Write the model with its meshes and spaces to one HDF5 file, atomically."""
        write_model(path, self._stored())

    @classmethod
    def load(
        cls,
        path: PathLike,
        input_space: Spaces | None = None,
        output_space: Spaces | None = None,
        *,
        comm: MPI.Comm | None = None,
    ) -> Self:
        """Read a model on any number of ranks.

        Spaces that are given must have the file's geometry and element, in any numbering. The
        others are rebuilt on ``comm``, by default ``COMM_WORLD``.
        """
        surrogate = cls.__new__(cls)
        surrogate._restore(read_model(path, (input_space, output_space), comm))
        return surrogate

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), metadata=dict(self.metadata))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """What was fitted never changes, so the copy shares it, and the spaces."""
        twin = copy.copy(self)
        twin.regressor, twin.metadata = copy.deepcopy((self.regressor, self.metadata), memo)
        twin.bcs = copy.copy(self.bcs)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = {"regressor": self.regressor, "metadata": self.metadata, "options": self._options()}
        if self._predictor is not None:
            return state | pickles.state_of_model(self._stored())
        if self.bcs:
            raise InputError("DirichletBCs cannot be pickled. Fit first, or leave out bcs.")
        return state | pickles.state_of_spaces(self._sides())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "cores" in state:
            self._restore(pickles.model_of(state))
        else:
            spaces = pickles.spaces_of(state)
            Surrogate.__init__(self, *spaces, comm=MPI.COMM_SELF, **state["options"])
        self.regressor, self.metadata = state["regressor"], state["metadata"]

    def _sides(self) -> SideSpec:
        spaces = self.input_space, self.output_space
        return SideSpec(*spaces, self._comm, self.times, self.varying_mesh)

    def _fit_options(self) -> FitOptions:
        bcs = conditions_by_part(self.bcs, self.output_space)
        bounds = bounds_by_part(self.bounds, self.output_space)
        rounds = 1 if self.local_correction == "fast" else MOST_ROUNDS * bool(self.local_correction)
        return FitOptions(self.regressor, rounds, bcs, bounds)

    def _options(self) -> dict[str, Any]:
        return {
            "local_correction": self.local_correction,
            "bounds": self.bounds,
            "times": None if self.times is None else self.times.tolist(),
            "varying_mesh": self.varying_mesh,
        }

    def _stored(self) -> StoredModel:
        return StoredModel(self._fitted(), self.regressor, self._options(), self.metadata)

    def _restore(self, stored: StoredModel) -> None:
        model, inputs = stored.model, stored.model.inputs.layout
        given = inputs.plain if stored.options.get("varying_mesh") else inputs
        spaces = given.space, model.outputs.space
        Surrogate.__init__(
            self, *spaces, stored.regressor, comm=model.outputs.comm, **stored.options
        )
        self.metadata = stored.metadata
        self._adopt(model)

    def _adopt(self, model: FittedModel) -> None:
        if self._predictor is not None and self._predictor.model.outputs is model.outputs:
            self._predictor = copy.copy(self._predictor)  # Copies of the surrogate may share it.
            self._predictor.model = model
        else:
            kind = VaryingMeshPredictor if self.varying_mesh else FixedMeshPredictor
            self._predictor = kind(model, self._sides(), self._fit_options().bounds)
        self._bases = {}

    def _fitted_predictor(self) -> FixedMeshPredictor:
        if self._predictor is None:
            raise NotFittedError("This Surrogate is not fitted. Call fit first, or Surrogate.load.")
        return self._predictor

    def _fitted(self) -> FittedModel:
        return self._fitted_predictor().model


def _basis(head: Head, rank: int) -> ReducedBasis | None:
    layout = head.side.layout
    if not isinstance(layout, SpaceLayout):
        return None
    modes = head.pipeline.basis(rank)
    vectors = np.empty((len(modes), owned_size(layout.space)), layout.dtype)
    for vector, mode in zip(vectors, modes, strict=True):
        vector[:] = layout.function(mode).x.array[: len(vector)]
    return ReducedBasis(layout.space, vectors)
