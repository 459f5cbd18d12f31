"""What the bundled problems share: their options, copies on other ranks, and input checks."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.spaces.arguments import owned_size, require_function
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.parallel.collective import shared_errors

from .domain import Domain


class ReferenceProblem:
    """A map between Functions, with a law for its inputs.

    Attributes:
        comm: The communicator on which every method is collective.
        input_space: The space of ``sample``'s results and of ``solve``'s argument, or a count.
        output_space: The space of ``solve``'s results.
        bcs: The Dirichlet conditions that every output satisfies.
    """

    input_space: fem.FunctionSpace
    output_space: fem.FunctionSpace

    def __init__(self, comm: MPI.Comm, **options: Any) -> None:
        """Record the constructor's ``options``, with a ``Domain`` in place of the mesh."""
        self.comm = comm
        self.bcs: list[fem.DirichletBC] = []
        self._options = options

    @property
    def settings(self) -> dict[str, Any]:
        """The class name and all options as JSON data, the same on any number of ranks."""
        everything = {"problem": type(self).__name__, **self._options}
        return json.loads(json.dumps(everything, default=_describe))

    def on(self, comm: MPI.Comm) -> Self:
        """The same problem on ``comm``, this rank's part of a split of ``self.comm``.

        Collective on ``self.comm``.
        """
        options = {
            name: value.copy_to(comm) if isinstance(value, Domain) else value
            for name, value in self._options.items()
        }
        # One group goes first and fills the JIT cache, in which the groups would otherwise race.
        leads = comm.allreduce(self.comm.rank == 0, op=MPI.LOR)
        for my_turn in (leads, not leads):
            with shared_errors(self.comm):
                if my_turn:
                    twin = type(self)(comm=comm, **options)
        return twin

    @cached_property
    def _blanks(self) -> Blanks:
        return Blanks(self.output_space)

    def _new_output(self, name: str) -> fem.Function:
        output = self._blanks()
        output.name = name
        return output

    def _check_input(self, u: fem.Function, *, positive: bool = False) -> None:
        with shared_errors(self.comm):
            require_function(u, self.input_space, "The input")
            values = u.x.array[: owned_size(self.input_space)]
            if not np.isfinite(values).all():
                raise InputError("The input has NaN or infinite values.")
            if np.iscomplexobj(values) and values.imag.any():
                raise InputError(f"{type(self).__name__} takes real inputs only.")
            if positive and (values.real <= 0).any():
                raise InputError(
                    f"{type(self).__name__} needs a positive input, "
                    f"but this one falls to {values.real.min():.3g}."
                )

    def _checked_numbers(self, values: Any) -> np.ndarray:
        """The input of a problem whose ``input_space`` is a count."""
        return Sampler(self.input_space, self.comm, "input").read(values)


def copy_values(source: fem.Function, target: fem.Function) -> fem.Function:
    """Copy between Functions of one space, refresh the ghosts, and return ``target``."""
    target.x.array[:] = source.x.array
    target.x.scatter_forward()
    return target


def require_positive(**numbers: float) -> None:
    """Raise unless each is a finite number above zero."""
    for name, value in numbers.items():
        if not isinstance(value, Real) or not 0 < value < np.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_count(least: int, **counts: int) -> None:
    """Raise unless each is an integer of at least ``least``."""
    for name, value in counts.items():
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless ``value`` is among ``choices``."""
    if value not in choices:
        raise InputError(f"{name} must be one of {list(choices)}, not {value!r}.")


def _describe(value: object) -> object:
    if isinstance(value, Domain):
        return value.fingerprint
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()[:16]
    return value.item() if isinstance(value, np.generic) else str(value)
