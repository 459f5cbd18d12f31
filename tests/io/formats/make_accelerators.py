"""Run as ``PYTHONPATH=tests python tests/io/formats/make_accelerators.py``."""

import sys
from pathlib import Path

import pytest

import live_problems as live
import rrff_fenicsx as rf
from prices import use_prices
from rrff_fenicsx.io.storage.container import FORMAT_VERSION

for make in (live.blocks, live.diffusion):
    path = Path(__file__).with_name(f"accelerator-{make.__name__}-{FORMAT_VERSION}.h5")
    if path.exists():
        sys.exit(f"{path} exists, and must stay as it is.")
    case = make()
    with pytest.MonkeyPatch.context() as patch:
        use_prices(patch)
        fast = rf.Accelerator(case.problem, 1e-3)
        live.sweep(fast, case, make(), 45)
        fast.save(path)
