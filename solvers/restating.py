"""A local method on the problem as written, or on a restatement where that is known to go better.

A max-min through `min` in the dynamics puts a kink in every period, and is solved in its epigraph form. Equations that
have no value past some limit give a method nothing to push against, so after a failure those limits are stated.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from harvestopt.models.clock import expired
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.nlp.stagewise import as_point
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.problem.restatements import epigraph_form, implied_limits, running_extremes
from harvestopt.solvers.attempt import Attempt, Failure, Start, judge
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.given import judge_baseline
from harvestopt.solvers.solver import Solver

INSIDE_LIMIT = 1e-8  # of the terms in an implied limit


class RestatingSolver(Solver):
    edited = False  # whether it solves a user's Pyomo model, which the problem's equations no longer describe
    kept_inside: Sequence[str] = ()  # constraints on which the equations have no derivatives
    _needs_limits = False

    def climb(self, start: Start) -> Attempt:
        """As `improve`, on the problem as it is written."""
        raise NotImplementedError

    def improve(self, start: Start) -> Attempt:
        if self._epigraph and (attempt := self._by_epigraph(self._epigraph, start)):
            return attempt
        if self._needs_limits:
            return self._with_limits.climb(start)
        attempt = self.climb(start)
        if not attempt.failed_unexplained or expired():
            return attempt
        running, final = implied_limits(self.stage.problem)
        if (
            self.edited and attempt.failure and (running or final)
        ):  # the edits may have changed what is implied
            advice = f'The problem\'s equations need "{[*running, *final][0]}": try that as a constraint.'
            attempt.failure = Failure(f"{attempt.failure.message} {advice}")
        elif (running or final) and not (limited := self._with_limits.climb(start)).failure:
            self._needs_limits = True
            return limited
        return attempt

    @cached_property
    def _with_limits(self) -> Self:
        problem = self.stage.problem
        running, final = implied_limits(problem)
        limited = problem.replace(
            constraints=[*problem.constraints, *running],
            terminal_constraints=[*problem.terminal_constraints, *final],
        )
        solver = type(self)(Stage(limited, self.stage.periods), self.options)
        solver.kept_inside = [*running, *final]
        return solver

    @cached_property
    def _epigraph(self) -> Self | None:
        if self.edited or not running_extremes(self.stage.problem):
            return None
        return type(self)(Stage(epigraph_form(self.stage.problem), self.stage.periods), self.options)

    def _by_epigraph(self, solver: Solver, start: Start) -> Attempt | None:
        """Nothing unless the relaxation's optimum is certified and obeys the equations as written."""
        stage, problem = self.stage, self.stage.problem
        extremes = np.isin(list(problem.states), running_extremes(problem))

        def lifted(path: Path) -> Path:
            return Path(path.states, np.hstack([path.controls, path.states[1:, extremes]]))

        relaxed = solver.improve(Start(lifted(start.path), start.close))
        if relaxed.failure or relaxed.program is None:
            return None
        # Before the worst period, the relaxation is free to understate the running extreme.
        path = Path(relaxed.path.states.copy(), relaxed.path.controls[:, : stage.control_count])
        for t, row in enumerate(stage.rows(path)[:-1]):
            row[: stage.state_count] = path.states[t]
            path.states[t + 1, extremes] = stage.step.exact(row[None])[0, :-1][extremes]
        conditions = Conditions(relaxed.program, as_point(lifted(path)), relaxed.multipliers)
        attempt, as_written = (
            judge(solver.stage, conditions, relaxed.history),
            judge_baseline(stage, path, [])[0],
        )
        if attempt.failure or as_written.failure:
            return None
        return replace(attempt, path=path, objective=as_written.objective)
