"""Equations as plain trees, which each evaluator folds in its own way.

A tree is a number, a name, or a tuple `(operation, *arguments)`. The operations are `+` (any number of
terms), `neg`, `*`, `/`, `^`, the functions by name, the comparisons, and `if` of a condition and two branches.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from harvestopt.models.clock import last_checkpoint

Tree: TypeAlias = float | str | tuple[Any, ...]
Apply: TypeAlias = Callable[[str, list[Any]], Any]


def fold(tree: Tree, values: Mapping[str, Any], apply: Apply) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    first = fold(tree[1], values, apply)
    if tree[0] == "if" and isinstance(first, float) and first in (0, 1):  # the other branch may be undefined
        return fold(tree[2] if first else tree[3], values, apply)
    return apply(tree[0], [first, *[fold(branch, values, apply) for branch in tree[2:]]])


def fold_all(
    trees: Iterable[Tree], definitions: Mapping[str, Tree], values: Mapping[str, Any], apply: Apply
) -> list[Any]:
    """Fold trees that may use definitions, each of which uses only earlier ones."""
    trees = list(trees)
    known = dict(values)

    def folded(tree: Tree) -> Any:
        last_checkpoint()
        return fold(tree, known, apply)

    for name in definitions_used(trees, definitions):
        known[name] = folded(definitions[name])
    return list(map(folded, trees))


def names_in(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def definitions_used(trees: Iterable[Tree], definitions: Mapping[str, Tree]) -> list[str]:
    """The definitions that the trees need, directly or not, in their order."""
    if not definitions:
        return []
    needed: set[str] = set().union(*map(names_in, trees))
    for name in reversed(list(definitions)):
        if name in needed:
            needed |= names_in(definitions[name])
    return [name for name in definitions if name in needed]


def renamed(tree: Tree, replacements: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, tuple):
        return (tree[0], *(renamed(branch, replacements) for branch in tree[1:]))
    return replacements.get(tree, tree) if isinstance(tree, str) else tree


def without_definitions(tree: Tree, definitions: Mapping[str, Tree]) -> Tree:
    """With each written out where it is used."""
    in_full: dict[str, Tree] = {}
    for name in definitions_used([tree], definitions):
        in_full[name] = renamed(definitions[name], in_full)
    return renamed(tree, in_full)


def expanded_shape(
    trees: Iterable[Tree], definitions: Mapping[str, Tree], inputs: Iterable[str]
) -> list[tuple[int, int]]:
    """The size and depth of each tree with its definitions written out, found without writing them out."""

    def measure(_: str, branches: list[Any]) -> tuple[int, int]:
        shapes = [branch for branch in branches if isinstance(branch, tuple)] or [(0, 0)]
        return 1 + sum(size for size, _ in shapes), 1 + max(depth for _, depth in shapes)

    return fold_all((("+", tree) for tree in trees), definitions, dict.fromkeys(inputs), measure)
