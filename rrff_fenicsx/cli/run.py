"""``rrff run``. It is parsed without Typer, whose import a short program would notice."""

from __future__ import annotations

import argparse
import importlib.util
import os
import sys
import time
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

from rrff_fenicsx.acceleration.session import Session, require_tolerance
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.running.accelerated import intercepting
from rrff_fenicsx.running.script import run_as_main, without_our_frames
from rrff_fenicsx.running.summary import summary

_TAKE_A_VALUE = ("--tolerance", "--record")


def run_command(words: list[str]) -> Any:
    """Returns what to pass to ``sys.exit``."""
    comm, (options, target, arguments) = MPI.COMM_WORLD, _parse(words)
    recorder = observer = None
    try:
        tolerance = require_tolerance(comm, options.tolerance)
        _require_program(target, is_module=options.m)
        if options.record is not None:
            from rrff_fenicsx.running.observing import Observer
            from rrff_fenicsx.running.recording import Recorder

            observer = Observer(recorder := Recorder(options.record))
    except InputError as error:
        return f"rrff: error: {error}" if comm.rank == 0 else 1
    session = Session(tolerance, checks=options.check, observer=observer, age=time.process_time())
    began, status, failure = time.perf_counter(), None, None
    with ExitStack() as stack:
        if comm.size > 1 and "OMP_NUM_THREADS" not in os.environ:
            from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank

            stack.enter_context(blas_threads(cores_per_rank(comm)))
        stack.enter_context(intercepting(session, refreshes=False))
        try:
            run_as_main(target, arguments, is_module=options.m)
        except SystemExit as exit_:
            status = exit_.code
        except BaseException as error:
            failure = without_our_frames(error)
    if failure is not None:
        sys.excepthook(type(failure), failure, failure.__traceback__)
        status = 130 if isinstance(failure, KeyboardInterrupt) else 1
    sys.stdout.flush()
    # After a failure the other ranks may not be here. `rrff fit` then finishes the recording.
    if recorder is not None and (comm.size == 1 or not status) and not MPI.Is_finalized():
        recorder.close()
    if _WORLD_RANK == 0:
        print(summary(session, time.perf_counter() - began), file=sys.stderr, flush=True)
    return status


_WORLD_RANK = MPI.COMM_WORLD.rank  # The program may finalise MPI.


def _parse(words: list[str]) -> tuple[argparse.Namespace, str, list[str]]:
    """All that follows the script's name belongs to the script."""
    parser = argparse.ArgumentParser(
        prog="rrff run",
        description="Run a DOLFINx program unedited, and answer its solves sooner.",
        usage="%(prog)s [options] (script.py | -m module) [its arguments]",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        help="the relative error that an answer may have; by default, the solver's own accuracy",
    )
    parser.add_argument(
        "--check", action="store_true", help="also solve plainly, go on from that, and compare"
    )
    parser.add_argument("--record", metavar="FILE.h5", help="write the solves as a dataset")
    parser.add_argument("-m", action="store_true", help="run a module, as python -m does")
    end = 0
    while end < len(words) and words[end].startswith("-"):
        end += 2 if words[end] in _TAKE_A_VALUE else 1
    names = [word.partition("=")[0] for word in words[:end]]
    for name in _TAKE_A_VALUE:
        if names.count(name) > 1:
            parser.error(f"{name} is given {names.count(name)} times. Give it once.")
    options = parser.parse_args(words[:end])
    if end >= len(words):
        parser.error("name a script, or a module after -m")
    return options, words[end], words[end + 1 :]


def _require_program(target: str, *, is_module: bool) -> None:
    if not is_module:
        if not os.path.exists(target):
            raise InputError(f"There is no file {target}.")
        return
    sys.path.insert(0, os.getcwd())
    try:
        if importlib.util.find_spec(target.partition(".")[0]) is None:
            raise InputError(f"There is no module {target}.")
    finally:
        del sys.path[0]
