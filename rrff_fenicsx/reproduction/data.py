"""A benchmark's samples: generated once, then split and made noisy for each trial."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.generation.generate import generate
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.reproduction.cases import Case


def cached_dataset(name: str, case: Case, folder: Path, comm: MPI.Comm) -> Path:
    """The file of the case's samples, generated if it is not there. Collective."""
    count = case.train + case.test
    path = folder / f"{name}-{count}.h5"
    if not on_root(comm, path.exists):
        generate(case.problem(comm=comm), count, seed=0, path=path)
    return path


def split(dataset: Dataset, case: Case, trial: int, noise: float) -> tuple[Dataset, Dataset]:
    """Noise goes on the training pairs and the test inputs. Test outputs stay clean."""
    train, test = dataset[: len(dataset) - case.test], dataset[-case.test :]
    return train.with_noise(noise, 2 * trial), test.with_noise(noise, 2 * trial + 1, outputs=False)


def arrays(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The DOF vectors of a dataset on one rank, in the order of ``grid_points``."""
    inputs, outputs = (side.block(slice(None)) for side in (dataset.inputs, dataset.outputs))
    return inputs[:, :: 1 + dataset.inputs.layout.is_complex], outputs[
        :, :: 1 + dataset.outputs.layout.is_complex
    ]


def grid_points(space: Any) -> np.ndarray:
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


def two_thirds(points: np.ndarray, by_axis: bool) -> np.ndarray:
    """The points of a regular grid that the paper's coarse grid keeps."""
    lines = [np.unique(axis.round(9), return_inverse=True)[1] for axis in points.T]
    flat = np.ravel_multi_index(lines, [line.max() + 1 for line in lines])
    return np.flatnonzero((np.array(lines if by_axis else [flat]) % 3 != 2).all(axis=0))
