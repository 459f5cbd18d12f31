"""Speed and accuracy beside baselines. Run ``python -m benchmarks`` on an idle machine."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)
