"""Runs a script or a module as ``python`` would."""

from __future__ import annotations

import os
import runpy
import sys
import types
from importlib.machinery import SourceFileLoader


def run_as_main(target: str, arguments: list[str], *, is_module: bool) -> None:
    sys.argv = [target, *arguments]
    if is_module or os.path.isdir(target):
        _put_first(os.getcwd() if is_module else target)
        if is_module:
            runpy.run_module(target, run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(target, run_name="__main__")
        return
    _put_first(os.path.dirname(os.path.realpath(target)))
    # Not by runpy, which would take the module away again before the program's atexit functions.
    main, path = types.ModuleType("__main__"), os.path.abspath(target)
    main.__file__, main.__loader__ = path, SourceFileLoader("__main__", path)
    sys.modules["__main__"] = main
    with open(path, "rb") as file:
        code = compile(file.read(), path, "exec", dont_inherit=True)
    exec(code, vars(main))


def _put_first(folder: str) -> None:
    if not sys.flags.safe_path:
        sys.path[0] = folder


def without_our_frames(error: BaseException) -> BaseException:
    """The error and its causes, with the tracebacks that the plain program would have had."""
    seen, pending = set(), [error]
    while pending:
        if id(each := pending.pop()) in seen:
            continue
        seen.add(id(each))
        kept, step = [], each.__traceback__
        while step is not None:
            kept += [step] * (not _is_ours(step.tb_frame))
            step = step.tb_next
        for frame in reversed(kept):
            step = types.TracebackType(step, frame.tb_frame, frame.tb_lasti, frame.tb_lineno)
        each.__traceback__ = step
        pending += filter(None, [each.__cause__, each.__context__])
    return error


def _is_ours(frame: types.FrameType) -> bool:
    """Other frames of this package are of calls that the program made itself."""
    name = frame.f_globals.get("__name__", "")
    return name.startswith(
        ("rrff_fenicsx.acceleration", "rrff_fenicsx.running", "rrff_fenicsx.cli", "runpy")
    )
