"""`min`, `max` and `abs`, smoothed so that they have derivatives.

Each is a maximum of two things: min(a, b) = -max(-a, -b) and |a| = max(a, -a). That maximum becomes

    rounded_max(a, b, w) = (a + b + sqrt((a - b)² + w²)) / 2,

the Chen-Harker-Kanzow-Smale function. It is at most w/2 too large. The width w is a new input.
"""

from harvestopt.models.expressions.graph import Graph, Node, Operand
from harvestopt.models.expressions.operators import FUNCTIONS

SMOOTHED_MAX = "smoothed_max"
SHARP = 1e-50  # a width that smooths nothing, yet gives a derivative on the kink itself
_KINKED = {name for name, entry in FUNCTIONS.items() if entry.kinked}


def with_kinks_smoothed(graph: Graph) -> Graph:
    """The graph with a further input for the width of each kink."""

    def replace(new: Graph, node: Node, arguments: list[Operand]) -> Operand:
        def negated(operand: Operand) -> Operand:
            return new.apply("neg", [operand])

        match node.operation:
            case "max":
                return new.node(SMOOTHED_MAX, *arguments, new.add_input())
            case "min":
                return negated(new.node(SMOOTHED_MAX, *map(negated, arguments), new.add_input()))
            case "abs":
                return new.node(SMOOTHED_MAX, arguments[0], negated(arguments[0]), new.add_input())
        return new.like(node, arguments)

    return graph.rebuilt(replace) if any(node.operation in _KINKED for node in graph.nodes) else graph


def kink_gaps(smoothed: Graph) -> Graph:
    """The graph whose outputs are a - b for each kink, in the order of their widths."""
    graph = smoothed.copy()
    sides = [node.arguments[:2] for node in smoothed.nodes if node.operation == SMOOTHED_MAX]
    graph.outputs = [graph.apply("+", [a, graph.apply("neg", [b])]) for a, b in sides]
    return graph
