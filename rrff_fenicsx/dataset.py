"""Pairs of inputs and outputs, distributed over ranks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from rrff_fenicsx.dataset_side import SampleSet, collect
from rrff_fenicsx.fem.spaces.layout import check_spaces
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.io.storage.container import PathLike
from rrff_fenicsx.io.storage.dataset_file import read_dataset, write_dataset
from rrff_fenicsx.regression.arrays.checks import require_number


class Dataset:
    """Training pairs. Each rank holds its own DOFs of every sample. All calls are collective.

    ``dataset[i]`` is a pair of Functions, and a slice or a list of indices gives a ``Dataset``.

    Args:
        input_space: A function space, or a number of parameters.
        output_space: A function space.
        inputs: Functions, or rows of parameters. Those on other meshes are interpolated.
        outputs: Functions.

    Attributes:
        metadata: Stored with the file. ``generate`` sets ``problem``, ``seed`` and ``failed``.
    """

    def __init__(
        self,
        input_space: fem.FunctionSpace | int,
        output_space: fem.FunctionSpace,
        inputs: Iterable[Any],
        outputs: Iterable[Any],
    ) -> None:
        check_spaces(input_space, output_space)
        comm = output_space.mesh.comm
        samplers = Sampler(input_space, comm, "input"), Sampler(output_space, comm, "output")
        self._inputs, self._outputs = collect(samplers, inputs, outputs)
        self.metadata: dict[str, Any] = {}

    @classmethod
    def load(
        cls,
        path: PathLike,
        input_space: fem.FunctionSpace | int | None = None,
        output_space: fem.FunctionSpace | None = None,
        *,
        comm: MPI.Comm | None = None,
    ) -> Dataset:
        """Open a file on any number of ranks. Samples are read when they are needed.

        Spaces that are not given are rebuilt on ``comm``, by default ``COMM_WORLD``.
        """
        (inputs, outputs), metadata = read_dataset(path, (input_space, output_space), comm)
        return cls.from_sides(SampleSet(*inputs), SampleSet(*outputs), metadata)

    @classmethod
    def from_sides(cls, inputs: SampleSet, outputs: SampleSet, metadata: dict[str, Any]) -> Dataset:
        """Internal: a dataset of vectors that are already read."""
        dataset = cls(inputs.layout.space, outputs.layout.space, inputs, outputs)
        dataset.metadata = dict(metadata)
        return dataset

    @property
    def input_space(self) -> fem.FunctionSpace | int:
        return self._inputs.layout.space

    @property
    def output_space(self) -> fem.FunctionSpace:
        return self._outputs.layout.space

    @property
    def inputs(self) -> SampleSet:
        """The inputs, each made when it is asked for."""
        return self._inputs

    @property
    def outputs(self) -> SampleSet:
        """The outputs, each made when it is asked for."""
        return self._outputs

    def __len__(self) -> int:
        return len(self._outputs)

    def __getitem__(self, index: Any) -> Any:
        pair = self._inputs[index], self._outputs[index]
        return self.from_sides(*pair, self.metadata) if isinstance(pair[1], SampleSet) else pair

    def __iter__(self) -> Iterator[tuple[Any, fem.Function]]:
        return zip(self._inputs, self._outputs, strict=True)

    def __repr__(self) -> str:
        return f"<Dataset of {len(self)} samples>"

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file, atomically, that does not depend on the number of ranks."""
        layouts = self._inputs.layout, self._outputs.layout
        write_dataset(path, layouts, (self._inputs.rows, self._outputs.rows), self.metadata)

    def with_noise(self, level: float, seed: int = 0, *, outputs: bool = True) -> Dataset:
        """A copy with the noise of ``add_noise``; on the inputs alone if not ``outputs``."""
        require_number("The noise level", level, zero=True)
        require_number("seed", seed, zero=True, whole=True)
        if level == 0:
            return self[:]
        # The third number keeps this noise apart from the samples that generate draws.
        noisy = self._outputs.with_noise(level, (seed, 1, 1)) if outputs else self._outputs
        return self.from_sides(self._inputs.with_noise(level, (seed, 0, 1)), noisy, self.metadata)
