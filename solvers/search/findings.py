"""What a search has met so far: its attempts, the best optimum among them, and the best feasible path of any kind."""

import math
from dataclasses import dataclass, field

from harvestopt.models.parsed.timeline import Path
from harvestopt.models.tolerances import NEGLIGIBLE
from harvestopt.solvers.attempt import SAME_OBJECTIVE, Attempt
from harvestopt.solvers.errors import InfeasibleError
from harvestopt.solvers.method import Breadth
from harvestopt.solvers.solver import Appraisal

_CLEARLY_BETTER = 1e-6  # relatively; more than a path can gain by missing its constraints within tolerance


@dataclass
class Findings:
    attempts: list[Attempt] = field(default_factory=list)
    start: Path | None = None  # the best feasible one, as it was before any method moved it
    start_objective: float = -math.inf
    breadth: Breadth = Breadth.NEARBY

    @property
    def certified(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts if not attempt.failure]

    def incumbent(self) -> Attempt | None:
        """The best certified attempt."""
        return max(self.certified, key=lambda attempt: attempt.objective, default=None)

    def best_feasible(self) -> Attempt | None:
        return max((a for a in self.attempts if a.feasible), key=lambda a: a.objective, default=None)

    def leader(self) -> Attempt:
        """The attempt to search around."""
        return self.incumbent() or self.best_feasible() or self.attempts[-1]

    def outcome(self) -> Attempt:
        """The best optimum, or failing that the failure that says most."""

        def informativeness(attempt: Attempt) -> tuple[bool, bool, bool]:
            assert attempt.failure
            return attempt.failure.final, attempt.feasible, attempt.failure.error is InfeasibleError

        return self.incumbent() or max(self.attempts, key=informativeness)

    def note_start(self, path: Path, appraisal: Appraisal) -> None:
        """Keep the path if it is the best feasible start so far."""
        if appraisal.feasible and appraisal.objective > self.start_objective:
            self.start, self.start_objective = path, appraisal.objective

    def most_earned(self) -> float:
        """By any feasible path."""
        best = self.best_feasible()
        return max(self.start_objective, best.objective if best else -math.inf)

    def helpers_of(self, best: Attempt) -> frozenset[str]:
        """The other methods that an optimum rests on: none, if any start reached it unaided."""
        same = [
            a for a in self.certified if math.isclose(a.objective, best.objective, rel_tol=SAME_OBJECTIVE)
        ]
        return min((attempt.helpers for attempt in same), key=len, default=frozenset())


def beats(objective: float, attempt: Attempt | None) -> bool:
    """Whether a feasible path that earns so much is clearly better than the attempt."""
    if attempt is None or not attempt.feasible:
        return objective > -math.inf
    margin = _CLEARLY_BETTER * abs(attempt.objective) + NEGLIGIBLE * attempt.objective_scale
    return objective > attempt.objective + margin
