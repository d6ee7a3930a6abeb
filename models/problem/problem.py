"""The problem: maximise Σ_{t<T} δ^t reward_t + δ^T terminal_reward over T controls and T + 1 states."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import tomli_w

from harvestopt.models.errors import ProblemError, require_known, suggest
from harvestopt.models.problem import fields
from harvestopt.models.problem.checks import check_keys
from harvestopt.models.problem.dating import in_period_order
from harvestopt.models.problem.equations import Equations, problem_numbers
from harvestopt.models.problem.shocks import Shock, read_shock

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
        for key, (read, default) in _SINGLES.items():
            values[key] = default if keys.get(key) is None else read(keys[key], key)
        for key, read in (_TABLES | {"parameters": partial(read_series, self)}).items():
            values[key] = fields.table(keys.get(key), key, read)
        for key, read in _LISTS.items():
            values[key] = fields.several(keys.get(key), key, read)
        check_keys(self)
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
        # A parameter may become a shock, and a shock a parameter.
        for new, old in (("shocks", "parameters"), ("parameters", "shocks")):
            if changes.get(new) is not None and old not in changes:
                keys[old] = {
                    name: value for name, value in getattr(self, old).items() if name not in keys[new]
                }
        changed, known = Problem(**keys), {*self.parameters, *self.controls, *self.shocks}
        for table, user in (("parameters", "parameter"), ("controls", "control"), ("shocks", "shock")):
            for name in getattr(changed, table):
                if name not in known and not changed._equations.uses(name):
                    raise ProblemError(
                        f'"{name}" is not a {user} of this problem, and no equation uses it. '
                        + suggest(name, list(getattr(self, table)))
                    )
        return changed

    def _renumbered(self, changes: dict[str, Any]) -> "Problem | None":
        """The changed copy if only numbers change, which spares parsing the equations again."""
        copy = object.__new__(Problem)
        values = vars(copy)
        values |= vars(self)
        # The horizon goes first, since it says which years of a Series are wanted.
        for key, change in sorted(changes.items(), key=lambda item: item[0] != "horizon"):
            if key in ("states", "parameters") and change is not None:
                entries = fields.table(
                    change, key, partial(read_series, copy) if key == "parameters" else _TABLES[key]
                )
                if not entries.keys() <= values[key].keys():
                    return None
                values[key] = MappingProxyType({**values[key], **entries})
            elif key in ("horizon", "discount_factor") and change is not None:
                values[key] = _SINGLES[key][0](change, key)
            else:
                return None
        check_keys(copy)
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


def read_series(problem: Problem, value: Any, where: str) -> float | tuple[float, ...]:
    """One number, or one for each of the problem's periods."""
    return fields.number_or_series(
        in_period_order(value, where, problem.first_period, problem.horizon), where
    )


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


def harvest_names(problem: Problem) -> list[str]:
    """What advice is given in: the controls, and a definition called catch."""
    return [*problem.controls, *{"catch"} & set(problem.definitions)]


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
