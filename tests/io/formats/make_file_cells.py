"""Run as ``PYTHONPATH=tests python tests/io/formats/make_file_cells.py``."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import rrff_fenicsx as rf
from hybrid_meshes import MESHES, add_array, grid_of, save
from rrff_fenicsx.io.storage.container import FORMAT_VERSION

folder = Path(__file__).parent
if (target := folder / f"dataset-cells-{FORMAT_VERSION}.h5").exists():
    sys.exit(f"{target} exists, and must stay as it is.")

outputs = {}
for name in ("solids20", "polyhedra"):
    grid = grid_of(MESHES[name]())
    add_array(grid.GetPointData(), name, np.arange(grid.GetNumberOfPoints()) / 7)
    outputs[name] = [save(grid, folder / f"{name}-{FORMAT_VERSION}.vtu")] * 2
with tempfile.TemporaryDirectory() as scratch:
    np.save(Path(scratch, "mu.npy"), [[1.0], [2.0]])
    dataset = rf.read_dataset(Path(scratch, "mu.npy"), outputs, parameters=True)
del dataset.metadata["read"]  # It has the paths of the files.
dataset.save(target)
