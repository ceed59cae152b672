"""Reading SymPy. An expression is walked once: `expand` and `Poly` would be quadratic in its size."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import sympy
from sympy.matrices.expressions.matexpr import MatrixElement

from moments.algebra.expression import MAX_NESTING, Expression, shortened
from moments.algebra.rational import Number, RationalPolynomial, Term
from moments.model.constants import from_sympy
from moments.model.formulas import Side, compared, meant_exponent, pure_squares
from moments.model.rewriting import FUNCTIONS, Relation, Rewriter, not_polynomial
from moments.support.errors import InputError, LimitError

_DEEPEST_TREE = 2 * MAX_NESTING + 2  # a bracket is a sum and a product
_WORK_OF_A_SUMMAND = 25  # SymPy substitutes an index in the time of so many products of terms


class SymPyReader:
    """Expands SymPy expressions, and notes the symbol that goes with each name."""

    def __init__(self, rewriter: Rewriter) -> None:
        self._rewriter = rewriter
        self.symbols: dict[str, Any] = {}
        self._variables: dict[Any, Expression] = {}

    def note(self, symbol: Any) -> str:
        name = symbol.name if type(symbol) is sympy.Symbol else str(symbol)
        if self.symbols.setdefault(name, symbol) != symbol:
            raise InputError(f"two different symbols are both named {name}: create it once")
        facts = symbol.assumptions0
        if facts.get("integer"):
            self._rewriter.integers.add(name)
        if facts.get("extended_real"):
            self._rewriter.surely_real.add(name)
        elif facts.get("complex") and facts.get("real") is None:
            self._rewriter.make_complex(name)
        return name

    def relations(self, constraint: Any, role: str) -> list[Relation]:
        rewriter = self._rewriter
        if constraint is sympy.true:
            return []
        if isinstance(constraint, sympy.And):
            return [relation for part in constraint.args for relation in self.relations(part, role)]
        if isinstance(constraint, sympy.Or):
            return rewriter.either([self.relations(case, role) for case in constraint.args], constraint)
        if isinstance(constraint, sympy.Not | sympy.Implies) and (plain := constraint.to_nnf()) != constraint:
            return self.relations(plain, role)
        if isinstance(constraint, bool | np.bool_) or constraint is sympy.false:
            raise InputError(
                f"{role} is {constraint}: Python and SymPy decided it before it arrived. "
                'For an equality write sympy.Eq(left, right), or a string such as "x**2 + y**2 == 1"'
            )
        if not isinstance(constraint, sympy.Rel) or constraint.rel_op == "!=":
            raise InputError(f"{role}, {shortened(constraint)}, must compare two sides by >=, <= or sympy.Eq")
        left, right = ([self._side(entry) for entry in leaves(side)] for side in constraint.args)
        if len(left) != len(right):
            raise InputError(f"the sides of {role} have {len(left)} and {len(right)} entries")
        return [
            r for a, b in zip(left, right, strict=True) for r in compared(rewriter, a, constraint.rel_op, b)
        ]

    def _side(self, node: Any) -> Side:
        if node is sympy.oo or node is sympy.S.NegativeInfinity:
            return math.inf if node is sympy.oo else -math.inf
        return self.read(node)

    def read(self, node: Any, depth: int = 0) -> Expression:
        if depth > _DEEPEST_TREE:
            raise LimitError(f"the expression nests more than {MAX_NESTING} deep, the limit")
        if node.is_Matrix:
            if node.shape != (1, 1):
                raise InputError(f"{shortened(node)} is a matrix, where a number is needed")
            return self.read(explicit(node)[0, 0], depth + 1)
        if node.is_Add:
            return self._sum(node.args, depth)
        if node.is_Mul:
            return self._product(node.args, depth)
        if node.is_Pow:
            return self._rewriter.power(
                self.read(node.base, depth + 1), self._exponent(node.exp, depth), node
            )
        if node.is_Rational or node.is_Float:
            return self._rewriter.number(from_sympy(node))
        if node.is_Symbol or isinstance(node, sympy.Indexed) or _is_matrix_entry(node):
            if node not in self._variables:
                self._variables[node] = self._rewriter.variable(self.note(node))
            return self._variables[node]
        return self._other(node, depth + 1)

    def _sum(self, summands: Iterable[Any], depth: int) -> Expression:
        """Terms that are already expanded, which may be most of a long sum, skip the general arithmetic."""
        expanded: dict[Term, Number] = {}
        parts = []
        for count, summand in enumerate(summands, 1):
            if count % 4096 == 0:
                self._rewriter.spend(0)
            if (monomial := self._monomial(summand, depth)) is None:
                parts.append(self.read(summand, depth + 1))
            else:
                term, value = monomial
                expanded[term] = expanded[term] + value if term in expanded else value
        return self._rewriter.add(
            [Expression(RationalPolynomial(expanded), (), pure_squares(expanded)), *parts]
        )

    def _monomial(self, node: Any, depth: int) -> tuple[Term, Number] | None:
        indices: list[int] = []
        value: Number = 1
        for place, factor in enumerate(node.args if node.is_Mul else (node,)):
            is_power = factor.is_Pow and factor.exp.is_Integer and 0 < factor.exp.p <= 10
            base, power = (factor.base, factor.exp.p) if is_power else (factor, 1)
            if base.is_Symbol and len(variables := self.read(base, depth).polynomial.variables) == 1:
                indices += variables * power
            elif place == 0 and (factor.is_Rational or factor.is_Float):
                value = from_sympy(factor)
            else:
                return None
        return (tuple(sorted(indices)), value) if len(indices) <= 10 else None

    def _product(self, factors: Iterable[Any], depth: int) -> Expression:
        value = None
        for factor in factors:
            read = self.read(factor, depth + 1)
            value = read if value is None else self._rewriter.multiply(value, read)
        return self._rewriter.number(1) if value is None else value

    def _exponent(self, node: Any, depth: int) -> Expression:
        if node.is_Float:
            return self._rewriter.number(meant_exponent(from_sympy(node)))
        return self.read(node, depth + 1)

    def _other(self, node: Any, depth: int) -> Expression:
        rewriter, name = self._rewriter, type(node).__name__.lower()
        if node is sympy.I:
            return rewriter.imaginary_unit()
        if name in FUNCTIONS and type(node) is getattr(sympy, type(node).__name__, None):
            return rewriter.call(name, [self.read(argument, depth) for argument in node.args], node)
        if isinstance(node, sympy.Sum | sympy.Product) and (indices := _index_range(node)) is not None:
            rewriter.spend(_WORK_OF_A_SUMMAND * max(indices.stop - indices.start, 0))
            inner = node.func(node.function, *node.limits[:-1]) if node.limits[:-1] else node.function
            items = (self._at(inner, node.limits[-1][0], k) for k in indices)
            return (self._sum if isinstance(node, sympy.Sum) else self._product)(items, depth)
        if (plain := _spelled_out(node)) != node:
            return self.read(plain, depth)
        if getattr(node, "is_number", False) and not node.has(sympy.Sum, sympy.Product, sympy.Integral):
            return rewriter.constant(node, node)
        raise not_polynomial(node)

    def _at(self, node: Any, index: Any, value: int) -> Any:
        self._rewriter.spend(0)
        binds = node.has(sympy.Sum, sympy.Product)
        return node.subs(index, value) if binds else node.xreplace({index: sympy.Integer(value)})


def _is_matrix_entry(node: Any) -> bool:
    return isinstance(node, MatrixElement) and isinstance(node.parent, sympy.MatrixSymbol)


def _index_range(node: Any) -> range | None:
    _, low, high = node.limits[-1]
    return range(int(low), int(high) + 1) if low.is_Integer and high.is_Integer and low <= high + 1 else None


def _spelled_out(node: Any) -> Any:
    if isinstance(node, sympy.Poly):
        return node.as_expr()
    if isinstance(node, sympy.UnevaluatedExpr):
        return node.args[0]
    if isinstance(node, sympy.Trace):
        return explicit(node.arg).trace()
    if isinstance(node, sympy.Determinant):
        return explicit(node.arg).det(method="berkowitz")
    if isinstance(node, MatrixElement) and node.i.is_Integer and node.j.is_Integer:
        return explicit(node.parent)[node.i, node.j]
    if isinstance(node, sympy.Sum | sympy.Product | sympy.Integral) and node.is_number:
        return node.doit()
    return node


def explicit(value: Any) -> Any:
    if not isinstance(value, sympy.MatrixExpr):
        return value
    if not all(sympy.sympify(side).is_Integer for side in value.shape):
        raise InputError(f"the matrix {shortened(value)} has the shape {value.shape}: it needs numbers there")
    return value.as_explicit()


def leaves(value: Any) -> Iterator[Any]:
    """The items of nested lists, arrays and matrices."""
    value = explicit(value)
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    elif isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, sympy.MatrixBase):
        yield from value.flat()
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes | dict | sympy.IndexedBase):
        for item in value:
            if isinstance(item, str):
                yield item
            else:
                yield from leaves(item)
    else:
        yield value
