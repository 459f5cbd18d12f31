"""Spares a program's own calls of ``assemble_matrix``, where the result is known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from petsc4py import PETSc

from rrff_fenicsx.acceleration.policy import costs
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.fem.compat_forms import flat
from rrff_fenicsx.fem.forms.inputs import Inputs
from rrff_fenicsx.fem.forms.stored_matrices import StoredMatrices


@dataclass
class AssemblyTally:
    """The calls at one place in a program, and their seconds, by whether they were spared."""

    assembled: int = 0
    spared: int = 0
    assembling: float = 0.0
    sparing: float = 0.0

    @property
    def saved(self) -> float:
        return self.spared * self.assembling / max(self.assembled, 1) - self.sparing


class Assembly:
    """The matrices of one bilinear form, or of one table of blocks. All calls are collective."""

    def __init__(self, forms: list[fem.Form]) -> None:
        self._comm = forms[0].mesh.comm
        self._inputs = Inputs(forms[0].mesh, {"matrix": forms}, [], [])
        self._key: tuple = ()
        self._matrices = StoredMatrices(self._comm)
        self._misses = self._pause = 0

    @classmethod
    def of(cls, a: Any) -> Assembly | None:
        """It lives as long as the first form does. None if the forms may hide an input."""
        forms = flat(a)
        ordinary = all(type(form) is fem.Form and form.ufcx_form is not None for form in forms)
        if not forms or not ordinary or any(form.mesh is not forms[0].mesh for form in forms):
            return None
        known = vars(forms[0]).setdefault("_rrff_assemblies", {})
        # The other forms are kept alive, so that no new one takes their identity.
        key = tuple(map(id, forms[1:]))
        if key not in known:
            known[key] = cls(forms), forms[1:]
        return known[key][0]

    def add_to(
        self,
        matrix: PETSc.Mat,
        a: Any,
        conditions: tuple[Sequence[fem.DirichletBC] | None, float],
        assemble: Callable[[], object],
        tally: AssemblyTally,
        *,
        is_new: bool,
    ) -> None:
        """As ``assemble`` would. ``is_new`` says that the matrix was just made for these forms."""
        began, spared = costs.clock.now(), False
        if self._pause or not self._is_blank(matrix, conditions, is_new=is_new):
            self._pause = max(self._pause - 1, 0)
            assemble()
        else:
            self._matrices.fill(matrix, flat(a), self._inputs, self._inputs.read(), assemble)
            spared = self._matrices.spared
            # A matrix that keeps changing is looked at less and less often.
            self._misses = 0 if spared else self._misses + 1
            self._pause = self._misses if self._misses % T.longest_backoff == 0 else 0
        seconds = costs.clock.now() - began
        if spared:
            tally.spared, tally.sparing = tally.spared + 1, tally.sparing + seconds
        else:
            tally.assembled, tally.assembling = tally.assembled + 1, tally.assembling + seconds

    def _is_blank(self, matrix: PETSc.Mat, conditions: tuple, *, is_new: bool) -> bool:
        """Whether it is zero and its sparsity is settled. Other conditions start afresh."""
        if matrix.getType() not in ("seqaij", "mpiaij"):
            return False
        if not self._comm.allreduce(is_new or matrix.assembled, MPI.LAND):
            return False
        if not is_new and matrix.norm(PETSc.NormType.FROBENIUS) != 0:
            return False
        bcs, diagonal = conditions
        dofs = [(id(bc.function_space), bc.dof_indices()[0].tobytes()) for bc in bcs or ()]
        entries = is_new or (matrix.id, matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
        key = dofs, diagonal, entries
        if self._comm.allreduce(key != self._key, MPI.LOR):
            self._key, self._matrices = key, StoredMatrices(self._comm)
            self._spaces = [bc.function_space for bc in bcs or ()]  # Keeps their identities.
        return True
