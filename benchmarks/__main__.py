"""``python -m benchmarks [NAME or MODULE:FUNCTION ...]``. Results go to results/benchmarks/.

``programs``, if named first, takes arguments of its own: see its ``--help``.
"""

import importlib
import json
import sys
from pathlib import Path

NAMES = {
    "rrff": "fits:darcy_rrff",
    "large": "fits:large_rrff",
    "navier-stokes": "fits:navier_stokes",
    "tuning": "fits:darcy_tuning",
    "steps": "steps:run",
    "log-inputs": "steps:log_inputs",
    "prediction": "prediction:run",
    "ranks": "scaling:ranks",
    "samples": "scaling:samples",
    "dofs": "scaling:dofs",
    "3d": "scaling:three_dimensions",
    "newton": "warm_starts:newton",
    "krylov": "warm_starts:krylov",
    "sweep": "warm_starts:sweep",
    "accelerator": "accelerator:ratios",
    "accelerator-bracket": "accelerator:bracket",
    "accelerator-block": "accelerator:thermal_block",
    "accelerator-large": "accelerator:large",
    "accelerator-cavity": "accelerator:cavity_sweeps",
    "accelerator-errors": "accelerator:errors",
    "accelerator-memory": "accelerator:memory",
    "accelerator-rivals": "accelerator_rivals:run",
    "programs": "program_ratios.comparison:run",
    "stress": "stress:run",
    "sensors": "sensors:run",
    "explorer": "explorer:run",
    "coverage": "coverage:run",
    "public": "parametric:public",
    "update": "fits:update",
    "trust": "trust:run",
    "parametric": "parametric:run",
    "few-samples": "parametric:few",
    "threads": "threads:run",
    "mesh-files": "mesh_files:run",
}

chosen, arguments = sys.argv[1:] or list(NAMES), []
if chosen[0] == "programs":
    chosen, arguments = chosen[:1], [chosen[1:]]
if unknown := {name for name in chosen if ":" not in name} - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
folder = Path("results/benchmarks")
folder.mkdir(parents=True, exist_ok=True)
for name in chosen:
    module, function = NAMES.get(name, name).split(":")
    print(f"== {name}", flush=True)
    rows = []
    for row in getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments):
        rows.append(row)
        cells = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
        print("  ".join(cells), flush=True)
    (folder / f"{name}.json").write_text(json.dumps(rows, indent=1))
