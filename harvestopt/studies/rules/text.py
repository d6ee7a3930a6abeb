"""A harvest rule as the user writes it, parsed and checked against the problem."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from harvestopt.models.errors import ProblemError, require_known, suggest
from harvestopt.models.expressions.operators import calculate
from harvestopt.models.expressions.tree import Tree, definitions_used, fold, names_in, renamed
from harvestopt.models.indexed.lags import lag_dynamics
from harvestopt.models.indexed.names import lag_name, split_lag, stem
from harvestopt.models.indexed.values import Reader
from harvestopt.models.inputs import fields
from harvestopt.models.problem.naming import briefly
from harvestopt.models.problem.parsing import TreeReader
from harvestopt.models.problem.problem import Problem, equations_of, model_of
from harvestopt.models.problem.tables import is_single

Range = float | tuple[float, float]  # one number is not tuned


def is_text_rule(policy: Any) -> bool:
    """Whether controls that are given by name have a formula among them."""
    if isinstance(policy, Mapping):
        return "file" not in policy and any(map(is_text_rule, policy.values()))
    return fields.is_formula(policy) or (
        isinstance(policy, list | tuple) and any(map(fields.is_formula, policy))
    )


def own(name: str) -> str:
    """In the trees, the rule's own numbers are kept apart from the problem's parameters, which they may shadow."""
    return f"own {name}"


class RuleText:
    """`trees` has an entry for each of the problem's controls. `lags` has each with the name that it follows.

    The definitions in `given` are not worked out from the states, but are inputs like them.
    """

    def __init__(
        self, problem: Problem, rule: Any, ranges: Any, where: str, given: Sequence[str] = ()
    ) -> None:
        self.problem, self.where, self.given = problem, where, given
        equations = equations_of(problem)
        roles = equations.roles
        self.definitions = {name: tree for name, tree in equations.definitions.items() if name not in given}
        names = {stem(str(key)) for key, _ in fields.items(ranges, "ranges")}
        _require_free(problem, names, roles)
        members = model_of(problem).members.without(names)
        self.written_ranges, self.ranges = members.read("ranges", ranges, _RANGES, declaring=True)
        if not (hasattr(rule, "items") and len(rule)):
            raise ProblemError(
                f"{where} is {fields.brief(rule)}. Give a formula for each control, such as "
                f'{{"{briefly(problem, problem.controls)[0]}": "0.25*{next(iter(problem.states))}"}}.'
            )
        self.written, texts = members.read(where, rule, Reader(fields.equation, is_single))
        require_known(texts, problem.controls, f"a control, so {where} cannot set it")

        roles = {name: role for name, role in roles.items() if stem(name) not in names}
        roles |= dict.fromkeys(self.ranges, "number")
        reader = TreeReader(members, roles)
        trees = {name: reader.entry(where, name, text) for name, text in texts.items()}
        self.later = equations.later
        for control, tree in trees.items():
            self._check_names(f'{where}["{control}"]', tree, roles)
        self.named = names_in(("+", *trees.values()))
        for name in sorted(names - set(map(stem, self.named))):
            raise ProblemError(f'ranges has "{name}", which {where} does not use. Use it, or leave it out.')
        self.ranges = {name: ends for name, ends in self.ranges.items() if name in self.named}
        apart = {name: own(name) for name in self.ranges}
        self.trees: list[Tree] = [renamed(trees.get(name, 0.0), apart) for name in problem.controls]
        self.used, self.lags = self._dependencies()
        self.history = {lag: _earlier_value(problem, *split_lag(lag)) for lag in self.lags}
        self._check_history()

    def _check_names(self, where: str, tree: Tree, roles: Mapping[str, str]) -> None:
        for name in sorted(names_in(tree)):
            base, lag = split_lag(name)
            if base not in roles:
                advice = suggest(base, roles, "Write a number in its place.")
                raise ProblemError(
                    f'{where} uses "{base}", which is not defined. {advice} For best_rule to tune it, give it a range.'
                )
            if lag and base in self.ranges:
                raise ProblemError(
                    f'{where} uses {name}, but "{base}" is the same in every period. Leave out the lag.'
                )
            if name in self.later:
                raise ProblemError(
                    f'{where} uses "{name}", which is not known until the controls are chosen. '
                    f"Use the states, or last period's value: {lag_name(name, 1)}."
                )

    def _dependencies(self) -> tuple[set[str], dict[str, str]]:
        """All the names that it reads, through definitions and lags too; and those lags."""
        definitions, wanted = self.definitions, list(self.trees)
        while True:
            used = names_in(
                ("+", *wanted, *(definitions[name] for name in definitions_used(wanted, definitions)))
            )
            deepest: dict[str, int] = {}
            for name, lag in sorted(map(split_lag, used)):
                deepest |= {name: lag} if lag else {}
            if not (more := deepest.keys() - used - self.later):
                return used | deepest.keys(), lag_dynamics(deepest)
            wanted += sorted(more)

    def _check_history(self) -> None:
        """A lag needs no history where a condition on t keeps it out of the first periods."""
        for t in range(max((split_lag(lag)[1] for lag in self.lags), default=0)):
            values: dict[str, Any] = defaultdict(set, {lag: {lag} for lag in self.lags}, t=float(t))
            for lag in sorted(
                _names_reached("+", [set(), *(fold(tree, values, _names_reached) for tree in self.trees)])
            ):
                name, periods = split_lag(lag)
                if periods > t and math.isnan(self.history[lag_name(name, periods - t)]):
                    raise ProblemError(
                        f"{self.where} uses {lag}, which needs a value before the first period. Give the problem "
                        f'one, as in problem.replace(history={{"{name}": 0.1}}), or write "a if t >= {periods} else b".'
                    )


def _names_reached(operation: str, arguments: list[Any]) -> Any:
    sets = [argument for argument in arguments if isinstance(argument, set)]
    return set().union(*sets) if sets else calculate(operation, arguments)


def _earlier_value(problem: Problem, name: str, periods: int) -> float:
    """NaN if the history does not give it."""
    values = problem.history.get(name, ())
    if isinstance(values, tuple):
        return values[-periods] if len(values) >= periods else math.nan
    return values


def _require_free(problem: Problem, names: set[str], roles: Mapping[str, str]) -> None:
    taken = {stem(name): role for name, role in roles.items() if role != "parameter"}
    taken |= dict.fromkeys(problem.sets, "set")
    for name in sorted(names & taken.keys()):
        raise ProblemError(
            f'ranges has "{name}", which is a {taken[name]} of the problem. Give the number another name.'
        )


def _read_range(value: Any, where: str) -> Range:
    if not fields.is_sequence(value):
        return fields.number(value, where)
    if len(ends := list(islice(value, 3))) != 2 or None in ends:
        raise ProblemError(
            f"{where} is {fields.brief(value)}. Give both ends of the range to search, such as (0, 1), or one number."
        )
    low, high = (fields.number(end, f"An end of {where}") for end in ends)
    if low >= high:
        raise ProblemError(
            f"{where} is ({low:g}, {high:g}), which is empty. Give the lower end first, or one number to hold it there."
        )
    return low, high


def _is_one_range(value: Any) -> bool:
    return is_single(value) or (not hasattr(value, "items") and all(map(is_single, value)))


_RANGES = Reader(_read_range, _is_one_range, takes_lists=True)
