"""Model, dataset, mesh, array and XDMF files. Internal."""

import rrff_fenicsx.fem  # noqa: F401  (loads MPI and DOLFINx in the order that works)
