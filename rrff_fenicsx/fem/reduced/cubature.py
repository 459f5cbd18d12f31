"""Chooses a few weighted cells whose shares stand for the whole projected equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.fem.forms.equations import Equations
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.reduced.cell_sample import CellSample, cells_of_integrals
from rrff_fenicsx.fem.solving.basis import Basis
from rrff_fenicsx.parallel.collective import on_root

_MOST_CANDIDATES, _MOST_ROWS, _MOST_ENTRIES = 4000, 2400, 2e7
_SCOUTS = 4
_ANCHORS = 24  # Samples whose own Jacobian is taken. The others borrow the nearest one's.
# At a solution the shares cancel, so weights of zero would fit. Samples are moved off it, by these
# multiples of the accuracy: along the other solutions, and along all modes alike. More of the
# latter would spend the cells on stresses that no solution has.
_SMOOTH, _ROUGH = 30, 0.2


class Sample(NamedTuple):
    """A solve to learn from, with the scale of each field's error."""

    values: Values
    x: np.ndarray
    scales: np.ndarray


class Rule(NamedTuple):
    """This rank's cells and their weights, the cells on all ranks, and what they were fitted to."""

    cells: np.ndarray
    weights: np.ndarray
    total: int
    modes: int
    accuracy: float


def modes_at(
    equations: Equations, basis: Basis, count: int, entries: list[np.ndarray]
) -> list[np.ndarray]:
    """For each block, the first modes at some entries of ``x.array``, along a last axis."""
    fields = equations.fields
    modes = [np.empty((count, *some.shape), fields.dtype) for some in entries]
    for j in range(count):
        for block, whole, some in zip(
            modes, equations.ghosted(basis.mode(j)), entries, strict=True
        ):
            block[j] = whole[some]
    return [np.ascontiguousarray(np.moveaxis(block, 0, -1)) for block in modes]


def fit_rule(
    equations: Equations,
    basis: Basis,
    samples: Sequence[Sample],
    jacobian_at: Callable[[Sample], np.ndarray],
    accuracy: float,
) -> Rule:
    """Empirical cubature. Collective.

    Each sample's residual is multiplied by the inverse of a projected Jacobian near it, so that
    the fit bounds the relative error of the solution by about ``accuracy``.
    """
    comm, count, rng = equations.fields.comm, len(basis), np.random.default_rng(0)
    coordinates = np.array([basis.project(sample.x) for sample in samples])
    shapes = coordinates / [sample.scales[basis.field_of] for sample in samples]
    shapes /= np.linalg.norm(shapes)
    each = min(count, max(1, _MOST_ROWS // len(samples) // (1 + np.iscomplexobj(shapes))))
    rows, targets = [], []
    with equations.borrowed():
        typical = np.median([sample.scales for sample in samples], axis=0)[basis.field_of]
        anchors = _anchors(coordinates / typical)
        inverses = {i: np.linalg.inv(jacobian_at(samples[i])) for i in np.unique(anchors)}
        cells = _candidates(equations, basis, samples, inverses[anchors[-1]])
        candidates = CellSample(equations, cells)
        tests = [modes.conj() for modes in modes_at(equations, basis, count, candidates.tested)]
        for sample, anchor in zip(samples, anchors, strict=True):
            scales = sample.scales[basis.field_of]
            smooth = _SMOOTH * rng.standard_normal(len(samples)) @ shapes
            offset = (smooth + _ROUGH * rng.standard_normal(count) / count**0.5) * scales * accuracy
            mixing = np.linalg.qr(rng.standard_normal((count, each)))[0].T * np.sqrt(count / each)
            to_error = mixing @ (inverses[anchor] / scales[:, None])
            equations.recall(sample.values)
            target = to_error @ basis.project(equations.residual(sample.x + basis.expand(offset)))
            if np.isfinite(target).all():
                pairs = zip(candidates.vectors(), tests, strict=True)
                projected = sum((share[:, None] @ test)[:, 0] for share, test in pairs)
                rows.append(projected @ to_error.T)
                targets.append(target)
    if not rows:
        raise np.linalg.LinAlgError("No sample has a finite residual.")
    parts = comm.gather(np.hstack(rows).view(float))

    def solve() -> list[np.ndarray]:
        # Imported late: SciPy takes a tenth of a short program's time to load.
        from rrff_fenicsx.regression.reduction.sparse_weights import sparse_weights

        assert parts is not None
        misfit = accuracy * np.sqrt(len(targets))
        weights = sparse_weights(np.vstack(parts), np.hstack(targets).view(float), misfit)
        return np.split(weights, np.cumsum([len(part) for part in parts])[:-1])

    weights = on_root(comm, solve)[comm.rank]
    used = weights > 0
    total = comm.allreduce(int(used.sum()))
    return Rule(candidates.cells[used], weights[used], total, count, accuracy)


def _anchors(points: np.ndarray) -> np.ndarray:
    """For each point, the nearest of a few that lie far apart."""
    anchors, distances = np.zeros(len(points), int), np.full(len(points), np.inf)
    for _ in range(_ANCHORS):
        farthest = distances.argmax()
        own = np.linalg.norm(points - points[farthest], axis=1)
        anchors[own < distances] = farthest
        distances = np.minimum(distances, own)
    return anchors


def _candidates(
    equations: Equations, basis: Basis, samples: Sequence[Sample], inverse: np.ndarray
) -> np.ndarray:
    """All cells of a small mesh. Of a large one, a draw that favours those with large shares."""
    fields = equations.fields
    cells = np.unique(np.concatenate(cells_of_integrals(equations.vector_forms)))
    width = sum(u.function_space.element.space_dimension for u in equations.functions)
    share = min(_MOST_CANDIDATES, _MOST_ENTRIES / (width * len(basis)))
    share /= fields.comm.allreduce(len(cells))
    if share >= 1:
        return cells
    whole, rng = CellSample(equations, cells), np.random.default_rng(1)
    squares = np.zeros(len(cells))
    for i in np.linspace(0, len(samples) - 1, _SCOUTS).astype(int):
        equations.recall(samples[i].values)
        equations.set_state(samples[i].x)
        shares = whole.vectors()
        for _ in range(4):
            direction = rng.standard_normal(len(basis)) / samples[i].scales[basis.field_of]
            test = equations.ghosted(basis.expand(inverse.conj().T @ direction))
            triples = zip(shares, test, whole.tested, strict=True)
            sizes = abs(np.sum([(s * t[at].conj()).sum(axis=1) for s, t, at in triples], 0)) ** 2
            squares += sizes / (fields.comm.allreduce(sizes.sum()) or 1)
    odds = np.sqrt(squares)
    odds += 0.3 * odds.sum() / max(len(odds), 1) + 1e-300
    draw = np.argsort(rng.exponential(size=len(cells)) / odds)
    return np.sort(cells[draw[: int(share * len(cells))]])
