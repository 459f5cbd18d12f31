"""The vectors that a pipeline sees of a side's parts.

Fields pass as they are. A category becomes one number for each of its labels. Beside a field, and
as an output, a number is a field of one node, which rank 0 owns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.layout import Layout
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout, code_of
from rrff_fenicsx.fem.spaces.parts import Joined, as_parts
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import ChangedSnapshots, InnerProduct, Snapshots

# For each number of a part: its category's labels, or none.
Categories = list[list[str]]


class NumberPart:
    """One part of numbers, held by all ranks if ``shared``, and otherwise by rank 0."""

    def __init__(
        self, layout: ParameterLayout, categories: Categories, shared: bool, title: str
    ) -> None:
        self._layout, self._shared, self._title = layout, shared, title
        self.categories = categories or [[] for _ in range(layout.size)]
        widths = [len(labels) or 1 for labels in self.categories]
        self._sources = np.repeat(np.arange(layout.size), np.array(widths, int))
        self._codes = np.array([c for ls in self.categories for c in [*map(code_of, ls)] or [0]])
        self._numeric = self._codes == 0
        self._holds = shared or layout.comm.rank == 0
        self.size = sum(widths)
        self.local_size = self.size if self._holds else 0
        self.columns = np.arange(self.local_size)
        self.inner = self.h1 = InnerProduct(self.size, comm=None if shared else layout.comm)
        self.gradient = replace(self.inner, weigh=np.zeros_like)
        n, starts = int(self._holds), np.cumsum([0, *widths])
        self.clouds = [
            Cloud(np.empty((n, 0)), np.ones(n), np.arange(n), width, n * int(start))
            for width, start in zip([] if shared else widths, starts, strict=False)
        ]

    def matrices(self) -> list[None]:
        return [None] * len(self.clouds)

    def pack(self, rows: np.ndarray) -> np.ndarray:
        if self._layout.labels or not self._numeric.all():
            if not (known := self.known(rows)).all():
                raise self._unknown(rows, *np.argwhere(~known)[0])
            rows = rows[:, self._sources]
            rows = np.where(self._numeric, rows, rows == self._codes)
        return rows[:, : self.local_size]

    def pack_change(self, row: np.ndarray) -> np.ndarray:
        """A category cannot change by a little."""
        stray = self._layout.is_label(row)[self._sources] & self._numeric
        if stray.any():
            raise self._unknown(row[None], 0, self._sources[stray.argmax()])
        return (row[self._sources] * self._numeric)[: self.local_size]

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        """Outputs or gradients on all ranks, with zero for each category. Collective."""
        if not self._shared and self._layout.comm.size > 1:
            rows = self._layout.comm.bcast(rows)
        if self._numeric.all():
            return rows
        values = np.zeros((len(rows), self._layout.size))
        values[:, self._sources[self._numeric]] = rows[:, self._numeric]
        return values

    def known(self, rows: np.ndarray) -> np.ndarray:
        """Which entries are numbers where numbers belong, or labels that the model has met."""
        known = ~self._layout.is_label(rows)
        for column, labels in enumerate(self.categories):
            if labels:
                known[:, column] = np.isin(rows[:, column], [*map(code_of, labels)])
        return known

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        return self._layout.gather(rows)

    def _unknown(self, rows: np.ndarray, sample: int, column: int) -> InputError:
        value = float(rows[sample, column])
        expected = f"one of {self.categories[column]}" if self.categories[column] else "a number"
        return InputError(
            f"Entry {column} of the {self._title} is {self._layout.labels.get(value, value)!r}, "
            f"but the model was fitted with {expected} there."
        )


class PipelineSide(Joined):
    """A side for a pipeline. ``pack`` turns the rows of ``layout`` into its vectors.

    Args:
        layout: Of the inputs, or of one part of the outputs.
        role: ``"input"`` or ``"output"``.
        categories: For each part; by default there are none.
    """

    def __init__(
        self, layout: Layout, role: str, categories: list[Categories] | None = None
    ) -> None:
        self.layout: Any = layout
        self._stored = as_parts(layout)
        stored, titles = self._stored.parts, self._stored.structure.titles(role)
        self.categories = categories or [[] for _ in stored]
        self._shared = role == "input" and all(isinstance(p, ParameterLayout) for p in stored)
        parts = [
            NumberPart(part, labels, self._shared, title)
            if isinstance(part, ParameterLayout)
            else part
            for part, labels, title in zip(stored, self.categories, titles, strict=True)
        ]
        super().__init__(parts, layout.comm)

    @cached_property
    def clouds(self) -> list[Cloud]:
        return [
            replace(cloud, start=own.start + cloud.start)
            for part, own in zip(self.parts, self.slices, strict=True)
            for cloud in part.clouds
        ]

    @cached_property
    def category_columns(self) -> list[tuple[slice, int]]:
        """For each category, where this rank's vector has its labels, and how many there are."""
        found = []
        for part, own in zip(self.parts, self.slices, strict=True):
            start = own.start
            for labels in part.categories if isinstance(part, NumberPart) else ():
                stop = min(start + (len(labels) or 1), own.stop)
                found += [(slice(start, stop), len(labels))] * bool(labels)
                start = stop
        return found

    @cached_property
    def inner(self) -> InnerProduct:
        return self._sum([part.inner for part in self.parts])

    @cached_property
    def gradient(self) -> InnerProduct:
        return self._sum([part.gradient for part in self.parts])

    @cached_property
    def h1(self) -> InnerProduct:
        return self._sum([part.h1 for part in self.parts])

    def matrices(self) -> list[Any]:
        """For each cloud, its mass and stiffness matrix, or ``None``."""
        return [pair for part in self.parts for pair in part.matrices()]

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """Not collective."""
        return self._each(rows, self._stored.slices, NumberPart.pack)

    def pack_change(self, row: np.ndarray) -> np.ndarray:
        """A direction in which to differentiate."""
        return self._each(row, self._stored.slices, NumberPart.pack_change)

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        """Collective."""
        return self._each(rows, self.slices, NumberPart.unpack)

    def packed(self, snapshots: Snapshots) -> Snapshots:
        fields = not any(isinstance(part, NumberPart) for part in self.parts)
        return snapshots if fields else ChangedSnapshots(snapshots, self.pack)

    def pack_known(self, rows: np.ndarray) -> np.ndarray | None:
        """Those rows whose categories the model has met, if there are any."""
        known = np.ones(len(rows), bool)
        for part, own in zip(self.parts, self._stored.slices, strict=True):
            if isinstance(part, NumberPart):
                known &= part.known(rows[:, own]).all(axis=1)
        return self.pack(rows[known]) if known.any() else None

    def columns_from(self, stored: list[np.ndarray]) -> np.ndarray:
        """The columns in a file, given those of each part of ``layout``."""
        pairs = zip(self.parts, stored, strict=True)
        return self.join_columns([p.columns if isinstance(p, NumberPart) else c for p, c in pairs])

    def _each(self, rows: np.ndarray, slices: list[slice], change: Callable) -> np.ndarray:
        pieces = [
            change(part, rows[..., own]) if isinstance(part, NumberPart) else rows[..., own]
            for part, own in zip(self.parts, slices, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1)

    def _sum(self, products: list[InnerProduct]) -> InnerProduct:
        def weigh(rows: np.ndarray) -> np.ndarray:
            pairs = zip(products, self.slices, strict=True)
            return np.hstack([product.weigh(rows[:, own]) for product, own in pairs])

        if len(products) == 1:
            return products[0]
        return InnerProduct(self.size, weigh, None if self._shared else self.comm)


def find_categories(layout: Layout, rows: Snapshots, title: str) -> Categories:
    """The labels in each column of one part's samples. Not collective."""
    if not isinstance(layout, ParameterLayout) or not layout.labels or not len(rows):
        return []
    categories, values = [], rows[:]
    for column, (codes, text) in enumerate(zip(values.T, layout.is_label(values).T, strict=True)):
        if text.any() and not text.all():
            raise InputError(
                f"Entry {column} of the {title} is {layout.labels[codes[text.argmax()]]!r} in "
                f"sample {text.argmax()}, but a number in sample {text.argmin()}. Correct it, or "
                "give every category a name that is not a number."
            )
        categories.append(sorted({layout.labels[code] for code in codes[text]}))
    return categories
