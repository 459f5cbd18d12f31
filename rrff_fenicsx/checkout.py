"""Finds ``solvers/`` and ``meshes/`` when the package is imported from a source checkout.

Installation maps those two top-level folders into the package. Python started in the checkout's
root finds the source folder before the installed one, and would miss them.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent


class _CheckoutFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in ("rrff_fenicsx.solvers", "rrff_fenicsx.meshes"):
            return PathFinder.find_spec(name, [str(_ROOT)])
        return None


def map_checkout_folders() -> None:
    if not (_ROOT / "rrff_fenicsx" / "solvers").is_dir():
        sys.meta_path.insert(0, _CheckoutFinder())
