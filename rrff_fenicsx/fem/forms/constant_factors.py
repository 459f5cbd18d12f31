"""Proves from a UFL form that its matrix is a sum of fixed matrices times numbers.

If ``A = sum(theta[q] * A[q])``, where only ``theta`` depends on the Constants, then any linear
relation between values of ``theta`` holds between their matrices. So the ``A[q]`` need no forms.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from ufl import classes as nodes
from ufl.utils.stacks import StackDict

# A product of expressions in Constants alone, by their numbers in a list.
Monomial: TypeAlias = tuple[int, ...]
_MOST_FACTORS = 512  # More would take as long to evaluate as a small matrix does to assemble.
_LINEAR = (
    *(nodes.Sum, nodes.ListTensor, nodes.Indexed, nodes.ComponentTensor, nodes.IndexSum),
    *(nodes.Grad, nodes.Div, nodes.Curl, nodes.NablaGrad, nodes.NablaDiv, nodes.Restricted),
    *(nodes.Sym, nodes.Skew, nodes.Transposed, nodes.Trace, nodes.Deviatoric, nodes.Variable),
    *(nodes.Conj, nodes.Real, nodes.Imag),
)
_BILINEAR = (nodes.Product, nodes.Inner, nodes.Dot, nodes.Outer, nodes.Cross)
_SAME_EVERYWHERE = (nodes.ConstantValue, nodes.MultiIndex, nodes.Label, nodes.Constant)


class _NoSum(Exception):
    """A Constant enters the form in some other way."""


class ConstantFactors:
    """Evaluates ``theta``, in real numbers. Its first entry is 1."""

    def __init__(self, forms: Sequence[Any]) -> None:
        self._constants = [constant for form in forms for constant in form.constants()]
        self._expressions: dict[Any, int] = {}
        self._found: dict[Any, set[Monomial]] = {}
        self._kinds: dict[Any, tuple[bool, bool]] = {}
        integrands = [integral.integrand() for form in forms for integral in form.integrals()]
        self._monomials = sorted({()}.union(*map(self._expand, integrands)))
        del self._found, self._kinds

    @classmethod
    def of(cls, forms: Sequence[Any]) -> ConstantFactors | None:
        """None if the forms prove no such sum."""
        try:
            factors = cls(forms)
        except (_NoSum, RecursionError):
            return None
        return factors if 0 < len(factors.evaluate()) <= _MOST_FACTORS else None

    def evaluate(self) -> np.ndarray:
        """At the Constants' present values. It is empty if UFL cannot evaluate them."""
        values = {constant: constant.value[()] for constant in self._constants}
        try:
            with np.errstate(all="ignore"):
                numbers = [_real_parts(each, values) for each in self._expressions]
        except (ArithmeticError, TypeError, ValueError):
            return np.zeros(0)
        return np.concatenate([_products([numbers[i] for i in m]) for m in self._monomials])

    def _kind(self, node: Any) -> tuple[bool, bool]:
        """Whether it holds a Constant, and whether it is the same everywhere."""
        if node not in self._kinds:
            parts = [self._kind(operand) for operand in node.ufl_operands]
            own = isinstance(node, nodes.Constant), isinstance(node, _SAME_EVERYWHERE)
            self._kinds[node] = (
                (any(p[0] for p in parts), all(p[1] for p in parts)) if parts else own
            )
        return self._kinds[node]

    def _expand(self, node: Any) -> set[Monomial]:
        if node not in self._found:
            self._found[node] = self._monomials_of(node)
        return self._found[node]

    def _monomials_of(self, node: Any) -> set[Monomial]:
        varies, uniform = self._kind(node)
        if not varies:
            return {()}
        if isinstance(node, nodes.Constant) or (uniform and _is_number(node)):
            return {(self._expressions.setdefault(node, len(self._expressions)),)}
        first, *others = node.ufl_operands
        if isinstance(node, _LINEAR):
            parts = [o for o in node.ufl_operands if not isinstance(o, nodes.MultiIndex)]
            return set().union(*map(self._expand, parts))
        if isinstance(node, _BILINEAR):
            return _product(self._expand(first), self._expand(others[0]))
        if isinstance(node, nodes.Conditional) and not self._kind(first)[0]:
            return set().union(*map(self._expand, others))
        if isinstance(node, nodes.Division) and self._kind(others[0]) == (True, True):
            return _product(self._expand(first), self._expand(1 / others[0]))
        linear_in_first = isinstance(node, nodes.Division | nodes.CoefficientDerivative)
        if linear_in_first and not any(self._kind(other)[0] for other in others):
            return self._expand(first)
        raise _NoSum


def _is_number(node: Any) -> bool:
    return not (isinstance(node, nodes.Condition) or node.ufl_shape or node.ufl_free_indices)


def _product(first: set[Monomial], second: set[Monomial]) -> set[Monomial]:
    if len(first) * len(second) > _MOST_FACTORS:
        raise _NoSum
    return {tuple(sorted(a + b)) for a in first for b in second}


def _products(factors: list[np.ndarray]) -> np.ndarray:
    """Of one entry of each factor, in every combination."""
    return np.outer(factors[0], _products(factors[1:])).ravel() if factors else np.ones(1)


def _real_parts(expression: Any, values: dict[Any, Any]) -> np.ndarray:
    """Real and imaginary parts count apart, because a form may conjugate."""
    if isinstance(expression, nodes.Constant):
        value = values[expression]
    else:
        value = expression.evaluate((), values, (), StackDict())
    is_complex = any(np.iscomplexobj(each) for each in values.values())
    return np.array(value, complex if is_complex else float).ravel().view(float)
