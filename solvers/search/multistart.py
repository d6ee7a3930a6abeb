"""Run a local method from one start after another, so as to end at the best optimum and not merely the nearest.

A user's guess picks its own optimum. Otherwise the first start is the best constant harvest. Where the equations have
increasing returns, a quick beam search then looks for another course. Where there is a sign of other optima, thorough
beams follow, and then changes to the timing of pulses or to the discrete controls. Last come varied starts, if more
were asked for or none has worked.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from harvestopt.models.clock import OutOfTime, checkpoint
from harvestopt.models.parsed.timeline import Path
from harvestopt.solvers.attempt import Attempt, Start
from harvestopt.solvers.errors import InfeasibleError
from harvestopt.solvers.method import Breadth
from harvestopt.solvers.search.findings import Findings, beats
from harvestopt.solvers.search.lattice import control_box
from harvestopt.solvers.search.neighbours import discrete_moves
from harvestopt.solvers.search.signs import Returns, is_pulsed, overshoots, returns_of
from harvestopt.solvers.search.starts import Starts
from harvestopt.solvers.search.timing import timing_moves
from harvestopt.solvers.search.wide import quick_look, thorough_beams
from harvestopt.solvers.solver import Solver

_MOST_RETRIES = 6
_ENOUGH_INFEASIBLE = 3
log = logging.getLogger("harvestopt")

Helper = Callable[[Start], Start | None]  # a start from another method, given one of our own


class Search:
    def __init__(
        self, solver: Solver, starts: Starts, findings: Findings, rescuers: Sequence[Helper]
    ) -> None:
        self.solver, self.starts, self.findings, self.rescuers = solver, starts, findings, rescuers
        self.stage = starts.stage

    def run(self, count: int, guess: Start | None, second: Helper | None) -> None:
        """`count` is the least number of starts, and `second` gives a further one if more than one is asked for."""
        with suppress(OutOfTime):
            for number, start in enumerate(self._sequence(count, guess, second), 1):
                checkpoint()
                if number > 1:
                    log.info("start %d%s", number, f" of {count}" if number <= count else "")
                attempt = self._try(start, rescued=number == 1)
                if attempt.failure and attempt.failure.final:
                    return

    def _try(self, start: Start, *, rescued: bool) -> Attempt:
        """A method may leave a good start for a poorer optimum, so it is then held closer to that start."""
        findings, appraisal = self.findings, self.solver.appraise(start.path)
        leads = appraisal.feasible and appraisal.objective >= findings.most_earned()
        findings.note_start(start.path, appraisal)

        def fell_short() -> bool:
            final = attempt.failure and attempt.failure.final
            return leads and not final and beats(appraisal.objective, findings.incumbent())

        attempt = self._improve(start)
        if fell_short() and not (start.close or attempt.failure):
            attempt = self._improve(start := start._replace(close=True))
        for rescue in self.rescuers:
            promising = (
                attempt.failed_unexplained
                and attempt.feasible
                and beats(attempt.objective, findings.incumbent())
            )
            if promising and not rescued:
                start = Start(attempt.path, close=True)
            if (promising or (rescued and attempt.failed_unexplained) or fell_short()) and (
                other := rescue(start)
            ):
                attempt = self._improve(other)
        return attempt

    def _improve(self, start: Start) -> Attempt:
        attempt = self.solver.improve(start)
        attempt.helpers |= start.helpers
        self.findings.attempts.append(attempt)
        return attempt

    def _sequence(self, count: int, guess: Start | None, second: Helper | None) -> Iterator[Start]:
        starts, findings = self.starts, self.findings
        if guess:
            yield guess
        if guess and guess.close and count == 1 and findings.certified and self._is_settled():
            findings.breadth = Breadth.GUESS
            yield from discrete_moves(self.solver, starts, findings)
            return
        constant = Start(starts.simulated(starts.survey.best))
        if count > 1 or not findings.certified or self._would_lead(constant.path):
            yield constant
        if count == 1 and not self._has_other_optima() and self._returns.increasing[0]:
            findings.breadth, best = Breadth.QUICK, findings.leader()
            if path := quick_look(
                self.stage, starts.survey, best.path, best.shadow_prices, self.solver.allowed
            ):
                yield Start(path, close=True)
        if count > 1 or self._has_other_optima():
            findings.breadth = Breadth.THOROUGH
            yield from thorough_beams(self.solver, starts.survey, findings)
            if self.stage.discrete:
                yield from discrete_moves(self.solver, starts, findings)
            else:
                yield from timing_moves(self.solver, findings)
        if count > 1 and second and (start := second(constant)):
            yield start
        varied = starts.varied(findings.incumbent)
        yield from islice(varied, max(0, count - len(findings.attempts)))
        while len(findings.attempts) < _MOST_RETRIES and not self._is_settled():
            yield next(varied)

    def _would_lead(self, path: Path) -> bool:
        appraisal = self.solver.appraise(path)
        return appraisal.feasible and beats(appraisal.objective, self.findings.incumbent())

    def _has_other_optima(self) -> bool:
        """Whether some have been met, or are likely."""
        best, attempts = self.findings.incumbent(), self.findings.certified
        if (
            best is None
            or self.stage.equations.modes
            or is_pulsed(best.path.controls)
            or overshoots(self.stage, best.shadow_prices)
            or not self._is_settled()
        ):
            return True
        return any(beats(best.objective, attempt) for attempt in attempts) or bool(self._returns.abrupt[0])

    @cached_property
    def _returns(self) -> Returns:
        stage, survey = self.stage, self.starts.survey
        visited = np.vstack([stage.initial, *survey.scores.visited])
        return returns_of(stage, visited[None], control_box(survey), stage.data[None])

    def _is_settled(self) -> bool:
        findings = self.findings
        if best := findings.incumbent():
            return not beats(findings.most_earned(), best)
        infeasible = [a for a in findings.attempts if a.failure and a.failure.error is InfeasibleError]
        return len(infeasible) >= _ENOUGH_INFEASIBLE and findings.most_earned() == -np.inf
