"""A problem's equations, parsed and checked against each other, with the scheme applied."""

import math
from collections.abc import Iterable
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError
from harvestopt.models.expressions.conditions import TRUE, comparisons_in, names_outside_conditions
from harvestopt.models.expressions.hints import about_name
from harvestopt.models.expressions.operators import calculate
from harvestopt.models.expressions.parser import Relation
from harvestopt.models.expressions.tree import Tree, expanded_shape, fold, fold_all, names_in
from harvestopt.models.inputs.controls import discrete_controls
from harvestopt.models.inputs.dating import FIRST_CALENDAR_YEAR
from harvestopt.models.parsed.thresholds import Threshold, thresholds_in
from harvestopt.models.problem.parsing import TreeReader, Trees, roles_of
from harvestopt.models.problem.statement import Statement
from harvestopt.models.reductions.schemes import discretise

_DEFINITIONS_OPENED = 2  # inside one another


class Equations:
    """The trees that every evaluator works from."""

    def __init__(self, problem: Statement, trees: Trees) -> None:
        self.trees, self._roles, self._members = trees, roles_of(problem), problem._members
        self._keys: dict[str, str] = {}  # for each source, the key of the problem that it is in
        self.sources: dict[str, Tree] = {}  # by the label that messages use

        self.motion_key = "rates" if problem.rates else "dynamics"
        for key, entries in (("definitions", trees.definitions), (self.motion_key, trees.motion)):
            for name, tree in entries.items():
                self._register(tree, key, name)
        self.definitions, self.next_states = _in_order(trees.definitions), dict(trees.motion)
        self.reward = self._register(trees.reward, "reward")
        self.terminal_reward = self._register(trees.terminal_reward, "terminal_reward")
        constraints, self.terminal_constraints = trees.constraints, trees.terminal_constraints
        for key in ("constraints", "terminal_constraints"):
            for relation in getattr(trees, key):
                self._register(relation.slack, key, relation.text)
        self.bounds, self.knots = trees.bounds, trees.knots
        for name, pair in self.bounds.items():
            self._register(("+", *(end for end in pair if not isinstance(end, float)), 0.0), "controls", name)
        self.check_constants(problem)

        if problem.scheme:
            self.next_states, stages = discretise(
                problem.scheme, self.next_states, self.definitions, problem.step or 1.0, problem.order or 1.0
            )
            self.definitions |= stages
        self.next_states |= trees.lags
        self._check_size()

        self.controlled = self.depending_on(problem.controls)
        self.control_constraints = [c for c in constraints if names_in(c.slack) & self.controlled]
        self.state_constraints = [c for c in constraints if not names_in(c.slack) & self.controlled]
        self._drawn = self.depending_on(problem.shocks)
        self._check_timing(problem)
        _check_years(problem, self.relations)
        self.discrete = list(discrete_controls(problem.controls))
        self.thresholds, self.final_thresholds = self._find_thresholds(problem)

    @property
    def modes(self) -> list[str]:
        """What is chosen from a list in each period, in words: the discrete controls and the sides of thresholds."""
        thresholds = [*self.thresholds, *self.final_thresholds]
        if self.discrete or any(each.movable for each in thresholds):  # the rest follow from those
            thresholds = [each for each in thresholds if each.movable]
        return [*self.discrete, *dict.fromkeys(f"whether {each.text}" for each in thresholds)]

    @property
    def relations(self) -> list[Relation]:
        return [*self.control_constraints, *self.state_constraints, *self.terminal_constraints]

    @property
    def bound_relations(self) -> list[Relation]:
        """The bounds that are expressions, as constraints."""
        return [
            Relation(f"a bound of {name}", name, comparison, end)
            for name, ends in self.bounds.items()
            for comparison, end in zip((">=", "<="), ends, strict=True)
            if not isinstance(end, float)
        ]

    @property
    def constrains_states(self) -> bool:
        return bool(self.state_constraints or self.terminal_constraints)

    @property
    def constraints_meet_shocks(self) -> bool:
        return self.constrains_states or any(
            names_in(c.slack) & self._drawn for c in self.control_constraints
        )

    def size_of(self, relation: Relation) -> Tree:
        """The terms on both its sides, added up whatever their signs. Its rounding error is in proportion to that."""

        def size(tree: Tree, depth: int) -> Tree:
            if isinstance(tree, str) and tree in self.definitions and depth:
                return size(self.definitions[tree], depth - 1)
            if isinstance(tree, tuple) and tree[0] in ("+", "neg"):
                return ("+", *(size(term, depth) for term in tree[1:]))
            if isinstance(tree, tuple) and tree[0] == "if":
                return (*tree[:2], *(size(branch, depth) for branch in tree[2:]))
            return ("abs", tree)

        total = size(relation.slack, _DEFINITIONS_OPENED)
        return total if relation.when == TRUE else ("if", relation.when, total, 0.0)

    def room(self, relation: Relation, tolerance: float) -> Tree:
        """Not negative where the relation holds to within that share of its size."""
        slack = ("neg", ("abs", relation.slack)) if relation.comparison == "==" else relation.slack
        return ("+", slack, ("*", tolerance, self.size_of(relation)))

    def defines(self, name: str) -> bool:
        return name in self._roles

    def uses(self, name: str) -> bool:
        return name in self._used

    @cached_property
    def _used(self) -> set[str]:
        return names_in(("+", *self.sources.values(), *self.next_states.values(), *self.definitions.values()))

    def parse(self, text: str, where: str) -> Tree:
        """Another expression in the problem's names."""
        return self._defined(TreeReader(self._members, self._roles).expression(text, where), where)

    def parse_relations(self, texts: Iterable[str]) -> list[Relation]:
        return TreeReader(self._members, self._roles).relations(texts, "constraints")

    def at(self, values: dict[str, float], tree: Tree) -> float:
        """A tree's value; NaN if it needs a name that has none."""
        return self.all_at(values, [tree])[0]

    def all_at(self, values: dict[str, float], trees: list[Tree]) -> list[float]:
        return fold_all(trees, self.definitions, dict.fromkeys(self._roles, math.nan) | values, calculate)

    def _register(self, tree: Tree, key: str, entry: str = "") -> Tree:
        where = _place(key, entry)
        self.sources[where], self._keys[where] = self._defined(tree, where), key
        return tree

    def _defined(self, tree: Tree, where: str) -> Tree:
        for name in sorted(name for name in names_in(tree) if name not in self._roles):
            advice = about_name(name, self._roles)
            raise ProblemError(f'{where} uses "{name}", which is not defined. {advice}')
        return tree

    def depending_on(self, inputs: Iterable[str]) -> set[str]:
        names = set(inputs)
        for name, tree in self.definitions.items():
            if names_in(tree) & names:
                names.add(name)
        return names

    def _find_thresholds(self, problem: Statement) -> tuple[list[Threshold], list[Threshold]]:
        """Those of the periods, and those of the final time."""
        if not any(map(_has_conditions, self.sources.values())):
            return [], []
        movable = set(problem.controls) - set(self.discrete)
        equations = {
            name: names_outside_conditions(tree)
            for name, tree in (self.definitions | self.next_states).items()
        }
        while more := {name for name, used in equations.items() if used & movable} - movable:
            movable |= more
        running = [*self.definitions.values(), *self.next_states.values(), self.reward]
        running += [relation.slack for relation in (*self.control_constraints, *self.state_constraints)]
        final = [tree for name, tree in self.definitions.items() if name not in self.controlled]
        final += [
            self.terminal_reward,
            *(c.slack for c in (*self.state_constraints, *self.terminal_constraints)),
        ]
        varying = self.depending_on([*problem.states, *problem.controls])
        return thresholds_in(running, varying, movable), thresholds_in(final, varying, movable)

    def check_constants(self, problem: Statement) -> None:
        """Refuse what is undefined whatever the states and controls are, such as 9^9^9^9 or x/0."""
        known: dict[str, Any] = dict.fromkeys(self._roles) | problem_constants(problem)

        def constant_value(tree: Tree, where: str) -> float | None:
            def apply(operation: str, arguments: list[Any]) -> float | None:
                if operation == "/" and arguments[1] == 0:
                    raise ProblemError(f"{where} divides by zero. Check its numbers and parameters.")
                if None in arguments:
                    return None
                if math.isfinite(result := calculate(operation, arguments)):
                    return result
                shown = [f"{argument:g}" for argument in arguments]
                part = f"{operation}({shown[0]})" if operation.isalpha() else operation.join(shown)
                raise ProblemError(
                    f"{where} contains {part}, which is undefined or too large. "
                    "Check its numbers and parameters."
                )

            return fold(tree, known, apply)

        for name, tree in self.definitions.items():
            known[name] = constant_value(tree, f'definitions["{name}"]')
        for where, tree in self.sources.items():
            constant_value(tree, where)

    def _check_size(self) -> None:
        trees = self.sources | {f'{self.motion_key}["{x}"]': tree for x, tree in self.next_states.items()}
        shapes = expanded_shape(trees.values(), self.definitions, self._roles)
        total = 0
        for where, (size, depth) in zip(trees, shapes, strict=True):
            total += size
            if total > limits.EXPANDED_SIZE or depth > limits.EXPANDED_DEPTH:
                raise ProblemError(
                    f"With definitions and the scheme written out, {where} takes the problem past the limit "
                    f"of {limits.EXPANDED_SIZE:,} operations, nested {limits.EXPANDED_DEPTH} deep. "
                    "Simplify it, or use the euler scheme with a shorter step."
                )

    def _check_timing(self, problem: Statement) -> None:
        varying = self.depending_on([*problem.states, *problem.controls])
        for where, tree in self.sources.items():
            names, key = names_in(tree), self._keys[where]
            final = key in ("terminal_reward", "terminal_constraints")
            between_periods = key == "constraints" and not names & self.controlled
            if names & self._drawn and (final or between_periods):
                raise ProblemError(
                    f'{where} uses "{min(names & self._drawn)}", but a shock is drawn only after a control is chosen. '
                    "Use states and parameters, or carry the shock as a state."
                )
            if final and (controlled := names & self.controlled):
                raise ProblemError(
                    f'{where} uses "{min(controlled)}", but there is no control at the final time. '
                    "Use states only, or for the last control its lag, as in h[t-1]."
                )
            if key == "controls" and (moving := names & (varying | self._drawn)):
                raise ProblemError(
                    f'A bound of {where} uses "{min(moving)}", but a bound can use only parameters and t. '
                    "Write that limit in constraints."
                )
            if key in ("constraints", "terminal_constraints") and not names & varying:
                raise ProblemError(f"{where} involves no state or control. Correct it or remove it.")


def problem_numbers(problem: Statement) -> dict[str, float | tuple[float, ...]]:
    """The parameters, and each shock at its mean."""
    return {**problem.parameters, **{name: shock.mean() for name, shock in problem.shocks.items()}}


def problem_constants(problem: Statement) -> dict[str, float]:
    """The numbers that are the same in every period."""
    return {name: value for name, value in problem_numbers(problem).items() if isinstance(value, float)}


def problem_series(problem: Statement) -> dict[str, tuple[float, ...]]:
    """The parameters with one value per period."""
    return {name: value for name, value in problem.parameters.items() if isinstance(value, tuple)}


def _place(key: str, entry: str) -> str:
    return f'{key}["{entry}"]' if entry else key


def _has_conditions(tree: Tree) -> bool:
    return isinstance(tree, tuple) and (tree[0] == "if" or any(map(_has_conditions, tree[1:])))


def _check_years(problem: Statement, relations: list[Relation]) -> None:
    """A constraint "if t >= 2030" would silently never hold."""
    first, span = problem.first_period, min(problem.horizon, FIRST_CALENDAR_YEAR)
    for relation in relations if first > max(FIRST_CALENDAR_YEAR, span) else ():
        for comparison in comparisons_in([relation.when]):
            for year in comparison if isinstance(comparison, tuple) and "t" in comparison else ():
                if isinstance(year, float) and first <= year <= first + span:
                    raise ProblemError(
                        f'"{relation.text}" compares t with the year {year:g}, but t counts from 0. '
                        f"Write {year - first:g} for that year."
                    )


def _in_order(definitions: dict[str, Tree]) -> dict[str, Tree]:
    needs = {
        name: sorted(n for n in names_in(tree) if n in definitions) for name, tree in definitions.items()
    }
    try:
        return {name: definitions[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise ProblemError(
            f"The definitions are circular: {circle}. Write one of them without the others; "
            "for a value from the previous period write a lag, as in y[t-1]."
        ) from None
