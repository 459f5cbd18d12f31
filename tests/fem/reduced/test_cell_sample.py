import numpy as np
import pytest
from scipy import optimize

import live_problems as live
from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.reduced.cell_sample import CellSample
from rrff_fenicsx.regression.reduction.sparse_weights import sparse_weights


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(live.diffusion, marks=pytest.mark.complex),
        live.discontinuous,
        live.edges,
        live.blocked_cavity,
    ],
)
def test_shares_of_two_halves_add_up_to_dolfinx_assembly(comm, make):
    case, rng = make(), np.random.default_rng(comm.rank)
    case.set(np.array([0.3, -0.2, 0.5]))
    equations = live.equations_of(case.problem)
    fields, problem = equations.fields, case.problem
    x, direction = equations.with_conditions(0.1 * fields.random(rng)), fields.random(rng)
    problem.x.setArray(x)
    problem.solver.computeJacobian(problem.x, problem.A)
    problem.solver.computeFunction(problem.x, problem.b)
    cells = np.arange(len(cell_nodes(equations.mesh)))
    halves = [CellSample(equations, half) for half in (cells[::2], cells[1::2])]
    ghosted = [block.copy() for block in equations.ghosted(direction)]

    def products(half):
        shares = [np.zeros(tested.shape, fields.dtype) for tested in half.tested]
        columns = [block[read, None] for block, read in zip(ghosted, half.read, strict=True)]
        for block, cells, values in half.products(columns):
            shares[block][cells] += values[..., 0]
        return shares

    expected = problem.b.array_r, fields.times(problem.A, direction)
    for shares_of, whole in zip((CellSample.vectors, products), expected, strict=True):
        blocks = equations.ghosted(fields.zeros())
        for half in halves:
            for block, tested, shares in zip(blocks, half.tested, shares_of(half), strict=True):
                np.add.at(block, tested.ravel(), shares.ravel())
        assert np.allclose(equations.assembled(), whole, rtol=1e-10, atol=1e-12)


def test_sparse_weights_stop_early_or_reach_scipys_optimum():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 900)[:, None]
    shares = np.cos(40 * t * rng.random(200) + rng.random(200))
    target = shares.mean(axis=0)
    weights = sparse_weights(shares, target, 1e-4)
    assert weights.min() >= 0
    assert np.count_nonzero(weights) < 40
    assert np.linalg.norm(weights @ shares - target) <= 1e-4

    shares, target = rng.standard_normal((40, 200)), rng.standard_normal(200)
    assert np.allclose(sparse_weights(shares, target, 0), optimize.nnls(shares.T, target)[0])
