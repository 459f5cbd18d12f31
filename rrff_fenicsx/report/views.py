"""Where a part is wrong: cases beside the truth, and the map of the error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import counted
from rrff_fenicsx.fem.spaces.field import field_paths
from rrff_fenicsx.report.measuring import Measured, Tester
from rrff_fenicsx.report.surface import Surface

_MOST_EVALUATIONS = 2e6
_EXPECTED = "The error on held-out samples, as a share of its largest value"
_MOST_ROWS, _MOST_PARITY_PLOTS = 20, 6


class Picture(NamedTuple):
    """``draw`` takes the module of figures, which only rank 0 needs, and gives the address."""

    caption: str
    draw: Callable[[Any], str]


class View(NamedTuple):
    """Pictures, a table, or both."""

    title: str
    pictures: Sequence[Picture] = ()
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()


def percent(fraction: float) -> str:
    if not np.isfinite(fraction):
        return "undefined"
    return f"{100 * fraction:.3g}%" if fraction < 10 else f"{100 * fraction:,.0f}%"


class FieldViews:
    """For a part that is a Function, or one a time. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._surface, self._paths = Surface(space.mesh), field_paths(space)
        self._solid = space.mesh.topology.dim == 3

    def compared(self, tester: Tester, part: int, measured: Measured) -> list[View]:
        views = []
        for title, index in _cases(measured):
            true, predicted, when = _worst_step(*tester.pair(index)[part])
            points, pictures = self._surface.points(true.function_space.mesh), []
            for path in self._paths:
                right, found = (self._surface.values(u, path) for u in (true, predicted))
                pictures += self._side_by_side(points, right, found, _field_name(path))
            views.append(View(title + when, pictures))
        return [*views, self._error_map(tester, part, points)]

    def expected(self, std: Any) -> list[View]:
        """Without test data: the deviation that the fit found on its held-out samples."""
        steps = std if isinstance(std, list) else [std]
        squares = [
            np.mean([_sizes(self._surface.values(u, path)) ** 2 for u in steps], axis=0)
            for path in self._paths
        ]
        points = self._surface.points(steps[0].function_space.mesh)
        squares = [own / (own.max(initial=0) or 1) for own in squares]
        return [View(_EXPECTED, self._maps(points, squares))]

    def _error_map(self, tester: Tester, part: int, points: np.ndarray) -> View:
        affordable = int(_MOST_EVALUATIONS / (self._surface.size * len(self._paths)))
        some = tester.some(int(np.clip(affordable, 10, 200)))
        total = np.zeros((len(self._paths), *points.shape[:2]))
        for index in some:
            true, predicted, when = _worst_step(*tester.pair(index)[part])
            true.x.array[:] -= predicted.x.array
            total += [_sizes(self._surface.values(true, path)) ** 2 for path in self._paths]
        squares = list(total / len(some))
        title = f"The error over {counted(len(some), 'test sample')}"
        title += ", each at its worst time" * bool(when)
        return View(title, self._maps(points, squares))

    def _maps(self, points: np.ndarray, squares: list[np.ndarray]) -> list[Picture]:
        sides = {"": False, ", from behind": True} if self._solid else {"": False}
        return [
            self._picture(
                f"Root mean square error{_field_name(path)}{side}",
                points,
                np.sqrt(own),
                colours="inferno",
                behind=behind,
            )
            for path, own in zip(self._paths, squares, strict=True)
            for side, behind in sides.items()
        ]

    def _side_by_side(
        self, points: np.ndarray, true: np.ndarray, predicted: np.ndarray, name: str
    ) -> list[Picture]:
        signed = true.shape[2] == 1 and not (true.imag.any() or predicted.imag.any())
        shown = [values[..., 0].real if signed else _sizes(values) for values in (true, predicted)]
        limits = np.min(shown, initial=np.inf), np.max(shown, initial=-np.inf)
        kind = name if signed else f"{name}, magnitude"
        return [
            self._picture(f"Truth{kind}", points, shown[0], limits=limits),
            self._picture(f"Prediction{kind}", points, shown[1], limits=limits),
            self._picture(f"Error{name}", points, _sizes(predicted - true), colours="inferno"),
        ]

    def _picture(self, caption: str, points: np.ndarray, values: np.ndarray, **how: Any) -> Picture:
        lines = self._surface.dim == 1
        return Picture(caption, lambda figures: figures.field(points, values, lines=lines, **how))


class NumberViews:
    """For a part that is a row of numbers, or one a time. All calls are collective."""

    def __init__(self, count: int, headings: list[str]) -> None:
        self._names = headings if len(headings) == count else [f"number {i}" for i in range(count)]

    def compared(self, tester: Tester, part: int, measured: Measured) -> list[View]:
        views = []
        for title, index in _cases(measured):
            true, predicted, when = _worst_step(*tester.pair(index)[part])
            rows = self._table(true, predicted, predicted - true)
            views.append(View(title + when, (), ("", "Truth", "Prediction", "Error"), rows))
        pairs = np.array([tester.pair(index)[part] for index in tester.some(200)])
        true, predicted = (pairs[:, i].reshape(-1, len(self._names)) for i in (0, 1))
        worst = np.argsort(-np.mean((predicted - true) ** 2, axis=0), kind="stable")
        pictures = [
            _parity(self._names[i], true[:, i], predicted[:, i])
            for i in sorted(worst[:_MOST_PARITY_PLOTS])
        ]
        return [*views, View(f"The predictions for {counted(len(pairs), 'test sample')}", pictures)]

    def expected(self, std: np.ndarray) -> list[View]:
        sizes = np.sqrt(np.mean(np.atleast_2d(std) ** 2, axis=0))
        if len(sizes) == 1:
            return [View("A single number has no map of its error")]
        return [View(_EXPECTED, (), ("", "Error"), self._table(sizes / (sizes.max() or 1)))]

    def _table(self, *columns: np.ndarray) -> list[tuple[Any, ...]]:
        """The rows whose last column is largest, in their own order."""
        kept = sorted(np.argsort(-abs(columns[-1]), kind="stable")[:_MOST_ROWS])
        return [(self._names[i], *(float(column[i]) for column in columns)) for i in kept]


def _parity(name: str, true: np.ndarray, predicted: np.ndarray) -> Picture:
    return Picture(name, lambda figures: figures.parity(true, predicted))


def _cases(measured: Measured) -> list[tuple[str, int]]:
    order = np.argsort(measured.errors, kind="stable")
    cases = {"median": int(order[len(order) // 2]), "worst": int(order[-1])}
    return [
        (f"The {name} case: sample {i}, with an error of {percent(measured.errors[i])}", i)
        for name, i in cases.items()
    ]


def _worst_step(true: Any, predicted: Any) -> tuple[Any, Any, str]:
    """Of a history, the step with the largest error, and words for its time."""
    if isinstance(true, list):
        comm, pairs = true[0].function_space.mesh.comm, zip(true, predicted, strict=True)
        gaps = [abs(u.x.array - v.x.array).max(initial=0) for u, v in pairs]
        step = int(np.max(comm.allgather(gaps), axis=0).argmax())
    elif isinstance(true, np.ndarray) and true.ndim == 2:
        step = int(abs(true - predicted).max(axis=1).argmax())
    else:
        return true, predicted, ""
    return true[step], predicted[step], f", at its worst time, {true.times[step]:.4g}"


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=2)


def _field_name(path: tuple[int, ...]) -> str:
    return f" in field {'.'.join(map(str, path))}" if path else ""
