"""The ``rrff`` command."""

from __future__ import annotations

import contextlib
import os
import sys
import traceback
import warnings

from rrff_fenicsx.errors import ConvergenceError, InputError
from rrff_fenicsx.parallel.launch import launcher_mismatch, slurm_doubt


def main() -> None:
    try:
        import rrff_fenicsx.fem  # noqa: F401
    except ImportError as error:
        sys.exit(f"rrff: error: {error}")
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    if mismatch := launcher_mismatch(comm.size):
        sys.exit(f"rrff: error: {mismatch}")
    if sys.argv[1:2] == ["run"]:  # The other commands take half a second to import.
        from rrff_fenicsx.cli.run import run_command

        sys.exit(run_command(sys.argv[2:]))
    from rrff_fenicsx.cli.app import app

    warnings.showwarning = lambda message, *_, **__: print(
        f"rrff: warning: {message}", file=sys.stderr
    )
    if doubt := slurm_doubt(comm.size):
        warnings.warn(doubt, stacklevel=1)
    try:
        with contextlib.ExitStack() as stack:
            if comm.rank > 0:  # Every rank would print the same.
                silence = stack.enter_context(open(os.devnull, "w"))
                stack.enter_context(contextlib.redirect_stdout(silence))
                stack.enter_context(contextlib.redirect_stderr(silence))
            app()
    except (InputError, ConvergenceError, MemoryError) as error:
        # An allocation that fails, unlike one that is refused, may do so on one rank alone.
        alone = isinstance(error, MemoryError) and "needs about" not in str(error)
        if comm.rank == 0 or alone:
            print(f"rrff: error: {error or 'out of memory'}", file=sys.stderr, flush=True)
        if alone and comm.size > 1:
            comm.Abort(1)
        sys.exit(1)
    except Exception:
        traceback.print_exc()
        if comm.size > 1:  # The other ranks may be waiting for this one.
            comm.Abort(1)
        sys.exit(1)
