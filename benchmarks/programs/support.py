"""What the programs of this folder share. Neither it nor they import rrff_fenicsx.

Run one as ``python PROGRAM.py``, or as ``python PROGRAM.py small`` for a fraction of the work.
"""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
SMALL = sys.argv[1:] == ["small"]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def options(prefix: str, defaults: dict) -> dict:
    """A solver's options, where those of the variable ``PETSC_OPTIONS`` win over the program's."""
    given = PETSc.Options().getAll().items()
    return defaults | {k.removeprefix(prefix): v for k, v in given if k.startswith(prefix)}


def configure(solver: PETSc.KSP | PETSc.SNES, prefix: str, defaults: dict) -> None:
    database = PETSc.Options(prefix)
    for key, value in options(prefix, defaults).items():
        database[key] = value
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()


def facets_at(domain: mesh.Mesh, axis: int, position: float) -> np.ndarray:
    dim = domain.topology.dim - 1
    return mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(x[axis], position))


def dofs_at(space: fem.FunctionSpace, axis: int, position: float) -> np.ndarray:
    facets = facets_at(space.mesh, axis, position)
    return fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)


def integral(form: fem.Form) -> float:
    return COMM.allreduce(float(fem.assemble_scalar(form)))


class Stopwatch:
    def __init__(self) -> None:
        COMM.barrier()
        self.wall, self.processor = time.perf_counter(), time.process_time()

    def report(self, **results: object) -> None:
        """Print the slowest rank's seconds and the results, as one line of JSON."""
        wall = COMM.allreduce(time.perf_counter() - self.wall, MPI.MAX)
        processor = COMM.allreduce(time.process_time() - self.processor, MPI.MAX)
        results = {name: np.asarray(values).tolist() for name, values in results.items()}
        if COMM.rank == 0:
            print(json.dumps({"wall": wall, "processor": processor, "results": results}))
