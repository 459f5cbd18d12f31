"""Bundled gmsh geometries, with size fields and named groups."""

from pathlib import Path

from rrff_fenicsx.errors import InputError

__all__ = ["mesh_names", "mesh_path"]

_FOLDER = Path(__file__).resolve().parent


def mesh_names() -> list[str]:
    """The names of the bundled geometries."""
    return sorted(path.stem for path in _FOLDER.glob("*.geo"))


def mesh_path(name: str) -> Path:
    """The ``.geo`` file of a bundled geometry, such as ``"graded_square"``."""
    stem = name.removesuffix(".geo")
    if stem not in mesh_names():
        raise InputError(f"No bundled mesh is called {name!r}. Choose from {mesh_names()}.")
    return _FOLDER / f"{stem}.geo"
