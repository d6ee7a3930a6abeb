"""Whether the keys of a problem fit together, apart from its equations."""

import math

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError, listed, require_known
from harvestopt.models.indexed.names import split_lag
from harvestopt.models.problem.statement import Statement
from harvestopt.models.reductions.schemes import SCHEMES


def check_keys(problem: Statement) -> None:
    _check_states(problem)
    _check_motion(problem)
    _check_horizon(problem)
    names = (*problem.states, *problem.controls, *problem.parameters, *problem.shocks, *problem.definitions)
    require_known(
        problem.history,
        names if problem.history else (),
        "a name in the problem, so it cannot have a history",
    )
    if problem.reward is None and problem.terminal_reward is None:
        raise ProblemError('reward is missing. Give what one period earns, such as reward = "h*x".')


def _check_states(problem: Statement) -> None:
    if not problem.states:
        raise ProblemError("states is missing. Give each stock with its initial value, such as x = 0.5.")
    if (count := len(problem.states) + len(problem.controls)) > limits.STATES_AND_CONTROLS:
        raise ProblemError(
            f"There are {count:,} states and controls; the limit is {limits.STATES_AND_CONTROLS:,}. Merge some."
        )
    require_known(problem.signed_states, problem.states, "a state, so it cannot be in signed_states")
    for state, value in problem.states.items():
        if value < 0 and state not in problem.signed_states:
            name, lag = split_lag(state)
            where = f'{"history" if lag else "states"}["{name}"]'
            raise ProblemError(
                f"{where} starts at {value:g}. If it may be negative, list it in signed_states."
            )


def _check_motion(problem: Statement) -> None:
    if problem.dynamics and problem.rates:
        raise ProblemError("Both dynamics and rates are given. Keep one: next values, or derivatives.")
    key, motion = ("rates", problem.rates) if problem.rates else ("dynamics", problem.dynamics)
    require_known(motion, problem.states, f"a state, but has an equation in {key}")
    for state in problem.states:
        if state not in motion and not split_lag(state)[1]:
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


def _check_horizon(problem: Statement) -> None:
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
    for name, series in problem.parameters.items():
        if isinstance(series, tuple) and len(series) != problem.horizon:
            raise ProblemError(
                f'parameters["{name}"] has {len(series)} values, but the horizon is {problem.horizon}. '
                "Give one value per period, or a single number."
            )
