"""The Bellman equation on one grid: backward induction, or policy iteration for an infinite horizon.

Policy iteration stops when no node's value changes by more than 1e-8 (1 - δ) of the largest. Constraints on
states are carried backwards as a second function, the least worst miss that any policy can hold them to. It
is smooth across the edge of the feasible region, where a penalty would be smeared by interpolation.
"""

import math
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.clock import checkpoint
from harvestopt.models.problem.equations import problem_series
from harvestopt.models.problem.horizon import periods_until
from harvestopt.models.problem.problem import Problem, equations_of
from harvestopt.solvers.dp.choice import Choice, Chooser, Outlook, Search
from harvestopt.solvers.dp.grid import Located

TYPICAL_IMPROVEMENTS = 12
_MOST_IMPROVEMENTS = 60
_MOST_KEPT_ROWS = 6_000_000


class Tables(NamedTuple):
    """By period and node. An infinite horizon has one period, which follows itself."""

    values: Array
    dangers: Array
    controls: Array
    history: list[float]  # of policy iteration: the largest relative change in value

    def outlook(self, t: int) -> Outlook:
        """At time t."""
        t = min(t, len(self.values) - 1)
        return Outlook(self.values[t], self.dangers[t])


def depends_on_time(problem: Problem) -> bool:
    return bool(problem_series(problem)) or equations_of(problem).uses("t")


class Bellman:
    def __init__(self, chooser: Chooser, search: Search) -> None:
        self.chooser, self.search, self.nodes = chooser, search, chooser.grid.nodes
        self.problem, self.equations = chooser.transition.problem, equations_of(chooser.transition.problem)
        self.guarded = self.equations.constrains_states
        rows = len(self.nodes) * search.levels ** len(self.problem.controls) * len(chooser.weights)
        # Where every period is alike, the lattice leads to the same places each time.
        alike = rows <= _MOST_KEPT_ROWS and not depends_on_time(self.problem)
        self._lattice = list(chooser.lattice(self.nodes, 0, search)) if alike else None

    def solve(self, guess: Array | None) -> Tables:
        return self._backwards() if math.isfinite(self.problem.horizon) else self._iterate(guess)

    def _backwards(self) -> Tables:
        periods, count = int(self.problem.horizon), len(self.nodes)
        tables = Tables(
            np.empty((periods + 1, count)),
            np.full((periods + 1, count), -1.0),
            np.empty((periods, count, len(self.problem.controls))),
            [],
        )
        tables.values[-1] = _filled(self.chooser.transition.terminal_reward(self.nodes, periods))
        for t in reversed(range(periods)):
            choice = self._choose(t, tables.outlook(t + 1))
            tables.values[t], tables.controls[t] = _filled(choice.worth), choice.controls
            tables.dangers[t] = self._danger(t, tables.outlook(t + 1)) if self.guarded else _doomed(choice)
        return tables

    def _iterate(self, guess: Array | None) -> Tables:
        discount, chooser = self.problem.discount_factor, self.chooser
        value, danger = np.zeros(len(self.nodes)) if guess is None else guess, np.full(len(self.nodes), -1.0)
        for _ in range(4 * _MOST_IMPROVEMENTS if self.guarded else 0):
            danger, before = self._danger(0, Outlook(value, danger)), danger
            if np.abs(np.minimum(danger, 1e-2) - np.minimum(before, 1e-2)).max() < 1e-5:
                break
        controls, history = None, []
        for _ in range(_MOST_IMPROVEMENTS):
            choice = self._choose(0, Outlook(value, danger), incumbent=controls)
            controls, better, sound = choice.controls, _filled(choice.worth), np.isfinite(choice.worth)
            history.append(float(np.abs(better - value)[sound].max(initial=0) / (np.abs(better).max() or 1)))
            value, before = better, danger
            danger = danger if self.guarded else _doomed(choice)
            if history[-1] <= 1e-8 * (1 - discount) and np.array_equal(danger, before):
                break
            held = chooser.trial(self.nodes, controls[None], 0)
            following = Located(
                held.following.corner[:, 0].T, [part[:, 0].T for part in held.following.fractions]
            )
            onward = discount * chooser.grid.expectation(following, sound[:, None] * chooser.weights)
            reward = np.where(sound, held.reward[0], value)
            for _ in range(int(periods_until(1e-3, discount))):
                checkpoint()
                value = reward + onward @ value
        return Tables(value[None], danger[None], choice.controls[None], history)

    def _choose(
        self, t: int, outlook: Outlook, safest: bool = False, incumbent: Array | None = None
    ) -> Choice:
        last = t == self.problem.horizon - 1 and self.equations.terminal_constraints
        lattice = None if last else self._lattice
        return self.chooser.choose(
            self.nodes, t, outlook, self.search, lattice, safest=safest, incumbent=incumbent
        )

    def _danger(self, t: int, outlook: Outlook) -> Array:
        safest = self._choose(t, outlook, safest=True)
        return np.where(safest.miss > 0, 1, -safest.worth)


def _doomed(choice: Choice) -> Array:
    return np.where(choice.miss > 0, 1.0, -1.0)


def _filled(values: Array) -> Array:
    """Where nothing is defined, as at log 0, the worst value that is."""
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, values[finite].min() if finite.any() else 0)
