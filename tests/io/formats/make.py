"""Run as ``PYTHONPATH=tests python tests/io/formats/make.py``. To try it, name another folder."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from maps import error_figures, pairs, square, wave
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.io.storage.container import FORMAT_VERSION
from rrff_fenicsx.solvers import Darcy

folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
points = np.random.default_rng(0).random((15, 3))[:, :2]
if (folder / f"expected-{FORMAT_VERSION}.npz").exists():
    sys.exit(f"The files of version {FORMAT_VERSION} exist, and must stay as they are.")

data = rf.generate(Darcy(size_factor=5, permeability="log-normal"), 40)
data[:6].save(folder / f"dataset-{FORMAT_VERSION}.h5")
kernel = rf.Surrogate(data.input_space, data.output_space, rf.AutoRRFF(max_rank=8)).fit(data)
assert kernel.info["local_rounds"] > 0
assert kernel.info["log_inputs"] > 0

domain = square(MPI.COMM_WORLD, 2)
parts = [basix.ufl.element(*element) for element in (("RT", "triangle", 1), ("DG", "triangle", 0))]
V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
features = rf.Surrogate(2, V, rf.RRFF(20, sigma=1)).fit(*pairs(2, V, 12))
blend = rf.Surrogate(2, V, local_correction=False).fit(*pairs(2, V, 30))
assert blend.info["kernels"] > 1

expected = {"output": evaluate_at(data.output_space, points)(data.outputs[5])}
for kind, surrogate in (("kernel", kernel), ("blend", blend), ("features", features)):
    surrogate.save(folder / f"model-{kind}-{FORMAT_VERSION}.h5")
    result = surrogate.uncertainty(data.inputs[5] if kind == "kernel" else [1, 1.1], 0.5)
    for name, function in ((kind, result.prediction), (f"{kind}_std", result.std)):
        expected[name] = evaluate_at(function.function_space, points)(function)
    expected[f"{kind}_bound"] = result.bound

rows = np.random.default_rng(1).uniform(0.5, 1.5, (20, 2))
P1, DG0 = (fem.functionspace(domain, element) for element in (("P", 1), ("DG", 0)))
sides = {"design": 2, "load": DG0}, {"u": P1, "peak": 2}
inputs = [{"design": [a, "xy"[i % 2]], "load": wave(DG0, b, 0)} for i, (a, b) in enumerate(rows)]
outputs = [
    {"u": wave(P1, a, i % 2, 100**b), "peak": [1e8 * np.sin(4 * a), 1e-4 * np.cos(5 * b)]}
    for i, (a, b) in enumerate(rows)
]
whole = rf.Dataset(*sides, inputs, outputs)
metadata = {"columns": {"design": ["size", "kind"]}}
datasets = {
    "parts": rf.Dataset.from_sides(
        whole.inputs[2:], whole.outputs[2:], metadata, whole.inputs[:2], np.arange(18) // 2
    )
}

times = np.linspace(0, 1, 5)
runs = ([wave(P1, 3 * a * t, b) for t in times] for a, b in rows)
datasets["time"] = rf.Dataset(2, P1, rows, runs, times=times)


def stretched(a, b):
    space = fem.functionspace(square(MPI.COMM_WORLD, 2), ("P", 1))
    space.mesh.geometry.x[:, 0] *= a
    return wave(space, 3, 3 * b)


shaped = (stretched(a, b) for a, b in rows)
datasets["shape"] = rf.Dataset(1, P1, rows[:, 1], shaped, varying_mesh=True)

options = {"parts": {"bounds": {"u": (0, None)}}, "time": {"times": times}}
options["shape"] = {"varying_mesh": True}
models = {
    kind: rf.Surrogate(data.input_space, data.output_space, **options[kind]).fit(data[3:])
    for kind, data in datasets.items()
}
for kind in ("time", "shape", "parts"):
    expected[kind] = error_figures(models[kind], datasets[kind][:3])
    if kind == "parts":
        domain.geometry.x[:] *= 2  # These two files also hold a move.
    models[kind].save(folder / f"model-{kind}-{FORMAT_VERSION}.h5")
    datasets[kind][:3].save(folder / f"dataset-{kind}-{FORMAT_VERSION}.h5")
np.savez(folder / f"expected-{FORMAT_VERSION}.npz", **expected)
