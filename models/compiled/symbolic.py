"""Trees to SymEngine expressions, noting where they are not smooth.

A *kink* is a `min`, `max` or `abs`. Derivatives are those of its rounded form, |g| ≈ sqrt(g² + width²).
An *edge* is the argument of a logarithm or a fractional power, which can be singular at zero.
"""

import math
from functools import reduce
from typing import Any

import symengine

from harvestopt.models.expressions.tree import ARITHMETIC, SMOOTH_FUNCTIONS, calculate

_EXACT = {
    **ARITHMETIC,
    **{name: getattr(symengine, name) for name in (*SMOOTH_FUNCTIONS, "gamma")},
    "min": symengine.Min,
    "max": symengine.Max,
    "abs": symengine.Abs,
}
KINKS = ("min", "max", "abs")


class Algebra:
    """The `apply` of a fold. Numbers stay floats, so that no exact arithmetic can run away."""

    def __init__(self, *, rounded: bool) -> None:
        self.rounded = rounded
        self.kink_widths: dict[Any, Any] = {}  # g: the symbol for its width
        self.edges: set[Any] = set()

    def __call__(self, operation: str, arguments: list[Any]) -> Any:
        numbers = [argument for argument in arguments if isinstance(argument, float)]
        if not all(map(math.isfinite, numbers)) or (operation == "/" and arguments[1] == 0):
            return math.nan
        if len(numbers) == len(arguments):
            return calculate(operation, arguments)
        if operation == "^":
            result = self._power(*arguments)
        elif operation in KINKS and self.rounded:
            result = self._round(operation, arguments)
        else:
            if operation in ("log", "sqrt"):
                self._note_edge(arguments[0])
            result = _EXACT[operation](*arguments)
        if isinstance(result, symengine.Number):
            return float(result) if result.is_real else math.nan
        return result

    def _power(self, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
            return (1.0 * base if base.is_Mul else base) ** int(exponent)
        if not isinstance(base, float):
            self._note_edge(base)
        return base**exponent

    def _round(self, operation: str, arguments: list[Any]) -> Any:
        def magnitude(gap: Any) -> Any:
            gap = symengine.sympify(gap)
            width = self.kink_widths.setdefault(gap, symengine.Symbol(f"width{len(self.kink_widths)}"))
            return symengine.sqrt(gap**2 + width**2)

        if operation == "abs":
            return magnitude(arguments[0])
        sign = 1 if operation == "max" else -1
        return reduce(lambda a, b: 0.5 * (a + b + sign * magnitude(a - b)), arguments)

    def _note_edge(self, base: Any) -> None:
        if base.is_Mul or base.is_Pow:
            for factor in base.args if base.is_Mul else base.args[:1]:
                self._note_edge(factor)
        elif not base.is_Number:
            self.edges.add(base)


def off_the_edges(expressions: list[Any], edges: set[Any], offset: Any) -> list[Any]:
    """The expressions with each edge that is zero, to rounding, moved to `offset`."""

    def moved(edge: Any) -> Any:
        rounding = 1e-13 * sum(map(symengine.Abs, edge.args)) if edge.is_Add else 0
        return symengine.Piecewise((offset, symengine.Abs(edge) <= rounding), (edge, True))

    replacements = {edge: moved(edge) for edge in edges}
    return [expression.xreplace(replacements) for expression in expressions]
