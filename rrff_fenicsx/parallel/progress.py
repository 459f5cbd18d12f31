"""Shows which step a long fit has reached. Short ones show nothing."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from mpi4py import MPI

Show: TypeAlias = Callable[[str], None]
SECONDS_BEFORE_SPINNER, SECONDS_BETWEEN_LINES = 2.0, 10.0
_show: ContextVar[Show | None] = ContextVar("show", default=None)


def step(name: str) -> None:
    """Say that a step begins. It costs nothing outside ``showing_steps``."""
    if show := _show.get():
        show(name)


@contextmanager
def showing_steps(title: str, comm: MPI.Comm | None) -> Iterator[None]:
    """Show the block's steps from rank 0, on a terminal or under ``mpirun``. Not collective."""
    display: AbstractContextManager[Show | None] = nullcontext(_show.get())
    if _show.get() is None and (comm is None or comm.rank == 0):
        if sys.stderr is not None and sys.stderr.isatty():
            display = _spinner(title)
        elif comm is not None and comm.size > 1:  # mpirun hides the terminal behind a pipe.
            display = _lines(title)
    with display as show:
        token = _show.set(show)
        try:
            yield
        finally:
            _show.reset(token)


@contextmanager
def _spinner(title: str) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(title, total=None)
    timer = threading.Timer(SECONDS_BEFORE_SPINNER, bar.start)
    timer.start()
    try:
        yield lambda name: bar.update(task, description=f"{title}: {name}", refresh=True)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _lines(title: str) -> Iterator[Show]:
    began = last = time.monotonic()

    def show(name: str) -> None:
        nonlocal last
        if (now := time.monotonic()) - last > SECONDS_BETWEEN_LINES:
            last = now
            print(f"{title}, {now - began:.0f} s: {name}", file=sys.stderr, flush=True)

    yield show
