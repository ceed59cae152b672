"""The active part of a Pyomo model, as arguments of `minimize`.

A float counts as the decimal that it prints as, which is what Pyomo writes into other solvers' files.
"""

from __future__ import annotations

import functools
import math
import numbers
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from moments.algebra.expression import MAX_NESTING, Expression, shortened
from moments.algebra.rational import Number, exactly
from moments.model.formulas import Formula, Range, Terms, meant_exponent
from moments.model.rewriting import Rewriter, not_polynomial
from moments.support.errors import InputError, LimitError

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_FIXED_TOLERANCE = 1e-8  # Pyomo's own, for a constraint in which every variable is fixed


class PyomoModel:
    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError("moments solves a ConcreteModel, a block, or what create_instance() returns")
        for kind in model.collect_ctypes(active=True):
            if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
                for component in model.component_data_objects(kind, active=True):
                    cure = "transform it into constraints, or deactivate it"
                    raise InputError(f"{component.name} is a {kind.__name__}, which is not supported: {cure}")
        self.name = model.name
        self.objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(self.objectives) > 1:
            names = shortened(", ".join(objective.name for objective in self.objectives))
            raise InputError(f"the model has several active objectives, {names}: deactivate all but one")
        self.sense = "min" if all(objective.is_minimizing() for objective in self.objectives) else "max"
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self._bodies = [constraint.body for constraint in self.constraints]
        roots = [*(objective.expr for objective in self.objectives), *self._bodies]
        used = {id(v): v for root in roots for v in expr.identify_variables(root, include_fixed=False)}
        self.variables = list(used.values())
        self.integers = [variable for variable in self.variables if variable.is_integer()]
        for variable in self.variables:
            if variable.ctype is not pyo.Var:
                raise InputError(
                    f"{variable.name} is a {variable.ctype.__name__}: discretise the model first"
                )
            if not (variable.is_integer() or variable.is_continuous()):
                raise InputError(
                    f"the domain of {variable.name} is neither an interval nor its whole numbers"
                )

    def arguments(self, warm: bool) -> dict[str, Any]:
        """The constraints are followed by each variable's bounds, whose multipliers are its reduced cost."""
        names = {id(variable): variable.name for variable in self.variables}
        ranges = [self._range(*pair, names) for pair in zip(self.constraints, self._bodies, strict=True)]
        ranges += [_between(v.lb, Terms({(names[id(v)],): 1}), v.ub) for v in self.variables]
        values = [variable.value for variable in self.variables]
        return {
            "sense": self.sense,
            "objective": _Tree(self.objectives[0].expr, names) if self.objectives else 0,
            "constraints": ranges,
            "variables": list(names.values()),
            "integers": [names[id(variable)] for variable in self.integers],
            "start": values if warm and None not in values else None,
        }

    def _range(self, constraint: Any, body: Any, names: dict[int, str]) -> Range:
        given = _between(constraint.lb, _Tree(body, names), constraint.ub)
        value = pyo.value(body, exception=False) if expr.is_fixed(body) else None
        holds = (
            isinstance(value, int | float) and max(given.low - value, value - given.high) <= _FIXED_TOLERANCE
        )
        return Range(-math.inf, Terms({}), math.inf) if holds else given


def _between(low: Any, body: Formula, high: Any) -> Range:
    ends = (-math.inf if low is None else low, math.inf if high is None else high)
    low, high = (end if abs(end) == math.inf else _number(end, "a bound") for end in ends)
    return Range(low, body, high)


def _number(value: Any, owner: object) -> Number:
    if isinstance(value, numbers.Rational):
        return exactly(Fraction(int(value.numerator), int(value.denominator)))
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{shortened(owner)} has the value {shortened(value)}, and needs a finite number")
    return exactly(Fraction(repr(float(value))))


@dataclass(frozen=True)
class _Tree(Formula):
    root: Any
    names: dict[int, str]

    def expanded(self, rewriter: Rewriter) -> Expression:
        named: dict[int, Expression] = {}

        def read(node: Any, depth: int) -> Expression:
            if id(node) in self.names:
                return rewriter.variable(self.names[id(node)])
            if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
                return rewriter.number(_number(pyo.value(node, exception=False), node))
            if depth > 2 * MAX_NESTING:
                raise LimitError(f"an expression nests more than {2 * MAX_NESTING} deep, the limit")
            if node.is_named_expression_type():
                if id(node) not in named:
                    named[id(node)] = read(node.expr, depth + 1)
                return named[id(node)]
            if isinstance(node, expr.Expr_ifExpression) and expr.is_fixed(node.args[0]):
                return read(node.args[1 if pyo.value(node.args[0]) else 2], depth + 1)
            if not isinstance(node, _OPERATIONS) or node.getname() in ("ceil", "floor"):
                if not node.is_fixed():
                    raise not_polynomial(node)
                return rewriter.number(_number(pyo.value(node), node))
            return _applied(node, [read(argument, depth + 1) for argument in node.args], rewriter)

        return read(self.root, 0)


_OPERATIONS = (
    *(expr.SumExpression, expr.ProductExpression, expr.DivisionExpression, expr.NegationExpression),
    *(expr.PowExpression, expr.UnaryFunctionExpression, MaxExpression, MinExpression),
)


def _applied(node: Any, arguments: list[Expression], rewriter: Rewriter) -> Expression:
    if isinstance(node, expr.SumExpression):
        return rewriter.add(arguments)
    if isinstance(node, expr.ProductExpression):
        return functools.reduce(rewriter.multiply, arguments)
    if isinstance(node, expr.NegationExpression):
        return arguments[0].scaled(-1)
    if isinstance(node, expr.DivisionExpression):
        return rewriter.multiply(arguments[0], rewriter.reciprocal(arguments[1], node))
    if isinstance(node, expr.PowExpression):
        base, exponent = arguments
        if exponent.number is not None:
            exponent = rewriter.number(meant_exponent(exponent.number))
        return rewriter.power(base, exponent, node)
    return rewriter.call(node.getname(), arguments, node)
