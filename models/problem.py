"""The problem: maximise Σ_{t<T} δ^t reward_t + δ^T terminal_reward over T controls and T + 1 states."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import tomli_w

from harvestopt.models import fields, limits
from harvestopt.models.equations import Equations, problem_numbers, problem_series
from harvestopt.models.errors import ProblemError, listed, require_known, suggest
from harvestopt.models.horizon import solved_periods
from harvestopt.models.schemes import SCHEMES
from harvestopt.models.shocks import Shock, read_shock

_TABLES: dict[str, Any] = {
    "states": fields.number,
    "controls": fields.bounds,
    "parameters": fields.number_or_series,
    "shocks": read_shock,
    "definitions": fields.equation,
    "dynamics": fields.equation,
    "rates": fields.equation,
}
_LISTS = {
    "constraints": fields.equation,
    "terminal_constraints": fields.equation,
    "signed_states": fields.name,
}


def _horizon(value: Any, where: str) -> float:
    if isinstance(value, str | float) and value in ("inf", math.inf):
        return math.inf
    return fields.whole_number(value, where, least=1)


def _number_or_name(value: Any, where: str) -> float | str:
    return value if isinstance(value, str) else fields.number(value, where)


_SINGLES: dict[str, tuple[Any, Any]] = {  # key: its reader and its default
    "name": (fields.text, ""),
    "description": (fields.text, ""),
    "source": (fields.text, ""),
    "horizon": (_horizon, None),
    "first_period": (fields.whole_number, 0),
    "discount_factor": (fields.number, 1.0),
    "scheme": (fields.text, None),
    "step": (_number_or_name, None),
    "order": (_number_or_name, None),
    "reward": (fields.equation, None),
    "terminal_reward": (fields.equation, None),
}
KEYS = (*_SINGLES, *_LISTS, *_TABLES)


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Problem:
    """A harvesting problem: immutable, and validated when made.

    The keywords are the attributes below and the keys of a problem file; docs/problems.md explains each.

        Problem(
            states={"x": 0.2},
            controls={"h": (0, 0.9)},
            parameters={"r": 0.8},
            dynamics={"x": "x + r*x*(1 - x) - h*x"},
            reward="h*x - 0.2*h^2",
            horizon=50,
        )
    """

    states: Mapping[str, float]
    controls: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, float | tuple[float, ...]]
    shocks: Mapping[str, Shock]
    definitions: Mapping[str, str]
    dynamics: Mapping[str, str]
    rates: Mapping[str, str]
    scheme: str | None
    step: float | str | None
    order: float | str | None
    reward: str | None
    terminal_reward: str | None
    horizon: float
    discount_factor: float
    constraints: tuple[str, ...]
    terminal_constraints: tuple[str, ...]
    signed_states: tuple[str, ...]
    first_period: int
    name: str
    description: str
    source: str

    def __init__(self, /, **keys: Any) -> None:
        require_known(keys, KEYS, "a key of a problem")
        values = vars(self)
        for key, read in _TABLES.items():
            values[key] = fields.table(keys.get(key), key, read)
        for key, read in _LISTS.items():
            values[key] = fields.several(keys.get(key), key, read)
        for key, (read, default) in _SINGLES.items():
            values[key] = default if keys.get(key) is None else read(keys[key], key)
        _check_states(self)
        _check_motion(self)
        _check_horizon(self)
        if self.reward is None and self.terminal_reward is None:
            raise ProblemError('reward is missing. Give what one period earns, such as reward = "h*x".')
        _ = self._equations

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self)

    def replace(self, /, **changes: Any) -> "Problem":
        """A copy with some keys changed. Mappings merge with the present ones; `None` clears a key."""
        if (renumbered := self._renumbered(changes)) is not None:
            return renumbered
        keys = keys_of(self)
        for key, change in changes.items():
            if key in _TABLES and change is not None:
                change = {**getattr(self, key), **fields.table(change, key, lambda entry, _: entry)}
            keys[key] = change
        if changes.get("shocks") and "parameters" not in changes:  # a parameter may become a shock
            keys["parameters"] = {
                name: value for name, value in self.parameters.items() if name not in keys["shocks"]
            }
        changed = Problem(**keys)
        for table, user in (("parameters", "parameter"), ("controls", "control"), ("shocks", "shock")):
            before = getattr(self, table)
            for name in getattr(changed, table):
                if name not in before and name not in self.shocks and not changed._equations.uses(name):
                    raise ProblemError(
                        f'"{name}" is not a {user} of this problem, and no equation uses it. '
                        + suggest(name, list(before))
                    )
        return changed

    def _renumbered(self, changes: dict[str, Any]) -> "Problem | None":
        """The changed copy if only numbers change, which spares parsing the equations again."""
        copy = object.__new__(Problem)
        values = vars(copy)
        values |= vars(self)
        for key, change in changes.items():
            if key in ("states", "parameters") and change is not None:
                entries = fields.table(change, key, _TABLES[key])
                if not entries.keys() <= values[key].keys():
                    return None
                values[key] = MappingProxyType({**values[key], **entries})
            elif key in ("horizon", "discount_factor") and change is not None:
                values[key] = _SINGLES[key][0](change, key)
            else:
                return None
        _check_states(copy)
        _check_motion(copy)
        _check_horizon(copy)
        self._equations.check_constants(copy)
        return copy

    def __hash__(self) -> int:
        return hash((frozenset(self.states.items()), self.reward, self.horizon))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_keys, (keys_of(self),)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in keys_of(self).items())})"

    def __str__(self) -> str:
        """The problem as the text of a problem file."""
        return tomli_w.dumps(keys_of(self))


def equations_of(problem: Problem) -> Equations:
    return problem._equations


def keys_of(problem: Problem) -> dict[str, Any]:
    """The keywords that make this problem again, without those at their default."""
    keys = {
        key: getattr(problem, key)
        for key, (_, default) in _SINGLES.items()
        if getattr(problem, key) != default
    }
    keys |= {key: list(value) for key in _LISTS if (value := getattr(problem, key))}
    keys |= {key: dict(value) for key in _TABLES if (value := getattr(problem, key))}
    return keys | (
        {"shocks": {name: dict(s) for name, s in problem.shocks.items()}} if problem.shocks else {}
    )


def at_mean_shocks(problem: Problem) -> Problem:
    """The problem that the deterministic methods solve."""
    return problem.replace(shocks=None, parameters=problem_numbers(problem)) if problem.shocks else problem


def require_problem(value: object, verb: str) -> Problem:
    if not isinstance(value, Problem):
        example = f'load("{value}")' if isinstance(value, str) else "Problem(...) or load(...)"
        raise ProblemError(f"{verb} needs a Problem, not a {type(value).__name__}. Make one with {example}.")
    return value


def require_controls(problem: Problem) -> None:
    if not problem.controls:
        raise ProblemError(
            "The problem has no controls, so there is nothing to choose. Add one, or use simulate."
        )


def _from_keys(keys: dict[str, Any]) -> Problem:
    return Problem(**keys)


def _check_states(problem: Problem) -> None:
    if not problem.states:
        raise ProblemError("states is missing. Give each stock with its initial value, such as x = 0.5.")
    if (count := len(problem.states) + len(problem.controls)) > limits.STATES_AND_CONTROLS:
        raise ProblemError(
            f"There are {count:,} states and controls; the limit is {limits.STATES_AND_CONTROLS}. Merge some."
        )
    require_known(problem.signed_states, problem.states, "a state, so it cannot be in signed_states")
    for state, value in problem.states.items():
        if value < 0 and state not in problem.signed_states:
            raise ProblemError(
                f'states["{state}"] starts at {value:g}. If it may be negative, list it in signed_states.'
            )


def _check_motion(problem: Problem) -> None:
    if problem.dynamics and problem.rates:
        raise ProblemError("Both dynamics and rates are given. Keep one: next values, or derivatives.")
    key, motion = ("rates", problem.rates) if problem.rates else ("dynamics", problem.dynamics)
    require_known(motion, problem.states, f"a state, but has an equation in {key}")
    for state in problem.states:
        if state not in motion:
            raise ProblemError(f'The state "{state}" has no equation. Add {key}["{state}"].')
    if not problem.rates:
        for key in ("scheme", "step", "order"):
            if getattr(problem, key) is not None:
                raise ProblemError(f"{key} goes with rates, not dynamics. Remove it, or give rates instead.")
        return
    if problem.scheme is None:
        raise ProblemError(f"rates need a scheme. Choose from {listed(SCHEMES)}.")
    require_known([problem.scheme], SCHEMES, "a scheme")
    if (problem.scheme == "caputo") != (problem.order is not None):
        raise ProblemError('order goes with scheme "caputo", which needs it. Give both or neither.')
    constants = {name: value for name, value in problem.parameters.items() if isinstance(value, float)}
    for key, most, expected in (("step", math.inf, "above 0"), ("order", 1, "above 0 and at most 1")):
        value = getattr(problem, key)
        if isinstance(value, str):
            require_known([value], constants, f"a parameter with one value, so it cannot be the {key}")
            value = constants[value]
        if value is not None and not 0 < value <= most:
            raise ProblemError(f"{key} is {value:g}. Give a number {expected}.")


def _check_horizon(problem: Problem) -> None:
    if problem.horizon is None:
        raise ProblemError("horizon is missing. Give the number of periods, or inf.")
    if not 0 < problem.discount_factor <= 1:
        raise ProblemError(
            f"discount_factor is {problem.discount_factor:g}. Give a number above 0 and at most 1: "
            "a rate of 5% is the factor 1/1.05 = 0.952."
        )
    if math.isinf(problem.horizon):
        if problem.discount_factor == 1:
            raise ProblemError(
                "horizon = inf needs a discount_factor below 1: an undiscounted infinite sum has no maximum "
                "in general. Discount, or give a finite horizon."
            )
        for key in ("terminal_reward", "terminal_constraints"):
            if getattr(problem, key):
                raise ProblemError(
                    f"horizon = inf has no final period. Remove {key}, or give a finite horizon."
                )
    for name, series in problem_series(problem).items():
        if len(series) != problem.horizon:
            raise ProblemError(
                f'parameters["{name}"] has {len(series)} values, but the horizon is {problem.horizon}. '
                "Give one value per period, or a single number."
            )
    if not within_limit(problem, periods := solved_periods(problem)):
        remedy = "Shorten the horizon" if math.isfinite(problem.horizon) else "Lower discount_factor"
        raise ProblemError(
            f"The horizon takes {periods:,} periods, which passes the limit of {limits.VARIABLES:,} variables "
            f"(periods × states and controls). {remedy}, or use longer periods."
        )


def within_limit(problem: Problem, periods: int) -> bool:
    return (periods + 1) * (len(problem.states) + len(problem.controls)) <= limits.VARIABLES
