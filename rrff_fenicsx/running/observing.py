"""Finds the Functions and Constants of each solve, by their names, for a ``Recorder``."""

from __future__ import annotations

import gc
import weakref
from collections import Counter
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.session import Entry
from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.compat_forms import (
    assembled_from,
    condition_value,
    flat,
    form_values,
    ufl_source,
)
from rrff_fenicsx.running.recording import Recorder
from rrff_fenicsx.running.solve_logs import tell


class Observer:
    """A ``Session`` calls it after each converged solve. Collective."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._labels: dict[int, str] = {}
        self._answers: dict[int, np.ndarray] = {}
        self._given_up: set[int] = set()
        self._known: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._solutions: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def __call__(self, entry: Entry, host: Host, state: np.ndarray) -> None:
        if id(entry) in self._given_up:
            return
        if id(entry) not in self._labels:
            others = sum(label.split(" ")[0] == entry.place for label in self._labels.values())
            self._labels[id(entry)] = entry.place + f" {others + 1}" * bool(others)
        forms, bcs, unknowns = self._equations_of(entry, host)
        if not host.comm.allreduce(bool(forms and unknowns), MPI.LAND):
            self._given_up.add(id(entry))
            if host.comm.rank == 0:
                tell(f"{entry.place} is not recorded: its forms or its Function were not found.")
            return
        for source in filter(None, map(ufl_source, forms)):
            for value in (*source.coefficients(), *source.constants()):
                self._known[id(native(value))] = value
        read = [value for form in forms for value in form_values(form)]
        read = list({id(v): v for v in (*read, *map(condition_value, bcs))}.values())
        values = [self._wrapper(value) for value in read]
        # A time step starts from the last answer, or reads it as a coefficient.
        last = self._answers.get(id(entry), np.zeros(0))
        arrays = [state, *(v.x.array for v in values if isinstance(v, fem.Function))]
        holds = [len(last) == len(state) and np.array_equal(a[: len(last)], last) for a in arrays]
        holds = host.comm.allreduce(np.array(holds, int)) == host.comm.size
        moved = [u for u, held in zip(arrays[1:], holds[1:], strict=True) if held]
        continues = bool(moved) or bool(holds[0] and not host.linear and _is_on_path(host))
        self._answers[id(entry)] = host.state()
        outputs = _named(unknowns, "solution")
        inputs = _named([v for v in values if v is not None], "field", set(outputs))
        self._recorder.add(self._labels[id(entry)], inputs, outputs, continues)

    def _equations_of(self, entry: Entry, host: Host) -> tuple[list, list, list]:
        """The forms, the conditions and the unknown Functions."""
        if (known := host.forms()) is not None:
            return known.all, known.bcs, known.functions
        matrix, vector = assembled_from(host.operator), assembled_from(host.assembled_vector)
        if matrix is None or vector is None:
            return [], [], []
        u = self._solutions.get(id(entry))
        if not host.comm.allreduce(u is not None and _holds(u, host), MPI.LAND):
            u = self._find_solution(host, flat(matrix.forms))
        if u is not None:
            self._solutions[id(entry)] = u
        return flat([matrix.forms, vector.forms]), list(matrix.bcs), [] if u is None else [u]

    def _find_solution(self, host: Host, forms: list[fem.Form]) -> fem.Function | None:
        """The Function that holds the solution, if one does."""
        test = forms[0].function_spaces[0]
        fitting = [u for u in _alive(fem.Function) if native(u.function_space) is test]
        fitting.sort(key=lambda u: u.count())
        for u in fitting:
            if host.comm.allreduce(_holds(u, host), MPI.LAND):
                return u
        return None

    def _wrapper(self, value: Any) -> Any:
        """The Python object of a C++ Function or Constant. A number in a condition has none."""
        if id(value) not in self._known and hasattr(value, "function_space"):
            self._known.update({id(native(u)): u for u in _alive(fem.Function)})
        if (known := self._known.get(id(value))) is not None and native(known) is value:
            return known
        if hasattr(value, "function_space"):
            return None
        constant = fem.Constant.__new__(fem.Constant)
        constant._cpp_object = value
        return constant


def _is_on_path(host: Host) -> bool:
    memory = getattr(host, "memory", None)
    return memory is not None and memory.history.is_smooth


def _holds(u: fem.Function, host: Host) -> bool:
    x = host.x.array_r
    return bool(np.array_equal(u.x.array[: len(x)], x))


def _alive(kind: type) -> list[Any]:
    return [thing for thing in gc.get_objects() if issubclass(type(thing), kind)]


def _named(values: list[Any], nameless: str, taken: set[str] | None = None) -> dict[str, Any]:
    """By a Function's own name, or by the program's variable, or by a number."""
    named, counts = {}, Counter(taken or ())
    for value in values:
        name = getattr(value, "name", "f")
        if name == "f":
            name = _variable_of(value) or (
                nameless if isinstance(value, fem.Function) else "constant"
            )
        counts[name] += 1
        named[name if counts[name] == 1 else f"{name}_{counts[name]}"] = value
    return named


def _variable_of(value: Any) -> str | None:
    """The first global of the script that held it, when it was first asked for."""
    if "_rrff_variable" not in vars(value):
        import __main__

        own = native(value)
        holders = (
            n for n, v in vars(__main__).items() if type(v) is type(value) and native(v) is own
        )
        vars(value)["_rrff_variable"] = next(holders, None)
    return vars(value)["_rrff_variable"]
