"""A rule's controls against the stock that it sees, for its figure."""

from contextlib import suppress

import numpy as np
import pandas as pd

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.transition import Transition
from harvestopt.models.errors import ProblemError
from harvestopt.models.parsed.layout import Layout
from harvestopt.models.problem.naming import is_fixed
from harvestopt.models.problem.problem import equations_of, model_of
from harvestopt.solvers.dp.policy import Policy
from harvestopt.studies.rules.compiled import CompiledRule
from harvestopt.studies.rules.text import RuleText
from harvestopt.studies.trials.closed_loop import Experiment, known_beforehand

ALL_STATES, OPTIMAL = "all states, as a multiple of their initial values", "optimal policy"
_POINTS = 201
_MOST_CONTROLS = 6
_PAST_THE_PATHS = 1.25


def shape_of(experiment: Experiment, rule: CompiledRule, bands: Array, policy: Policy | None) -> pd.DataFrame:
    """In the first period. If the rule watches one quantity that is varied, and otherwise all the states together.

    `bands` are the quantiles of the states by time, as in an evaluation.
    """
    problem, text, layout = experiment.problem, rule.text, Layout(model_of(experiment.problem))
    moving = equations_of(problem).depending_on(problem.states)
    watched = [
        name for name in known_beforehand(problem) if name in text.named & moving and name not in text.lags
    ]
    watched = watched or list(experiment.limit)[:1]
    highest = bands[:, : len(problem.states), -1]
    if len(watched) == 1:
        (label,) = watched
        levels = Transition(model_of(problem)).of_states([label])
        seen = levels(highest, 0, None)[:, 0]
        axis = _axis(np.append(seen, experiment.limit.get(label, 0)))
        given = [label] if label in problem.definitions else []
        states = np.tile([*layout.initial, *[0] * len(given)], (_POINTS, 1))
        states[:, [*problem.states, *given].index(label)] = axis
    else:
        label, given = ALL_STATES, []
        axis = _axis(highest.sum(axis=1) / (layout.initial.sum() or 1))
        states = axis[:, None] * layout.initial

    plain = CompiledRule(RuleText(problem, text.written, text.written_ranges, "rule", given))
    plain.numbers, wanted = rule.numbers, np.full((_POINTS, len(problem.controls)), np.nan)
    for k, state in enumerate(states):
        with suppress(ProblemError):  # it may have no value where no run went
            wanted[k] = plain.controls(state[None], np.empty(0), 0)[0]
    controls = layout.allowed(wanted, layout.bounds_over(1)[:, 0])
    table = pd.DataFrame(controls, pd.Index(axis, name=label), list(problem.controls))
    table = table[[name for name in table if not is_fixed(problem, name)][:_MOST_CONTROLS]]
    if policy and len(problem.controls) == 1 and not given:
        table[OPTIMAL] = np.where(policy._grid.outside(states), np.nan, policy._look_up(states, 0)[:, 0])
    return table


def _axis(values: Array) -> Array:
    return np.linspace(min(0, np.nanmin(values)), _PAST_THE_PATHS * max(0, np.nanmax(values)) or 1, _POINTS)
