"""The comparisons in a problem's equations that a state or a control decides.

The equations jump at each. Once it is settled which side of it a period is on, that period's mode, they are smooth
again, and staying on that side is one more constraint.
"""

from collections.abc import Container
from typing import NamedTuple

from harvestopt.models.expressions.conditions import TRUE, comparisons_in, names_outside_conditions
from harvestopt.models.expressions.parser import Relation
from harvestopt.models.expressions.tree import Tree, names_in
from harvestopt.models.expressions.writer import text_of_condition


class Threshold(NamedTuple):
    text: str
    comparison: Tree
    side: Relation  # the distance from the threshold, on whichever side the comparison says, is at least zero
    movable: bool  # a small change to a continuous control can move it; an age in whole years cannot be moved
    gap: Tree  # between the sides, positive where the comparison holds


def thresholds_in(trees: list[Tree], varying: Container[str], movable: Container[str]) -> list[Threshold]:
    """`varying` are the names that depend on a state or a control, and `movable` those that a small change moves."""
    thresholds = []
    for comparison, guard in comparisons_in(trees).items():
        if any(name in varying for name in names_in(comparison)):
            assert isinstance(comparison, tuple)
            sign, left, right = comparison
            gap = ("+", left, ("neg", right)) if sign[0] == ">" else ("+", right, ("neg", left))
            distance: Tree = ("if", comparison, gap, ("neg", gap))
            text = text_of_condition(comparison)
            side = Relation(
                f"the threshold {text}",
                distance if guard == TRUE else ("if", guard, distance, 1.0),
                ">=",
                0.0,
            )
            moves = any(name in movable for name in names_outside_conditions(gap))
            thresholds.append(Threshold(text, comparison, side, moves, gap))
    return thresholds


def ties_of(thresholds: list[Threshold]) -> list[Threshold]:
    """The a >= b of each movable a == b or a != b. Those are written with both a >= b and a <= b."""
    comparisons = {each.comparison for each in thresholds}
    return [each for each in thresholds if each.movable and opposite_of(each) in comparisons]


def opposite_of(threshold: Threshold) -> Tree | None:
    """The a <= b of an a >= b."""
    assert isinstance(threshold.comparison, tuple)
    sign, left, right = threshold.comparison
    return ("<=", left, right) if sign == ">=" else None
