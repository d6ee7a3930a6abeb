"""The equations evaluated one operation at a time in NumPy: the certificate's own reading of them.

Gradients are carried forwards with the values. The Hessian of a weighted sum L of the outputs is

    Σ over nodes v = φ(a, b) of  (∂L/∂v) · Σ over pairs of arguments of  φ_ab · ∇a ∇bᵀ,

with ∂L/∂v from one backward pass. `Kernel` takes another route to the same numbers, and shares none of this code.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.clock import last_checkpoint
from harvestopt.models.expressions.evaluator import Entries, Evaluator, Function
from harvestopt.models.expressions.graph import INPUT, Graph, Node, Operand
from harvestopt.models.expressions.kinks import SMOOTHED_MAX
from harvestopt.models.expressions.operators import OPERATORS
from harvestopt.models.expressions.singularities import OFF_ZERO, off_zero

Sparse: TypeAlias = dict[Any, Any]  # by place, an array with an entry for each row, or one number for all
_NUMBERS_AT_ONCE = 2_000_000  # nodes times rows, which bounds the memory
_LEAST_ROWS_AT_ONCE = 256
_NODES_AT_ONCE = 256  # between two looks at the clock


class Interpreter(Evaluator):
    _latest: "_Derivatives | None" = None  # a Hessian is asked for at the rows of the last Jacobian
    _columns: Array

    def _values(self, graph: Graph, rows: int) -> Function:
        def outputs(columns: Array) -> list[Any]:
            values = _values(graph, columns)
            return [values.get(output, output) for output in graph.outputs]

        return partial(_by_rows, outputs, len(graph.outputs), len(graph.nodes))

    def _jacobian(self, graph: Graph, rows: int) -> Entries:
        def entries(columns: Array) -> Any:
            return self._derivatives(graph, columns).jacobian().values()

        places = list(_anywhere(graph).jacobian())
        return places, partial(_by_rows, entries, len(places), len(graph.nodes))

    def _hessian(self, graph: Graph, rows: int) -> Entries:
        def entries(columns: Array) -> Any:
            inputs, weights = columns[: len(graph.inputs)], columns[len(graph.inputs) :]
            return self._derivatives(graph, inputs).hessian(weights).values()

        places = list(_anywhere(graph).hessian([1.0] * len(graph.outputs)))
        return places, partial(_by_rows, entries, len(places), len(graph.nodes))

    def _derivatives(self, graph: Graph, columns: Array) -> "_Derivatives":
        latest = self._latest
        if latest is None or latest.graph is not graph or not np.array_equal(self._columns, columns):
            self._columns = columns.copy()
            latest = self._latest = _Derivatives(graph, _values(graph, self._columns))
        return latest


@np.errstate(all="ignore")
def _anywhere(graph: Graph) -> "_Derivatives":
    """Which entries there are, and their order, does not depend on the values: any will show it."""
    return _Derivatives(graph, dict.fromkeys(graph.nodes, 0.5))


@np.errstate(all="ignore")
def _by_rows(outputs: Callable[[Array], Any], count: int, node_count: int, rows: Array) -> Array:
    result = np.empty((count, len(rows)))
    step = max(_LEAST_ROWS_AT_ONCE, _NUMBERS_AT_ONCE // (node_count + count + 1))
    for start in range(0, len(rows) if count else 0, step):
        last_checkpoint()
        for k, output in enumerate(outputs(np.ascontiguousarray(rows[start : start + step].T))):
            result[k, start : start + step] = output
    return result.T


def _smoothed_max(a: Any, b: Any, width: Any) -> Any:
    return np.maximum(a, b) + _excess(a - b, width)


def _excess(gap: Any, width: Any) -> Any:
    """Of the smoothed maximum over the true one, in a form that does not cancel."""
    return 0.5 * width * (width / (np.hypot(gap, width) + np.abs(gap)))


_OWN_FUNCTIONS: dict[str, Callable[..., Any]] = {SMOOTHED_MAX: _smoothed_max, OFF_ZERO: off_zero}


def _values(graph: Graph, columns: Array) -> dict[Operand, Any]:
    values: dict[Operand, Any] = dict(zip(graph.inputs, columns, strict=True))
    for node in graph.nodes:
        if node.operation != INPUT:
            function = _OWN_FUNCTIONS.get(node.operation) or OPERATORS[node.operation].on_arrays
            values[node] = function(*map(values.get, node.arguments, node.arguments))
    return values


class _Derivatives:
    """The gradient of every node that depends on a variable, at some rows of inputs."""

    def __init__(self, graph: Graph, values: dict[Operand, Any]) -> None:
        self.graph, self.values = graph, values
        variables = graph.inputs[: graph.variable_count]
        self.gradients: dict[Operand, Sparse] = {node: {k: 1.0} for k, node in enumerate(variables)}
        self.partials: dict[Node, list[tuple[Operand, Any]]] = {}  # in each argument that has a gradient
        for node in graph.nodes:
            if node.position % _NODES_AT_ONCE == 0:
                last_checkpoint()
            if not self.gradients.keys().isdisjoint(node.arguments):
                self._differentiate(node)

    def jacobian(self) -> Sparse:
        return {
            (i, j): entry
            for i, output in enumerate(self.graph.outputs)
            for j, entry in self.gradients.get(output, {}).items()
        }

    @np.errstate(all="ignore")
    def hessian(self, weights: Array | list[float]) -> Sparse:
        adjoints: Sparse = {}
        for output, weight in zip(self.graph.outputs, weights, strict=True):
            _add(adjoints, output, weight)
        hessian: Sparse = {}
        branches = self.graph.branches
        for node, partials in reversed(self.partials.items()):
            last_checkpoint()
            if node not in adjoints:
                continue
            adjoint = (
                np.divide(adjoints[node], self._divisor(node)) if node.operation == "/" else adjoints[node]
            )
            used = np.not_equal(adjoints[node], 0) if branches else None
            for argument, derivative in partials:
                if argument in self.partials:  # an input's adjoint is not needed
                    _add(adjoints, argument, _where(used, _times(adjoint, derivative)))
            for factor, left, right in self._second_order_terms(node):
                if left and right:
                    _add_symmetric_product(hessian, _times(adjoint, factor), left, right, used)
        return hessian

    def _differentiate(self, node: Node) -> None:
        partials = [pair for pair in self._partials(node) if pair[0] in self.gradients]
        gradient: Sparse = {}
        for argument, derivative in partials:
            taken = np.not_equal(derivative, 0) if node.operation == "if" else None
            for k, entry in self.gradients[argument].items():
                _add(gradient, k, _where(taken, _times(entry, derivative)))
        if node.operation == "/":  # last, since a/b² may overflow where the gradient does not
            divisor = self._divisor(node)
            gradient = {k: np.divide(entry, divisor) for k, entry in gradient.items()}
        if gradient:
            self.gradients[node], self.partials[node] = gradient, partials

    def _divisor(self, node: Node) -> Any:
        return self.values.get(node.arguments[1], node.arguments[1])

    def _partials(self, node: Node) -> list[tuple[Operand, Any]]:
        """Each argument with the derivative in it. Those of a quotient are still to be divided by its divisor."""
        arguments, value = node.arguments, self.values[node]
        a, *others = map(self.values.get, arguments, arguments)
        derivatives: list[Any]
        match node.operation:
            case "+":
                derivatives = [1.0] * len(arguments)
            case "neg":
                derivatives = [-1.0]
            case "if":
                return [(arguments[1], a), (arguments[2], 1 - a)]
            case "*":
                derivatives = [] if 0.0 in arguments else [others[0], a]
            case "/":
                derivatives = [1.0, -value]
            case "^" if 0.0 in arguments:
                derivatives = []
            case "^":
                derivatives = [others[0] * np.power(a, others[0] - 1)]
                if arguments[1] in self.gradients:
                    derivatives.append(value * np.log(a))
            case operation if operation == SMOOTHED_MAX:
                gap, width = a - others[0], others[1]
                smaller = _excess(gap, width) / np.hypot(gap, width)
                derivatives = [np.where(side * gap > 0, 1 - smaller, smaller) for side in (1, -1)]
            case operation if operation == OFF_ZERO:
                derivatives = [1.0]
            case operation:
                rule = OPERATORS[operation].first_and_second
                derivatives = [rule(a, value)[0]] if rule else []
        return list(zip(arguments, derivatives, strict=False))

    def _second_order_terms(self, node: Node) -> Iterator[tuple[Any, Sparse, Sparse]]:
        """A factor c and two gradients p and q, for each term c · (p qᵀ + q pᵀ) in the node's own Hessian."""
        operation, value = node.operation, self.values[node]
        if operation in ("+", "neg", "if", OFF_ZERO):
            return
        a, *others = map(self.values.get, node.arguments, node.arguments)
        of_a, *of_others = [self.gradients.get(argument, {}) for argument in node.arguments]
        if operation == "*":
            yield 1.0, of_a, of_others[0]
        elif operation == "/":
            yield -1.0, self.gradients[node], of_others[0]
        elif operation == "^":
            b, of_b = others[0], of_others[0]
            if node.arguments[1] != 1.0:
                yield 0.5 * b * (b - 1) * np.power(a, b - 2), of_a, of_a
            if of_b:
                yield np.power(a, b - 1) * (1 + b * np.log(a)), of_a, of_b
                yield 0.5 * value * np.log(a) ** 2, of_b, of_b
        elif operation == SMOOTHED_MAX:
            of_gap, length = dict(of_a), np.hypot(a - others[0], others[1])
            for k, entry in of_others[0].items():
                _add(of_gap, k, -entry)
            yield 0.25 * (others[1] / length) ** 2 / length, of_gap, of_gap
        elif rule := OPERATORS[operation].first_and_second:
            yield 0.5 * rule(a, value)[1], of_a, of_a


def _times(a: Any, b: Any) -> Any:
    """Most factors are the number one, and an array times it takes as long as any product."""
    if isinstance(b, float) and b == 1:
        return a
    return b if isinstance(a, float) and a == 1 else a * b


def _where(used: Any, amount: Any) -> Any:
    """Zero in the rows where a branch is not taken, even if it has no value there."""
    return amount if used is None else np.where(used, amount, 0.0)


def _add(totals: Sparse, place: Any, amount: Any) -> None:
    totals[place] = totals[place] + amount if place in totals else amount


def _add_symmetric_product(triangle: Sparse, factor: Any, left: Sparse, right: Sparse, used: Any) -> None:
    for i, entry in left.items():
        scaled = _times(factor, entry)
        for j, other in right.items():
            term = _where(used, _times(scaled, other))
            _add(triangle, (i, j) if i > j else (j, i), term + term if i == j else term)
