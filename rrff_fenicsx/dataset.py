"""Pairs of inputs and outputs, distributed over ranks."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.dataset_side import OnOwnMeshes, SampleSet, collect, without_shape
from rrff_fenicsx.errors import counted
from rrff_fenicsx.fem.model.sides import SideSpec, check_sides, require_history
from rrff_fenicsx.fem.shapes.side import ShapedLayout
from rrff_fenicsx.fem.spaces.parts import Spaces, side_comm
from rrff_fenicsx.io.storage.container import PathLike
from rrff_fenicsx.io.storage.dataset_file import read_dataset, write_dataset
from rrff_fenicsx.io.storage.pickling import as_file, file_bytes
from rrff_fenicsx.regression.arrays.checks import require_number

# Of the samples. A fit to fewer than the rest says little of a fit to all, and would mistune it.
_LARGEST_GROUP = 0.8


class Dataset:
    """Training pairs. Each rank holds its own DOFs of every sample. All calls are collective.

    ``dataset[i]`` is a pair of samples, and a slice or a list of indices gives a ``Dataset``.

    Args:
        input_space: A function space, a count of numbers, or a dict or list of those.
        output_space: Likewise.
        inputs: Samples with the structure of their side: Functions, and rows of numbers.
            Functions on other meshes are interpolated.
        outputs: Likewise.
        times: As for ``Surrogate``: samples may be histories, which are stored at these times.
        varying_mesh: As for ``Surrogate``: each sample keeps its own geometry.
        comm: The ranks, if neither side has a mesh. By default ``COMM_WORLD``.

    Attributes:
        metadata: Stored with the file. ``generate`` sets ``problem``, ``seed`` and ``failed``.
    """

    def __init__(
        self,
        input_space: Spaces,
        output_space: Spaces,
        inputs: Iterable[Any] | None,
        outputs: Iterable[Any],
        *,
        times: Any = None,
        varying_mesh: bool = False,
        comm: MPI.Comm | None = None,
    ) -> None:
        times = check_sides(input_space, output_space, times, varying_mesh)
        comm = side_comm(input_space, output_space, default=comm)
        samplers = SideSpec(input_space, output_space, comm, times, varying_mesh).samplers()
        self._hold(*collect(samplers, inputs, outputs), {}, None, None)
        require_history(times, self._inputs, self._outputs)

    @classmethod
    def load(
        cls,
        path: PathLike,
        input_space: Spaces | None = None,
        output_space: Spaces | None = None,
        *,
        comm: MPI.Comm | None = None,
    ) -> Dataset:
        """Open a file on any number of ranks. Samples are read when they are needed.

        Spaces that are not given are rebuilt on ``comm``, by default ``COMM_WORLD``.
        """
        stored = read_dataset(path, (input_space, output_space), comm)
        U, V = stored.layouts
        failed = None if stored.failed_inputs is None else SampleSet(U, stored.failed_inputs)
        sides = SampleSet(U, stored.inputs), SampleSet(V, stored.outputs)
        return cls.from_sides(*sides, stored.metadata, failed, stored.groups)

    @classmethod
    def from_sides(
        cls,
        inputs: SampleSet,
        outputs: SampleSet,
        metadata: dict[str, Any],
        failed_inputs: SampleSet | None = None,
        groups: np.ndarray | None = None,
    ) -> Dataset:
        """Internal: a dataset of vectors that are already read."""
        dataset = cls.__new__(cls)
        dataset._hold(inputs, outputs, metadata, failed_inputs, groups)
        return dataset

    def _hold(
        self,
        inputs: SampleSet,
        outputs: SampleSet,
        metadata: dict,
        failed: SampleSet | None,
        groups: np.ndarray | None,
    ) -> None:
        self._inputs, self._outputs, self.metadata = inputs, outputs, dict(metadata)
        self._failed = failed or SampleSet(inputs.layout, np.empty((0, inputs.layout.local_size)))
        self._groups = groups

    @property
    def input_space(self) -> Any:
        return without_shape(self._inputs).layout.space

    @property
    def output_space(self) -> Any:
        return self._outputs.layout.space

    @property
    def inputs(self) -> SampleSet:
        """The inputs, each made when it is asked for."""
        return self._shown(without_shape(self._inputs))

    @property
    def outputs(self) -> SampleSet:
        """The outputs, each made when it is asked for."""
        return self._shown(self._outputs)

    @property
    def failed_inputs(self) -> SampleSet:
        """The inputs whose solves failed in ``generate``. Slices keep them all."""
        return without_shape(self._failed)

    @property
    def groups(self) -> np.ndarray | None:
        """The run that each sample is a step of, if it was recorded so. ``fit`` uses them."""
        return self._groups

    def groups_to_hold_out(self) -> np.ndarray | None:
        """Internal: the groups, unless holding one out would leave too little to fit to."""
        if self._groups is None or not len(self):
            return None
        longest = np.unique(self._groups, return_counts=True)[1].max()
        if longest <= _LARGEST_GROUP * len(self):
            return self._groups
        warnings.warn(
            f"{longest} of the {len(self)} samples are steps of one run, so the held-out error and "
            "the bounds are too small for a new run. Record several runs.",
            stacklevel=3,
        )
        return None

    @property
    def times(self) -> np.ndarray | None:
        """Those of the histories, if there are any."""
        return self._inputs.times if self._outputs.times is None else self._outputs.times

    @property
    def varying_mesh(self) -> bool:
        """Whether each sample has its own geometry."""
        return isinstance(self._inputs.layout, ShapedLayout)

    def __len__(self) -> int:
        return len(self._outputs)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) or np.ndim(index):
            groups = None if self._groups is None else self._groups[index]
            return self._with(self._inputs[index], self._outputs[index], groups)
        return self.inputs[index], self.outputs[index]

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return zip(self.inputs, self.outputs, strict=True)

    def __repr__(self) -> str:
        return f"<Dataset of {counted(len(self), 'sample')}>"

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file, atomically, that does not depend on the number of ranks."""
        layouts = self._inputs.layout, self._outputs.layout
        rows = self._inputs.rows, self._outputs.rows
        write_dataset(path, layouts, rows, self.metadata, self._failed.rows, self._groups)

    def with_noise(self, level: float, seed: int = 0, *, outputs: bool = True) -> Dataset:
        """A copy with the noise of ``add_noise``; on the inputs alone if not ``outputs``."""
        require_number("The noise level", level, zero=True)
        require_number("seed", seed, zero=True, whole=True)
        if level == 0:
            return self[:]
        # The third number keeps this noise apart from the samples that generate draws.
        noisy = self._outputs.with_noise(level, (seed, 1, 1)) if outputs else self._outputs
        return self._with(self._inputs.with_noise(level, (seed, 0, 1)), noisy, self._groups)

    def __copy__(self) -> Dataset:
        return self._with(self._inputs, self._outputs, self._groups)

    def __deepcopy__(self, memo: dict[int, Any]) -> Dataset:
        """The samples never change, so the copy shares them, and the spaces."""
        metadata = copy.deepcopy(self.metadata, memo)
        return self.from_sides(self._inputs, self._outputs, metadata, self._failed, self._groups)

    def __getstate__(self) -> dict[str, Any]:
        content = file_bytes(self.save, self._outputs.layout.comm, "Dataset")
        return {"file": content, "metadata": self.metadata}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with as_file(state["file"]) as path:
            stored = Dataset.load(path, comm=MPI.COMM_SELF)
            inputs, outputs, failed = (
                SampleSet(side.layout, side.block(slice(None)))
                for side in (stored._inputs, stored._outputs, stored._failed)
            )
        self._hold(inputs, outputs, state["metadata"], failed, stored.groups)

    def _shown(self, side: SampleSet) -> SampleSet:
        return OnOwnMeshes(side, self._inputs) if self.varying_mesh else side

    def _with(self, inputs: SampleSet, outputs: SampleSet, groups: np.ndarray | None) -> Dataset:
        return self.from_sides(inputs, outputs, self.metadata, self._failed, groups)
