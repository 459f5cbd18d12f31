"""All that knows DOLFINx. Internal: the public names are in ``rrff_fenicsx``."""

try:
    # The DOLFINx wheel finds libmpi only if mpi4py has loaded it first.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"This part of rrff-fenicsx needs DOLFINx 0.10 or newer ({error}). Use a FEniCS "
        "container or conda environment, or on Linux with Python 3.12+ install the 'wheels' "
        "extra: pip install '.[wheels]'",
        name=error.name,
    ) from error


def require_version(version: str) -> None:
    """Refuse a DOLFINx whose problems and gmsh reader have other interfaces."""
    if tuple(map(int, version.split(".")[:2])) < (0, 10):
        raise ImportError(
            f"rrff-fenicsx needs DOLFINx 0.10 or newer, and this is {version}. Use the "
            "dolfinx/dolfinx:v0.11.0 image or conda's fenics-dolfinx=0.11. In a clone, "
            "`make demo` builds an environment of its own in .venv."
        )


require_version(dolfinx.__version__)
