"""Run a method from one start after another, and keep the best certified result."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain

from harvestopt.models.clock import OutOfTime, checkpoint
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE
from harvestopt.solvers.attempt import SAME_OBJECTIVE, Attempt, Start
from harvestopt.solvers.errors import InfeasibleError, SolveError
from harvestopt.solvers.search.pulses import is_pulsed
from harvestopt.solvers.search.starts import Starts
from harvestopt.solvers.solver import Solver

_MOST_RETRIES = 6
_ENOUGH_INFEASIBLE = 3
_CLEARLY_BETTER = 1e-6  # relatively; more than a path can gain by missing its constraints within tolerance
log = logging.getLogger("harvestopt")


@dataclass
class Search:
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def certified(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts if not attempt.failure]

    def incumbent(self) -> Attempt | None:
        return max(self.certified, key=lambda attempt: attempt.objective, default=None)

    def outcome(self) -> Attempt:
        """The best optimum, or failing that the failure that says most."""

        def informativeness(attempt: Attempt) -> tuple[bool, bool, bool]:
            assert attempt.failure
            return attempt.failure.final, attempt.feasible, attempt.failure.error is InfeasibleError

        return self.incumbent() or max(self.attempts, key=informativeness)

    def better_path(self, than: Attempt) -> Attempt | None:
        rival = max((a for a in self.attempts if a.feasible), key=lambda a: a.objective, default=than)
        return rival if rival.objective > than.objective + _CLEARLY_BETTER * abs(than.objective) else None

    def helpers_of(self, best: Attempt) -> frozenset[str]:
        """The other methods that an optimum rests on: none, if any start reached it unaided."""
        same = [
            a for a in self.certified if math.isclose(a.objective, best.objective, rel_tol=SAME_OBJECTIVE)
        ]
        return min((attempt.helpers for attempt in same), key=len, default=frozenset())

    def run(
        self,
        solver: Solver,
        starts: Starts,
        count: int,
        guess: Start | None,
        rescue: Callable[[], Start | None] | None,
        *,
        unguided: bool,
    ) -> None:
        """Try `count` starts, and a few more while there is no optimum or a sign that a better one exists."""
        with suppress(OutOfTime):
            sequence = chain([guess] if guess else [], starts.sequence(self.incumbent))
            for number, start in enumerate(sequence, 1):
                checkpoint()
                if number > 1:
                    log.info("start %d%s", number, f" of {count}" if number <= count else "")
                attempt = self._try(solver, start)
                if number == 1 and rescue and _is_unexplained(attempt) and (other := rescue()):
                    attempt = self._try(solver, other)
                if attempt.failure and attempt.failure.final:
                    return
                if number >= count and (number >= _MOST_RETRIES or self._is_settled(starts, unguided)):
                    return

    def _try(self, solver: Solver, start: Start) -> Attempt:
        attempt = solver.improve(start)
        attempt.helpers |= start.helpers
        self.attempts.append(attempt)
        return attempt

    def _is_settled(self, starts: Starts, unguided: bool) -> bool:
        if (best := self.incumbent()) is None:
            infeasible = [a for a in self.attempts if a.failure and a.failure.error is InfeasibleError]
            return len(infeasible) >= _ENOUGH_INFEASIBLE and not any(a.feasible for a in self.attempts)
        if unguided and len(self.attempts) == 1 and is_pulsed(best.path.controls):
            return False
        if self.better_path(best):
            return False
        if not unguided:
            return True
        scores = starts.survey.scores
        best_constant = scores.objective[scores.feasible].max(initial=-math.inf)
        return not best_constant > best.objective + FEASIBILITY_TOLERANCE * abs(best.objective)


def _is_unexplained(attempt: Attempt) -> bool:
    return attempt.failure is not None and attempt.failure.error is SolveError and not attempt.failure.final
