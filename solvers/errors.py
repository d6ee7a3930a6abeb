"""The errors of a solve that found no answer."""

from typing import Any

from harvestopt.models.errors import ProblemError


class SolveError(RuntimeError):
    """No certified optimum was found. `solution` is the best feasible path met, or else the last iterate.

    From `best_rule` it is the rule that came closest.
    """

    __module__ = "harvestopt"

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution

    @property
    def trace(self) -> Any:
        """That of its solution: a row for each run of a method. None if the error is not from `solve`."""
        return getattr(self.solution, "trace", None)


class InfeasibleError(SolveError):
    """No path was found that meets the constraints."""

    __module__ = "harvestopt"


class NotApplicable(ProblemError):
    """The method asked for cannot solve this kind of problem."""
