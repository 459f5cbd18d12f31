"""Rows of a few numbers, some of which may be named categories."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.fem.spaces.part_layout import PartLayout
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import InnerProduct


def code_of(label: str) -> float:
    """The number in [1, 2) that stands for a category. Ranks agree on it without talking."""
    digest = hashlib.sha256(label.encode(errors="surrogatepass")).digest()
    return 1 + (int.from_bytes(digest[:8]) >> 12) / 2**52


class ParameterLayout(PartLayout):
    """A few real numbers, which every rank holds.

    Attributes:
        labels: The categories met so far, by their codes.
    """

    is_complex = False

    def __init__(self, count: int, comm: MPI.Comm, labels: Iterable[str] = ()) -> None:
        self.space = self.size = self.local_size = int(count)
        self.comm, self.columns = comm, np.arange(count)
        self.inner = InnerProduct(count)
        self.clouds: list[Cloud] = []
        self.labels = {code_of(label): label for label in labels}

    def coded(self, entry: Any) -> Any:
        """The code of a category. Numbers stay, even as the text that NumPy makes of mixed rows."""
        if not isinstance(entry, str):
            return entry
        try:
            return float(entry)
        except ValueError:
            self.labels[code := code_of(entry)] = str(entry)
            return code

    def is_label(self, rows: np.ndarray) -> np.ndarray:
        return np.isin(rows, list(self.labels))

    def function(self, row: np.ndarray) -> np.ndarray:
        """The row as the user gave it: an array of objects if it has categories."""
        if self.labels and self.is_label(row).any():
            return np.array([self.labels.get(value, value) for value in row.tolist()], object)
        return np.array(row)

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        return rows if self.comm.rank == 0 else None
