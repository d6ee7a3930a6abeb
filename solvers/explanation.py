"""Failures that only the whole problem can explain, whichever method met them."""

import math

from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.horizon import truncation_error
from harvestopt.models.problem.timeline import Path
from harvestopt.models.simulation.diagnosis import breakdown, undefined_constraint
from harvestopt.solvers.attempt import Attempt, Failure
from harvestopt.solvers.errors import InfeasibleError, SolveError
from harvestopt.solvers.search.starts import Starts


def is_truncated_safely(stage: Stage, path: Path) -> bool:
    """False for an infinite horizon whose artificial end still matters."""
    problem = stage.problem
    return math.isfinite(problem.horizon) or truncation_error(stage.rewards(path), problem.discount_factor)[1]


def final_failure(stage: Stage, attempt: Attempt, starts: Starts | None) -> Failure | None:
    """The attempt's failure, or a more telling one. `starts` must be of the very problem that was solved."""
    failure = attempt.failure
    if failure and (failure.final or failure.error is not SolveError):
        return failure
    if attempt.feasible and not is_truncated_safely(stage, attempt.path):
        return Failure(
            f"The discounted rewards have not died away after {stage.periods} periods, so the infinite sum may "
            "have no value: rewards grow about as fast as they are discounted. Lower discount_factor, limit "
            "the growth, or give a finite horizon."
        )
    if attempt.feasible or starts is None:
        return failure
    path = starts.best_constant()
    trouble = breakdown(stage, path) or undefined_constraint(stage, path)
    if trouble and trouble.negative_stock:
        return Failure(
            "No path was found that keeps every stock >= 0: under the constant harvest that lasts longest, "
            f"{trouble.reason}. Allow a smaller harvest, or list the state in signed_states if it may be negative.",
            InfeasibleError,
        )
    if trouble:
        return Failure(
            f"No path was found on which every equation has a value: {trouble.reason}. "
            "Correct the equation, or keep its argument in range with bounds or a constraint."
        )
    return failure
