"""All that knows DOLFINx. Internal: the public names are in ``rrff_fenicsx``."""

try:
    # The DOLFINx wheel finds libmpi only if mpi4py has loaded it first.
    from mpi4py import MPI  # noqa: F401

    import dolfinx  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"This part of rrff-fenicsx needs DOLFINx 0.11 ({error}). Use a FEniCS container or conda "
        "environment, or on Linux with Python 3.12+ install the 'wheels' extra: "
        "pip install '.[wheels]'",
        name=error.name,
    ) from error
