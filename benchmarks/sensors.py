"""An observer beside SciPy's interpolator on the same sensors: 4 parameters and 100 samples."""

import timeit
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import RBFInterpolator

import rrff_fenicsx as rf
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.fem.transfer.point_space import evaluate_at

MAPS = {
    "wave": lambda x, p: 2 + p[3] * np.sin(3 * p[0] * x[0] + 3 * p[1] * x[1] + p[2]),
    "spot": lambda x, p: p[3] / (1 + (5 + 20 * p[2]) * ((x[0] - p[0]) ** 2 + (x[1] - p[1]) ** 2)),
}


def run(sizes: tuple[int, ...] = (20, 200)) -> Iterator[dict]:
    rng = np.random.default_rng(0)
    rows, points = rng.uniform(0.2, 1, (150, 4)), rng.random((25, 2))
    for n in sizes:
        V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, n, n), ("Lagrange", 1))
        for name, values in MAPS.items():
            fields = [interpolate_callable(lambda x, p=p, f=values: f(x, p), V) for p in rows]
            readings = np.array(list(map(evaluate_at(V, points), fields)))[..., 0]
            surrogate = rf.Surrogate(4, V, local_correction=False).fit(rows[:100], fields[:100])
            g, peer = surrogate.observe(points), RBFInterpolator(rows[:100], readings[:100])
            calls = [lambda g=g, x=rows[-1]: g(x), lambda f=peer, x=rows[-1:]: f(x)]
            # In turns, so that a machine whose speed drifts favours neither.
            turns = [[timeit.timeit(call, number=20) for call in calls] for _ in range(25)]
            own, other = 1e6 * np.median(turns, axis=0) / 20
            batch = min(timeit.repeat(lambda g=g: g(rows), number=1)) / len(rows)
            yield {
                "map": name,
                "dofs": (n + 1) ** 2,
                "kernels": surrogate.info["kernels"],
                "observer_us": own,
                "in_a_batch_us": 1e6 * batch,
                "rbf_us": other,
                "observer_error_%": 100 * rf.relative_error(g(rows[100:]), readings[100:]),
                "rbf_error_%": 100 * rf.relative_error(peer(rows[100:]), readings[100:]),
            }
