"""How fine a grid a problem can afford, or why it cannot have one."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from harvestopt.models import limits
from harvestopt.models.errors import require_known
from harvestopt.models.expressions.tree import names_in
from harvestopt.models.inputs import fields
from harvestopt.models.parsed.equations import problem_constants
from harvestopt.models.parsed.layout import Layout
from harvestopt.models.parsed.thresholds import Threshold, ties_of
from harvestopt.models.problem.naming import by_member
from harvestopt.models.problem.problem import Problem, depends_on_time, equations_of
from harvestopt.solvers.dp.bellman import TYPICAL_IMPROVEMENTS
from harvestopt.solvers.dp.choice import Search, is_all_on_lattice, lattice_axes
from harvestopt.solvers.dp.events import events_of
from harvestopt.solvers.dp.quadrature import Quadrature, without_events
from harvestopt.solvers.errors import NotApplicable

EFFORT = 1e7  # trials of one control at one node under one outcome; a few seconds
_MOST_EFFORT = 6e7  # with the points chosen here
_MOST_NUMBERS = 1e8  # in the tables, or in one pass over the grid
_POINTS = {1: (101, 4001), 2: (25, 161), 3: (13, 35)}  # on each axis: least and most
_MOST_POINTS_EACH_PERIOD = 1501
_SMALL = 1000  # nodes, so few that a round of the search costs more than its trials
_WHEN_ASKED = 20  # times that effort, with the user's own nodes
_USUAL_OUTCOMES, _MOST_OUTCOMES, _FEWEST_SHARED = 512, 4096, 256
_USUAL = {  # by the number of continuous shocks, the finest first
    0: [Quadrature(1)],
    1: [Quadrature(nodes) for nodes in (11, 7, 5, 3)],
    2: [Quadrature(nodes) for nodes in (9, 5, 3)],
    3: [Quadrature(3, points) for points in (512, 256, 128, 64, 32, 0)],
}
_MOST_NODES = 101
_INSTEAD = "Use receding_horizon(problem) for a policy, or solve(problem) for a path."


class Plan(NamedTuple):
    points: list[int]
    search: Search
    quadrature: Quadrature
    spare_doublings: int = 0  # of the points, to be used if the last one changed the values much

    def finer(self) -> "Plan":
        return self._replace(
            points=[2 * count - 1 for count in self.points], spare_doublings=self.spare_doublings - 1
        )

    def coarser(self) -> "Plan":
        return Plan([count // 2 + 1 for count in self.points], self.search, self.quadrature.coarser())


def plan_for(problem: Problem, points: Any = None, nodes: Any = None, effort: float = EFFORT) -> Plan:
    _require_suitable(problem)
    n = len(problem.states)
    m = len(problem.controls)
    finite = math.isfinite(problem.horizon)
    search = Search({1: 25, 2: 9, 3: 5}[m], (12 if m == 1 else 8) if n == 1 else 4)
    trials, (least, most) = _trials(problem, search), _POINTS[n]
    quadrature = _quadrature(problem, nodes, affordable=_MOST_EFFORT * effort / EFFORT / (trials * least**n))
    outcomes = quadrature.count(problem)
    per_node = outcomes * trials
    most = min(most, _MOST_POINTS_EACH_PERIOD) if finite else most
    counts = dict.fromkeys(problem.states, min(most, max(least, int((effort / per_node) ** (1 / n)))))
    if points is not None:
        counts |= _read_points(problem, points)
    elif (needed := per_node * least**n) > _MOST_EFFORT * (_WHEN_ASKED if nodes else 1):
        span = f" over {problem.horizon:,} periods" if finite else ""
        raise NotApplicable(
            f"Even {least} points for each state would take {needed:.0e} trials{span}. "
            f"Shorten a finite horizon, or insist with points={least}. {_INSTEAD}"
        )
    size = math.prod(counts.values())
    if (numbers := size * max((problem.horizon if finite else 1) * (m + 2), outcomes * 2**n)) > _MOST_NUMBERS:
        raise NotApplicable(f"That grid needs {8e-9 * numbers:.2g} GB. Use fewer points. {_INSTEAD}")
    if m == 1 and size * outcomes < _SMALL:
        search = Search(search.levels, search.rounds // 2, fan=3)
    # Beside a jump, the least change of the grid may decide whether a stock gets across in time.
    spare = 2 if points is None and n == 1 and equations_of(problem).thresholds else 0
    return Plan(list(counts.values()), search, quadrature, spare)


def _read_points(problem: Problem, points: Any) -> Mapping[str, int]:
    read = partial(fields.whole_number, least=5)
    if not hasattr(points, "items"):
        return dict.fromkeys(problem.states, read(points, "points"))
    counts = by_member(problem, points, "points", read)
    require_known(counts, problem.states, "a state")
    return counts


def _quadrature(problem: Problem, nodes: Any, affordable: float) -> Quadrature:
    """By default the finest whose outcomes are `affordable`, or else the coarsest."""
    events = events_of(problem)
    continuous = sum(not shock.has_few_outcomes() for shock in without_events(problem, events).values())
    continuous = max(continuous, any(event.also_smooth for event in events))
    if nodes is None:
        choices = _USUAL.get(continuous, _USUAL[3])[len(problem.states) > 1 and continuous == 1 :]
        fitting = [each for each in choices if each.count(problem) <= min(affordable, _USUAL_OUTCOMES)]
        chosen = fitting[0] if fitting else choices[-1]
    else:
        count = fields.whole_number(nodes, "nodes", least=3)
        limits.require_at_most(count, _MOST_NODES, "nodes", "Use fewer.")
        points = min(max(2 ** math.ceil(3 * math.log2(count)), _FEWEST_SHARED), _MOST_OUTCOMES)
        chosen = Quadrature(count, points if continuous > 2 and count > 3 else 0)
        while chosen.count(problem) > _MOST_OUTCOMES and chosen.sobol_points > _FEWEST_SHARED:
            chosen = Quadrature(count, chosen.sobol_points // 2)
    if (outcomes := chosen.count(problem)) > _MOST_OUTCOMES:
        raise NotApplicable(
            f"The shocks have {outcomes:,} joint outcomes, and a grid can take {_MOST_OUTCOMES:,}. "
            f"Merge some, or use fewer nodes. {_INSTEAD}"
        )
    return chosen


def _trials(problem: Problem, search: Search) -> float:
    """At one node under one outcome, in a whole solve. Those on a lattice that can be kept are cheap."""
    equations, layout = equations_of(problem), Layout(problem)
    lattice = math.prod(map(len, lattice_axes(layout, np.array([layout.origin] * 2), search.levels)))
    refined = sum(not is_all_on_lattice(layout, j) for j in range(len(problem.controls)))
    in_rounds = search.rounds * ((2 * search.fan + 1) ** refined - 1)
    trials = in_rounds + lattice * (1 if depends_on_time(problem) else 0.3)
    passes = problem.horizon if math.isfinite(problem.horizon) else TYPICAL_IMPROVEMENTS
    return trials * passes * (2 if equations.constrains_states else 1)


def _require_suitable(problem: Problem) -> None:
    for what, names in (("states", problem.states), ("controls", problem.controls)):
        lags = " with its lags" if problem._lags and what == "states" else ""
        if len(names) > 3:
            raise NotApplicable(
                f"The problem has {len(names)} {what}{lags}, and a grid grows too fast to take more than 3. {_INSTEAD}"
            )
    for relation in equations_of(problem).relations:
        if relation.comparison == "==":
            raise NotApplicable(
                f'A grid cannot meet "{relation.text}" exactly. Write it with >= or <=. {_INSTEAD}'
            )
    for tie in ties_of(equations_of(problem).thresholds):
        if _needs_an_exact_control(problem, tie):
            raise NotApplicable(
                f'A grid cannot meet "{tie.text.replace(">=", "==")}" exactly, and would always take it for false. '
                f"Give the control a list of values. {_INSTEAD}"
            )
    if math.isinf(problem.horizon) and depends_on_time(problem):
        raise NotApplicable(
            f"The equations use t, so no one rule serves for ever. Give a finite horizon. {_INSTEAD}"
        )


def _needs_an_exact_control(problem: Problem, tie: Threshold) -> bool:
    """Other than on a bound, as in h == 0, which the lattice has. That must be so at any state."""
    equations = equations_of(problem)
    continuous = problem.controls.keys() - set(equations.discrete)
    if names_in(tie.gap).isdisjoint(equations.depending_on(continuous)):
        return False
    numbers = problem_constants(problem) | {name: 1.1 * value + 0.1 for name, value in problem.states.items()}
    at_bounds = ({name: ends[side] for name, ends in problem.controls.items()} for side in (0, 1))
    return all(equations.at(numbers | controls, tie.gap) != 0 for controls in at_bounds)
