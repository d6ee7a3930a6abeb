"""A policy followed through many futures at once: what each run earns, and how close it comes to the limits."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvestopt.models import limits
from harvestopt.models.arrays import TINY, Array
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.transition import Realised, Transition
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.expressions.tree import Tree
from harvestopt.models.indexed.names import split_lag
from harvestopt.models.inputs import fields
from harvestopt.models.parsed.discounting import TRUNCATION_TOLERANCE, periods_until
from harvestopt.models.problem.naming import by_member
from harvestopt.models.problem.problem import Problem, equations_of, model_of
from harvestopt.studies.trials.futures import Futures, Uncertainty, read_uncertainty, varied_parameters

_DEFAULT_LIMIT = 0.2  # of the first state's initial value
_BROKEN = 1e-6  # of a constraint's terms, at their largest so far
_BELOW = 1e-9  # of a limit: a stock that is held at it is not below it


class Experiment(NamedTuple):
    """What all policies are tried under."""

    problem: Problem
    runs: int
    seed: int
    periods: int
    limit: Mapping[str, float]
    uncertainty: Uncertainty

    @property
    def is_random(self) -> bool:
        return bool(self.problem.shocks or self.uncertainty.observed or len(self.uncertainty.draws))

    def futures(self, runs: int | None = None, stream: int = 0) -> Futures:
        """One is enough if nothing is random."""
        count = (runs or self.runs) if self.is_random else 1
        return Futures(self.problem, self.uncertainty, count, self.seed, stream)


def read_experiment(
    problem: Problem, *, runs: Any, seed: Any, periods: Any, limit: Any, observed: Any, draws: Any
) -> Experiment:
    experiment = Experiment(
        problem,
        fields.whole_number(runs, "runs", least=1),
        fields.whole_number(seed, "seed", least=0),
        _read_periods(problem, periods),
        _read_limit(problem, limit),
        read_uncertainty(problem, observed, draws),
    )
    limits.require_at_most(experiment.runs, limits.RUNS, "runs", "Use fewer, with several seeds.")
    limits.require_at_most(experiment.periods, limits.STEPS, "periods", "Use fewer.")
    numbers = len(problem.states) * (experiment.runs if experiment.is_random else 1)
    remedy = "Use fewer runs or periods."
    limits.require_at_most(numbers, limits.NUMBERS_KEPT, "runs × states", remedy)
    limits.require_at_most(
        numbers * experiment.periods, limits.NUMBERS_STEPPED, "runs × periods × states", remedy
    )
    return experiment


def _read_periods(problem: Problem, periods: Any) -> int:
    if periods is None:
        if math.isfinite(problem.horizon):
            return int(problem.horizon)
        return int(
            max(
                periods_until(TRUNCATION_TOLERANCE, problem.discount_factor),
                model_of(problem).last_change + 1,
            )
        )
    if (count := fields.whole_number(periods, "periods", least=1)) > problem.horizon:
        raise ProblemError(
            f"periods is {count}, past the horizon of {problem.horizon}. Lengthen the horizon."
        )
    return count


def _read_limit(problem: Problem, limit: Any) -> Mapping[str, float]:
    first, initial = next(iter(problem.states.items()))
    if not hasattr(limit, "items") or not len(limit):
        limit = {first: _DEFAULT_LIMIT * initial if limit is None else limit}
    levels = by_member(model_of(problem), limit, "limit", fields.number)
    require_known(
        levels,
        known_beforehand(problem),
        "a state or a definition of the states alone, so it cannot have a limit",
    )
    return levels


def known_beforehand(problem: Problem) -> list[str]:
    """The states, and the definitions that need no control and no shock."""
    later = equations_of(problem).later
    return [*problem.states, *(name for name in problem.definitions if name not in later)]


class Decider:
    """A policy as the loop calls it, with a row for each run."""

    remembers: Sequence[Tree] = ()  # what it wants to be told once a period is over

    def controls(self, states: Array, errors: Array, t: int) -> Array:
        """The states are as it sees them. `errors` has a column for each name in `observed`."""
        raise NotImplementedError

    def remember(self, values: Array) -> None:
        pass

    def note(self) -> str:
        """What to say once it has run."""
        return ""


class Period(NamedTuple):
    t: int
    wanted: Array
    realised: Realised
    harvest: Array
    states: Array  # after it
    levels: Array  # likewise, of the names in `limit`


class Outcomes(NamedTuple):
    """By run. A margin is relative, and is negative if the run ever crossed the line."""

    rewards: Array
    margin_to_limit: Array
    margin_to_constraints: Array


class ClosedLoop:
    def __init__(self, experiment: Experiment, remembers: Sequence[Tree] = (), harvest: Tree = 0.0) -> None:
        problem, self.experiment = experiment.problem, experiment
        varied = varied_parameters(problem, experiment.uncertainty)
        equations, names = equations_of(problem), list(experiment.uncertainty.observed)
        definitions = set(known_beforehand(problem)) - problem.states.keys()
        self._misjudged = [k for k, name in enumerate(names) if name in definitions]
        sizes = list(map(equations.size_of, equations.control_constraints))
        self.transition = Transition(
            model_of(problem), [harvest, *sizes, *remembers], varied, [names[k] for k in self._misjudged]
        )
        on_states = [*equations.state_constraints, *equations.terminal_constraints]
        self._state_sizes = self.transition.of_states(list(map(equations.size_of, on_states)))
        self.levels = self.transition.of_states(list(experiment.limit))
        self._floors = np.array(list(experiment.limit.values()))
        self._sizes = np.where(self._floors == 0, 1, np.abs(self._floors))
        self._constraint_count = len(equations.relations)
        self._constrains_states = equations.constrains_states
        observed = {name: k for k, name in enumerate(names)}
        self._noisy = [  # a state's column, its error's column, and how long ago that was drawn
            (k, observed[name], lag)
            for k, (name, lag) in enumerate(map(split_lag, problem.states))
            if name in observed
        ]

    def follow(
        self,
        decider: Decider,
        futures: Futures,
        copies: int = 1,
        watch: Callable[[Period], None] | None = None,
    ) -> Outcomes:
        """With `copies`, the futures follow each other so many times over."""
        transition, periods = self.transition, self.experiment.periods
        problem, states = transition.model, np.tile(futures.initial, (copies, 1))
        rewards = np.zeros(len(states))
        largest = np.full(
            (len(states), self._constraint_count), TINY, order="F"
        )  # of each constraint's terms
        lowest, margin = np.full((len(states), len(self._floors)), np.inf, order="F"), np.ones(len(states))
        for t in range(periods):
            checkpoint()
            draws, errors = (np.tile(part, (copies, 1)) for part in futures.at(t))
            seen = self._as_seen(states, futures, copies, t)
            wanted = decider.controls(seen, errors, t)
            seen = np.hstack([seen, errors[:, self._misjudged]]) if self._misjudged else seen
            step = (realised := transition.realise(states, wanted, t, draws, seen)).step
            harvest, sizes, remembered = np.split(step.extra, [1, 1 + step.slacks.shape[1]], axis=1)
            decider.remember(remembered)
            rewards += problem.discount_factor**t * step.reward
            if (lost := ~np.isfinite(step.states.sum(axis=1))).any():
                rewards[lost], step.states[lost] = np.nan, states[lost]
            states = step.states
            np.fmin(lowest, levels := self.levels(states, t + 1, draws), out=lowest)
            slacks = step.slacks
            if self._constrains_states:
                slacks = np.asfortranarray(np.hstack([slacks, transition.state_slacks(states, t + 1, draws)]))
                sizes = np.hstack([sizes, self._state_sizes(states, t + 1, draws)])[:, : slacks.shape[1]]
            if count := slacks.shape[1]:
                np.fmax(largest[:, :count], sizes, out=largest[:, :count])
                np.fmin(margin, np.fmin.reduce(slacks / largest[:, :count], axis=1), out=margin)
            if watch:
                watch(Period(t, wanted, realised, harvest[:, 0], states, levels))
        if periods == problem.horizon:
            rewards += problem.discount_factor**periods * transition.terminal_reward(states, periods, draws)
        to_limit = ((lowest - self._floors) / self._sizes).min(axis=1)
        return Outcomes(rewards, to_limit + _BELOW, margin + _BROKEN)

    def _as_seen(self, states: Array, futures: Futures, copies: int, t: int) -> Array:
        """A lag keeps the error with which it was first seen."""
        seen = states.copy(order="F") if self._noisy else states
        errors = {lag: futures.at(t - lag)[1] for lag in {lag for *_, lag in self._noisy} if lag <= t}
        for column, error, lag in self._noisy:
            if lag in errors:
                seen[:, column] *= np.tile(errors[lag][:, error], copies)
        return seen
