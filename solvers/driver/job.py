"""One call of `solve`: how far ahead it looks, which starts it tries, and how it ended."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from harvestopt.models import clock
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.checks import within_limit
from harvestopt.models.problem.problem import Problem
from harvestopt.solvers.attempt import Attempt, Failure, Start
from harvestopt.solvers.driver.assembly import Outcome
from harvestopt.solvers.driver.explanation import (
    final_failure,
    is_truncated_safely,
    later_constraints,
    take_replayed_objective,
)
from harvestopt.solvers.driver.handover import HANDED_OVER, best_seen
from harvestopt.solvers.driver.memory import require_memory
from harvestopt.solvers.driver.registry import METHODS
from harvestopt.solvers.driver.turnpike import short_horizons, stretched
from harvestopt.solvers.given import follow, only_simulated
from harvestopt.solvers.method import Breadth, Method, Options, Scope
from harvestopt.solvers.search.findings import Findings, beats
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
                if not self._search_by_turnpike(periods):
                    self._search_far_enough()
            late = clock.expired()
        return self.stage, self._outcome(f"The time limit of {time_limit:g} s passed" if late else "")

    def _look_ahead(self, periods: int) -> None:
        self.stage = Stage(self.problem, periods)
        self.starts, self.findings = Starts(self.stage), Findings()

    def _search_by_turnpike(self, periods: int) -> bool:
        """Whether a shorter horizon's optimum could be stretched into one of this problem."""
        applies = self.method.scope is Scope.LOCAL and self.model is None
        for horizon in short_horizons(self.problem, periods) if applies else ():
            short = replace(self, problem=self.problem.replace(horizon=horizon))
            short._look_ahead(horizon)
            short._search()
            clock.checkpoint()
            if (best := short.findings.incumbent()) is None or beats(short.findings.most_earned(), best):
                return False
            if (attempt := stretched(best, periods)) is None:
                continue
            self._look_ahead(attempt.stage.periods)
            self.solver, self.findings.breadth = Solver(self.stage, self.options), short.findings.breadth
            self.findings.note_start(constant := self.starts.best_constant(), self.solver.appraise(constant))
            self._note_guess()
            if not beats(self.findings.most_earned(), attempt) and is_truncated_safely(
                self.stage, attempt.path
            ):
                self.findings.attempts.append(attempt)
                if any(beats(best.objective, other) for other in short.findings.certified):
                    self.findings.breadth = Breadth.SHORTER
                return True
        return False

    def _search_far_enough(self) -> None:
        """An infinite horizon is cut off ever later, until the cut no longer matters."""
        self._search()
        for _ in range(_MOST_DOUBLINGS if self.model is None else 0):
            clock.checkpoint()
            best, longer = self.findings.outcome(), 2 * self.stage.periods
            if not best.feasible or is_truncated_safely(self.stage, best.path):
                return
            if not within_limit(self.problem, longer):
                return
            self._look_ahead(longer)
            self._search()

    def _search(self) -> None:
        log.info("%s, %s periods", self.method.name, f"{self.stage.periods:,}")
        require_memory(self.stage, self.method)
        self.solver = self.method.solver_class()(self.stage, self.options, self.model)
        self.starts.allowed = self.solver.allowed
        if self.method.scope is not Scope.LOCAL:
            guess = self.guess and self.guess.path(self.starts)
            self.findings.attempts.append(self.solver.solve(guess))
            self._note_guess()
        elif diverging := self._diverging_constant():
            self.findings.attempts.append(diverging)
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
        rescuers = [partial(self._start_from, helper) for helper in method.rescued_by if stated]
        second = partial(self._start_from, method.seeded_by) if stated and method.seeded_by else None
        self._note_guess()
        Search(self.solver, self.starts, self.findings, rescuers).run(self.start_count, first, second)

    def _note_guess(self) -> None:
        """What its controls earn here. Its own states, if it has any, may be those of another problem."""
        if self.guess and (path := self.guess._replace(states=None).path(self.starts)):
            self.findings.note_start(path, self.solver.appraise(path))

    def _start_from(self, helper: str, first: Start) -> Start | None:
        log.info("a start from %s", METHODS[helper].title)
        start: Start | None = METHODS[helper].solver_class().start_for_others(self.stage, first)
        return start and start._replace(helpers=frozenset({helper}))

    def _outcome(self, lateness: str) -> Outcome:
        """`lateness` starts a sentence if the time limit has passed."""
        findings, tried = self.findings, len(self.findings.attempts)
        best, notes = findings.outcome() if tried else None, []
        if best is None or (lateness and best.failure):
            best = self._out_of_time(best, f"{lateness} before an optimum was found. Raise time_limit.")
        else:
            best.failure = final_failure(self.stage, best, self.starts if self.model is None else None)
        if beats(findings.most_earned(), best):
            best, note = best_seen(self.solver, self.method.scope, findings, best)
            notes.append(note)
        from_model = self.solver.write_back(best) if tried and self.model is not None else None
        if not best.failure and self.model is None:
            notes += [take_replayed_objective(self.stage, best), *later_constraints(self.stage, best.path)]
        helpers = findings.helpers_of(best)
        notes += [self.method.help_notes[helper] for helper in sorted(helpers)]
        if lateness and self.method.scope is Scope.LOCAL:
            ended = (
                f"after {tried} of {self.start_count} starts"
                if tried < self.start_count
                else "during the search"
            )
            notes.append(f"{lateness} {ended}.")
        return Outcome(
            best, findings.attempts, list(filter(None, notes)), helpers, from_model, findings.breadth
        )

    def _out_of_time(self, last: Attempt | None, message: str) -> Attempt:
        """The last iterate or the best start. To judge that would take a large problem far past its limit."""
        findings = self.findings
        if (
            self.model is None
            and findings.start
            and beats(findings.start_objective, findings.best_feasible())
        ):
            last = only_simulated(self.stage, findings.start.controls, message)
            findings.start_objective, message = last.objective, f"{message} {HANDED_OVER}"
        elif last is None:
            last = only_simulated(self.stage, self.stage.held(self.stage.origin), message)
        last.failure = Failure(message)
        return last
