"""The states that carry lags, and their initial values from a problem's `history`."""

from collections.abc import Mapping
from typing import Any

from harvestopt.models.errors import ProblemError
from harvestopt.models.indexed.names import lag_name, split_lag

History = Mapping[str, float | tuple[float, ...]]


def lag_dynamics(deepest: Mapping[str, int]) -> dict[str, str]:
    """Each further state, with the name whose value it takes next."""
    return {
        lag_name(name, periods): lag_name(name, periods - 1)
        for name, depth in deepest.items()
        for periods in range(1, depth + 1)
    }


def initial_lags(lags: Mapping[str, str], history: History) -> dict[str, float]:
    initial = {}
    for lag in reversed(list(lags)):  # the deepest first, since a message should name that
        name, periods = split_lag(lag)
        if name not in history:
            example = (
                "a number" if periods == 1 else f"a list of {periods}, oldest first, or one number for all"
            )
            raise ProblemError(
                f"The equations use {lag}, which needs a value before the first period. "
                f'Add history["{name}"]: {example}.'
            )
        values = history[name]
        if isinstance(values, tuple) and len(values) < periods:
            raise ProblemError(
                f'history["{name}"] has {len(values)} values, but {lag} needs {periods}. '
                "Give that many, oldest first, or one number for all."
            )
        initial[lag] = values[-periods] if isinstance(values, tuple) else values
    return {lag: initial[lag] for lag in lags}


def as_history(changes: Mapping[str, Any], states: Mapping[str, float]) -> dict[str, list[Any]]:
    """The history under which the lags among `states` start from these other values."""
    history = {}
    for name in dict.fromkeys(split_lag(lag)[0] for lag in changes):
        values: list[Any] = []
        while (lag := lag_name(name, len(values) + 1)) in states:
            values.insert(0, changes.get(lag, states[lag]))
        history[name] = values
    return history
