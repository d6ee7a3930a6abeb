"""The equations just beside a point where, as written, they have no value but may have a limit.

Two kinds of point are recognised. In `x*log(K/x)` at x = 0, a factor under a logarithm or a fractional power
is zero, and it is moved to a small offset. In `catch/E` with `catch = q*E*B` at E = 0, a factor stands both
above and below the line, and it is cancelled. The evaluators use this only where the equations as written fail.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from harvestopt.models.expressions.graph import INPUT, Graph, Node, Operand
from harvestopt.models.expressions.operators import COMPARISONS, FUNCTIONS
from harvestopt.models.tolerances import CANCELLATION

OFF_ZERO = "off_zero"  # of a value, a tolerance and an offset; its derivative is that of the value
_PRODUCTS = ("*", "/", "^", "sqrt")


def off_zero(value: Any, tolerance: Any, offset: Any) -> Any:
    return np.where(np.abs(value) <= tolerance, offset, value)


def singular_factors(graph: Graph) -> set[Node]:
    """The factors under a logarithm or a fractional power."""
    return {factor for node in graph.nodes if _is_singular(node) for factor in _factors(node.arguments[0])}


def may_have_limits(graph: Graph) -> bool:
    return any(map(_may_fail, graph.nodes))


def _may_fail(node: Node) -> bool:
    return _is_singular(node) or (node.operation == "/" and isinstance(node.arguments[1], Node))


def beside_singularities(graph: Graph, offset: float) -> Graph:
    graph = graph.rebuilt(_with_factors_cancelled)
    singular = singular_factors(graph)
    moved: set[Operand] = set()  # the new nodes that the offset may change
    unmoved: dict[Operand, Operand] = {}  # for the nodes that always have a value

    def replace(new: Graph, node: Node, arguments: list[Operand]) -> Operand:
        result = new.like(node, arguments)
        if not _may_fail(node) and all(each in unmoved for each in node.arguments if isinstance(each, Node)):
            unmoved[node] = new.like(node, [unmoved.get(each, each) for each in node.arguments] or arguments)
            if node.operation in COMPARISONS:  # at h = 0, h > 0 stays false beside h*log(h)
                return unmoved[node]
        if not moved.isdisjoint(arguments):
            moved.add(result)
        if node.operation == "/" and arguments[1] in moved:
            # A sum can swallow the offset, as exp(x) - 1 does, and 0/offset is then not the limit.
            for factor in _factors(arguments[0]):
                if factor in moved and factor.operation != OFF_ZERO:
                    undefined_at_zero = new.node("*", 0.0, new.node("/", factor, factor))
                    moved.add(result := new.node("+", result, undefined_at_zero))
        if node in singular:
            sizes = [new.apply("abs", [term]) for term in arguments] if node.operation == "+" else [0.0]
            tolerance = new.apply("*", [CANCELLATION, new.apply("+", sizes)])
            moved.add(result := new.node(OFF_ZERO, result, tolerance, offset))
        return result

    return graph.rebuilt(replace)


def _is_singular(node: Node) -> bool:
    if node.operation == "^":
        exponent = node.arguments[1]
        return isinstance(exponent, Node) or not float(exponent).is_integer()
    return node.operation in FUNCTIONS and FUNCTIONS[node.operation].singular_at_zero


def _factors(operand: Operand) -> Iterator[Node]:
    """Above or below the line, and under any power."""
    if not isinstance(operand, Node):
        return
    if operand.operation not in _PRODUCTS:
        yield operand
        return
    for argument in operand.arguments[: 1 if operand.operation == "^" else 2]:
        yield from _factors(argument)


def _with_factors_cancelled(graph: Graph, node: Node, arguments: list[Operand]) -> Operand:
    result = graph.like(node, arguments)
    if node.operation not in ("*", "/"):
        return result
    above, below = _as_fraction(result)
    count = len(below)
    for factor in below.copy():
        # Any other factor might be undefined itself, which cancelling would hide.
        if factor in above and isinstance(factor, Node) and _is_polynomial(factor):
            above.remove(factor)
            below.remove(factor)
    if len(below) == count:
        return result
    result = 1.0
    for operation, factors in (("*", above), ("/", below)):
        for factor in factors:
            result = graph.apply(operation, [result, factor])
    return result


def _as_fraction(operand: Operand) -> tuple[list[Operand], list[Operand]]:
    """The factors above and below the line. A square or a cube repeats its factors."""
    if not isinstance(operand, Node):
        return [operand], []
    operation, arguments = operand.operation, operand.arguments
    if operation in ("*", "/"):
        (above, below), (more_above, more_below) = map(_as_fraction, arguments)
        if operation == "/":
            more_above, more_below = more_below, more_above
        return above + more_above, below + more_below
    if operation == "neg":
        above, below = _as_fraction(arguments[0])
        return [-1.0, *above], below
    if operation == "^" and isinstance(arguments[1], float) and arguments[1] in (2, 3):
        above, below = _as_fraction(arguments[0])
        if len(above) + len(below) < 20:  # powers of powers would multiply without end
            return above * int(arguments[1]), below * int(arguments[1])
    return [operand], []


def _is_polynomial(operand: Operand) -> bool:
    if not isinstance(operand, Node):
        return True
    if operand.operation == "/":
        return not isinstance(operand.arguments[1], Node) and _is_polynomial(operand.arguments[0])
    return operand.operation in (INPUT, "+", "neg", "*") and all(map(_is_polynomial, operand.arguments))
