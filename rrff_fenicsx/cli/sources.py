"""Turns the file options of a command into samples."""

from __future__ import annotations

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.hdf5 import open_hdf5
from rrff_fenicsx.io.samples.reader import Samples, read_samples
from rrff_fenicsx.io.storage.container import kind_of
from rrff_fenicsx.parallel.collective import on_root


@dataclass
class Sources:
    """``data`` is a dataset file, or a file of arrays that holds both sides."""

    data: str | None
    inputs: str | None
    outputs: str | None
    points: str | None
    input_points: str | None
    output_points: str | None
    mesh: str | None
    parameters: bool
    samples_axis: Any
    grid_order: Any
    decimal: Any
    header: bool | None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Sources:
        return cls(**{field.name: options.get(field.name) for field in fields(cls)})  # type: ignore[arg-type]

    def require_apart_from(self, output: Path, *more: str) -> None:
        """Refuse to write over a file that is being read."""
        for source in filter(lambda value: isinstance(value, str), [*vars(self).values(), *more]):
            if output.resolve() in {
                Path(name).resolve() for name in (source, source.rpartition(":")[0])
            }:
                raise InputError(f"{output} is read by this command. Choose another --output.")

    def pairs(self) -> Dataset:
        if self._is_dataset(self.data):
            return self._dataset()
        inputs = self._read("inputs", self.inputs, self.input_points)
        outputs = self._read("outputs", self.outputs, self.output_points, inputs)
        return Dataset(inputs.space, outputs.space, inputs, outputs)

    def only_inputs(self) -> Any:
        if self.data is None and self._is_dataset(self.inputs):
            self.data, self.inputs = self.inputs, None
        if self._is_dataset(self.data):
            return self._dataset().inputs
        return self._read("inputs", self.inputs, self.input_points)

    def _dataset(self) -> Dataset:
        for name, value in vars(self).items():
            if value and name not in ("data", "parameters"):
                flag = name.replace("_", "-")
                raise InputError(f"{self.data} is a whole dataset, so --{flag} does not apply.")
        return Dataset.load(str(self.data))

    def _read(
        self, role: Any, source: str | None, points: str | None, share: Samples | None = None
    ) -> Samples:
        if (source := source or self.data) is None:
            raise InputError(f"Name a data file, or give --{role} FILE[:KEY].")
        return read_samples(
            source,
            points=points or self.points,
            mesh=self.mesh,
            samples_axis=self.samples_axis,
            parameters=self.parameters and role == "inputs",
            grid_order=self.grid_order,
            decimal=self.decimal,
            header=self.header,
            role=role,
            share=share,
        )

    @staticmethod
    def _is_dataset(source: str | None) -> bool:
        def is_ours() -> bool:
            if source is None or not (Path(source).is_file() and h5py.is_hdf5(source)):
                return False
            with open_hdf5(source) as file:
                return kind_of(file) is not None

        return on_root(MPI.COMM_WORLD, is_ours)
