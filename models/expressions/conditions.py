"""Conditions as trees. There are only the four inequalities and `if`; the rest is written with them.

So the second part of an `and` or an `or` is looked at only where the first leaves the answer open, as in Python.
"""

from collections.abc import Iterator, Mapping
from functools import reduce

from harvestopt.models.expressions.operators import COMPARISONS
from harvestopt.models.expressions.tree import Tree

TRUE, FALSE = 1.0, 0.0


def both(a: Tree, b: Tree) -> Tree:
    return b if a == TRUE else ("if", a, b, FALSE)


def either(a: Tree, b: Tree) -> Tree:
    return TRUE if TRUE in (a, b) else ("if", a, TRUE, b)


def negation(a: Tree) -> Tree:
    return ("if", a, FALSE, TRUE)


def comparison(sign: str, left: Tree, right: Tree) -> Tree:
    match sign, left, right:
        case (
            ">" | "<=" | "==" | "!=",
            ("abs", inner),
            0.0,
        ):  # an equality, whose kink no solver could stay on
            return comparison({">": "!=", "<=": "=="}.get(sign, sign), inner, 0.0)
    if sign == "==":
        return both((">=", left, right), ("<=", left, right))
    return negation(comparison("==", left, right)) if sign == "!=" else (sign, left, right)


def as_written(condition: Tree) -> tuple[Tree, ...]:
    """A condition's outermost sign or word as the user would write it, then its arguments."""
    assert isinstance(condition, tuple)
    if condition[0] != "if":
        return condition
    _, first, if_true, if_false = condition
    if if_true == FALSE:
        word, *sides = as_written(first)
        return ("!=", *sides) if word == "==" else ("not", first)
    if if_true == TRUE:
        return ("or", first, if_false)
    if first[0] == ">=" and condition == comparison("==", *first[1:]):
        return ("==", *first[1:])
    return ("and", first, if_true)


def comparisons_in(trees: list[Tree]) -> dict[Tree, Tree]:
    """Each comparison, with the condition under which it is looked at."""

    def walk(tree: Tree, guard: Tree) -> Iterator[tuple[Tree, Tree]]:
        if not isinstance(tree, tuple):
            return
        guards = [guard] * (len(tree) - 1)
        if tree[0] == "if":
            guards[1:] = both(guard, tree[1]), both(guard, negation(tree[1]))
        for branch, its_guard in zip(tree[1:], guards, strict=True):
            yield from walk(branch, its_guard)
        if tree[0] in COMPARISONS:
            yield tree, guard

    found: dict[Tree, dict[Tree, None]] = {}
    for tree in trees:
        for each, guard in walk(tree, TRUE):
            found.setdefault(each, {})[guard] = None
    return {each: reduce(either, guards) for each, guards in found.items()}


def with_comparisons_named(tree: Tree, names: Mapping[Tree, str]) -> Tree:
    if not (names and isinstance(tree, tuple)):
        return tree
    if tree[0] in COMPARISONS and tree in names:
        return names[tree]
    return (tree[0], *(with_comparisons_named(branch, names) for branch in tree[1:]))


def names_outside_conditions(tree: Tree) -> set[str]:
    """The names that move a tree's value smoothly, and not only by jumps."""
    if isinstance(tree, tuple):
        return set().union(*map(names_outside_conditions, tree[2 if tree[0] == "if" else 1 :]))
    return {tree} if isinstance(tree, str) else set()
