"""Pyomo expressions grouped by shape: the same operations, whatever the variables and numbers in them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr

from harvestopt.models.kernel import Kernel
from harvestopt.models.program import Block
from harvestopt.models.tree import FUNCTIONS, Tree

# A longer sum inside a nonlinear term becomes a variable of its own, which keeps the Hessian sparse.
_LONGEST_SUM = 60
_OPERATIONS = (
    (numeric_expr.SumExpression, "+"),
    (numeric_expr.ProductExpression, "*"),
    (numeric_expr.DivisionExpression, "/"),
    (numeric_expr.PowExpression, "^"),
    (numeric_expr.NegationExpression, "neg"),
    (numeric_expr.MinExpression, "min"),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.UnaryFunctionExpression, "function"),
)


class Unsupported(Exception):
    """An operation without the derivatives that IPOPT needs. Its argument names it."""


class _Roles(dict[type, str]):
    """What each class of node is: "number", "constant", "variable", "named", or its operation."""

    def of(self, node: Any) -> str:
        if (role := self.get(type(node))) is None:
            role = self[type(node)] = self._classify(node)
        return role

    @staticmethod
    def _classify(node: Any) -> str:
        if type(node) in native_numeric_types:
            return "number"
        if not node.is_potentially_variable():
            return "constant"
        if node.is_variable_type():
            return "variable"
        if node.is_named_expression_type():
            return "named"
        for base, operation in _OPERATIONS:
            if isinstance(node, base):
                return operation
        raise Unsupported(node.getname())


role_of = _Roles().of


def value_of(node: Any) -> float:
    """The present value of a node; NaN where it is undefined."""
    try:
        return float(node() if callable(node) else node)
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


class Shapes:
    """Collects terms, and compiles one kernel for each shape among them."""

    def __init__(self, column_of: Callable[[Any], int], lift: Callable[[Any], int]) -> None:
        self._column_of, self._lift = column_of, lift
        self._terms: dict[tuple[Tree, ...], list[tuple[list[int], list[float], int, float]]] = {}
        self._constants: dict[int, float] = {}

    def add(self, expression: Any, row: int, coefficient: float) -> None:
        columns: list[int] = []
        numbers: list[float] = []
        parts: list[Tree] = []  # named expressions, each walked once
        seen: dict[int, Tree] = {}
        constants = self._constants

        def walk(node: Any) -> Tree:
            role = role_of(node)
            if role == "number" or role == "constant":
                if role == "constant" and id(node) not in constants:
                    constants[id(node)] = value_of(node)
                numbers.append(node if role == "number" else constants[id(node)])
                return f"number{len(numbers) - 1}"
            if role == "variable" or role == "named" or (role == "+" and node.nargs() > _LONGEST_SUM):
                if id(node) not in seen:
                    if role == "named":
                        parts.append(walk(node.expr))
                        seen[id(node)] = f"part{len(parts) - 1}"
                    else:
                        columns.append(self._column_of(node) if role == "variable" else self._lift(node))
                        seen[id(node)] = f"variable{len(columns) - 1}"
                return seen[id(node)]
            if role == "function":
                return _call(node.getname(), walk(node.arg(0)))
            return (role, *map(walk, node.args))

        parts.append(walk(expression))
        self._terms.setdefault(tuple(parts), []).append((columns, numbers, row, coefficient))

    def blocks(self) -> list[Block]:
        return [_compile(parts, terms) for parts, terms in self._terms.items()]


def _call(function: str, argument: Tree) -> Tree:
    if function == "log10":
        return ("/", ("log", argument), math.log(10))
    if function not in FUNCTIONS:
        raise Unsupported(function)
    return (function, argument)


def _compile(parts: tuple[Tree, ...], terms: list[tuple[list[int], list[float], int, float]]) -> Block:
    columns, numbers, rows, coefficients = zip(*terms, strict=True)
    table = np.array(numbers, dtype=float)
    varies = (table != table[0]).any(axis=0)
    kernel = Kernel(
        outputs=parts[-1:],
        definitions={f"part{k}": part for k, part in enumerate(parts[:-1])},
        variables=[f"variable{k}" for k in range(len(columns[0]))],
        data=[f"number{k}" for k in np.flatnonzero(varies)],
        constants={f"number{k}": float(table[0, k]) for k in np.flatnonzero(~varies)},
        rows=len(terms),
    )
    return Block(
        kernel,
        np.array(columns, dtype=np.intp),
        table[:, varies],
        np.array(rows)[:, None],
        np.array(coefficients),
    )
