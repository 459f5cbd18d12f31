"""Run as ``PYTHONPATH=tests python tests/io/formats/make.py``."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from maps import pairs, square
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.io.storage.container import FORMAT_VERSION
from rrff_fenicsx.solvers import Darcy

folder, points = Path(__file__).parent, np.random.default_rng(0).random((15, 3))[:, :2]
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
blend = rf.Surrogate(2, V).fit(*pairs(2, V, 12))
assert blend.info["kernels"] > 1

expected = {"output": evaluate_at(data.output_space, points)(data.outputs[5])}
for kind, surrogate in (("kernel", kernel), ("blend", blend), ("features", features)):
    surrogate.save(folder / f"model-{kind}-{FORMAT_VERSION}.h5")
    result = surrogate.uncertainty(data.inputs[5] if kind == "kernel" else [1, 1.1], 0.5)
    for name, function in ((kind, result.prediction), (f"{kind}_std", result.std)):
        expected[name] = evaluate_at(function.function_space, points)(function)
    expected[f"{kind}_bound"] = result.bound
np.savez(folder / f"expected-{FORMAT_VERSION}.npz", **expected)
