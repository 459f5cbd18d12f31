"""A progress bar, for terminals and for logs."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number of items done."""
    console = Console(stderr=True)
    if not shown:
        yield lambda done: None
    elif console.is_terminal or console.is_jupyter:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        # mpirun and batch systems give ranks a pipe, where a bar cannot be redrawn.
        last = time.monotonic()

        def print_line(done: int) -> None:
            nonlocal last
            if time.monotonic() - last > _SECONDS_BETWEEN_LINES or done == total:
                last = time.monotonic()
                bar = ("#" * (30 * done // total)).ljust(30, ".")
                print(f"{label} [{bar}] {done}/{total}", file=sys.stderr, flush=True)

        yield print_line
