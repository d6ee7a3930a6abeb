"""One call of `solve`: how far ahead it looks, which starts it tries, and how it ended."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from harvestopt.models import clock
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.checks import within_limit
from harvestopt.models.problem.problem import Problem
from harvestopt.solvers.assembly import Outcome
from harvestopt.solvers.attempt import Attempt, Failure, Start
from harvestopt.solvers.constant.given import follow, unharvested
from harvestopt.solvers.explanation import final_failure, is_truncated_safely
from harvestopt.solvers.memory import require_memory
from harvestopt.solvers.method import Method, Options, Scope
from harvestopt.solvers.registry import METHODS
from harvestopt.solvers.search.guess import Guess, path_from
from harvestopt.solvers.search.multistart import Search
from harvestopt.solvers.search.starts import Starts
from harvestopt.solvers.solver import Solver

_MOST_DOUBLINGS = 3  # of the periods that stand for an infinite horizon
log = logging.getLogger("harvestopt")


@dataclass
class Job:
    problem: Problem
    model: Any  # the user's Pyomo model, if there is one
    method: Method
    start_count: int
    guess: Guess | None
    options: Options

    def run(self, periods: int, time_limit: float) -> tuple[Stage, Outcome]:
        self._look_ahead(periods)
        with clock.limited_to(time_limit):
            with suppress(clock.OutOfTime):
                self._search_far_enough()
            late = clock.expired()
        return self.stage, self._outcome(f"The time limit of {time_limit:g} s passed" if late else "")

    def _look_ahead(self, periods: int) -> None:
        self.stage = Stage(self.problem, periods)
        self.starts, self.search = Starts(self.stage), Search()

    def _search_far_enough(self) -> None:
        """An infinite horizon is cut off ever later, until the cut no longer matters."""
        self._search()
        for _ in range(_MOST_DOUBLINGS if self.model is None else 0):
            clock.checkpoint()
            best, longer = self.search.outcome(), 2 * self.stage.periods
            if not best.feasible or is_truncated_safely(self.stage, best.path):
                return
            if not within_limit(self.problem, longer):
                return
            self._look_ahead(longer)
            self._search()

    def _search(self) -> None:
        log.info("%s, %s periods", self.method.name, f"{self.stage.periods:,}")
        require_memory(self.stage, self.method)
        self.solver: Solver = self.method.solver_class()(self.stage, self.options, self.model)
        if self.method.scope is not Scope.LOCAL:
            self.search.attempts.append(self.solver.solve())
        elif diverging := self._diverging_constant():
            self.search.attempts.append(diverging)
        else:
            self._search_locally()

    def _diverging_constant(self) -> Attempt | None:
        """If a constant harvest still gains much at the artificial end, no optimum can be trusted."""
        if math.isfinite(self.problem.horizon) or self.model is not None:
            return None
        stage, path = self.stage, self.starts.best_constant()
        last_reward = stage.rewards(path)[-2]
        if last_reward > 0 and not is_truncated_safely(stage, path):
            return follow(stage, path.controls, [], optimal=True)[0]
        return None

    def _search_locally(self) -> None:
        method, stated = self.method, self.model is None  # no other method can see a model's edits
        if self.guess:
            path = self.guess.path(self.starts)
        else:
            path = None if stated else path_from(self.starts, *self.solver.path_in_model())
        first = path and Start(path, close=self.guess is not None)
        if stated and method.seeded_by and self.start_count > 1:
            self.starts.second = partial(self._start_from, method.seeded_by)
        rescue = partial(self._start_from, method.rescued_by) if stated and method.rescued_by else None
        self.search.run(
            self.solver, self.starts, self.start_count, first, rescue, unguided=stated and not first
        )

    def _start_from(self, helper: str) -> Start | None:
        log.info("a start from %s", METHODS[helper].title)
        constant = self.starts.simulated(self.starts.survey.best)
        start: Start | None = METHODS[helper].solver_class().start_for_others(self.stage, constant)
        return start and start._replace(helpers=frozenset({helper}))

    def _outcome(self, lateness: str) -> Outcome:
        """`lateness` starts a sentence if the time limit has passed."""
        search, tried = self.search, len(self.search.attempts)
        best = search.outcome() if tried else unharvested(self.stage)
        if lateness and (best.failure or not tried):
            best.failure = Failure(f"{lateness} before an optimum was found. Raise time_limit.")
        else:
            best.failure = final_failure(self.stage, best, self.starts if self.model is None else None)
        from_model = self.solver.write_back(best) if tried and self.model is not None else None

        notes, helpers = [], search.helpers_of(best)
        if rival := search.better_path(best):
            objective = rival.objective * (from_model.sign if from_model else 1)
            notes.append(f"A feasible path that could not be certified does better: {objective:.10g}.")
        notes += [self.method.help_notes[helper] for helper in sorted(helpers)]
        if lateness and tried < self.start_count and self.method.scope is Scope.LOCAL:
            notes.append(f"{lateness} after {tried} of {self.start_count} starts.")
        return Outcome(best, search.attempts, notes, helpers, from_model)
