"""Accelerates every solver within a block."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from rrff_fenicsx.acceleration import hooks
from rrff_fenicsx.acceleration.session import Session, require_tolerance


@contextmanager
def accelerated(tolerance: float | None = None) -> Iterator[None]:
    """Within the block, every solver answers as if it had an ``Accelerator``.

    That is ``rrff run``, for a notebook or a part of a program. Leaving the block undoes all
    wrapping, and gives each solver the matrix of its last answer. Enter and leave it on all ranks
    that solve.

    Args:
        tolerance: As for ``Accelerator``. With None, every answer has the solver's own accuracy.
    """
    with intercepting(Session(require_tolerance(None, tolerance))):
        yield


@contextmanager
def intercepting(session: Session, *, refreshes: bool = True) -> Iterator[None]:
    hooks.hold()
    failed = True
    try:
        with hooks.running(session):
            yield
        failed = False
    finally:
        try:
            for entry in session.entries:
                host = entry.driver and entry.driver.host
                # After an error, the other ranks may not be here.
                if host and refreshes and (host.comm_size == 1 or not failed):
                    hooks.refresh(host)
        finally:
            session.close()
            hooks.release()
