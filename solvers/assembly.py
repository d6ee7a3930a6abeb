"""From a method's attempts to the `Solution` that the user gets."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.horizon import shown_periods
from harvestopt.models.simulation.run import by_period, run_fields
from harvestopt.solvers.attempt import SAME_OBJECTIVE, Attempt
from harvestopt.solvers.solution import Solution


def as_solution(
    stage: Stage,
    method: str,
    attempt: Attempt,
    attempts: list[Attempt],
    began: float,
    *,
    sign: float = 1.0,
    table: Array | None = None,
    **extra: Any,
) -> Solution:
    """`sign` is -1 for a model that minimises, and `table` holds its own definitions and rewards."""
    problem, shown = stage.problem, shown_periods(stage.problem)
    binding = attempt.certificate.binding
    if math.isinf(problem.horizon):
        binding = binding[binding["period"] < problem.first_period + shown].reset_index(drop=True)
    fields = {
        "method": method,
        "objective": sign * attempt.objective,
        "converged": not attempt.failure,
        "message": attempt.failure.message if attempt.failure else "",
        "grid_error": attempt.grid_error,
        "iterations": sum(len(each.history) for each in attempts),
        "certificate": replace(attempt.certificate, binding=binding),
        "shadow_prices": by_period(problem, sign * attempt.shadow_prices[: shown + 1], problem.states),
        "history": pd.Series(
            attempt.history, pd.RangeIndex(1, len(attempt.history) + 1, name="iteration"), float, "residual"
        ),
        "optima": _optima([each.objective for each in attempts if not each.failure], sign),
        **run_fields(
            stage, attempt.path, stage.outcomes(stage.rows(attempt.path)) if table is None else table
        ),
    }
    return Solution(**fields | extra, seconds=time.perf_counter() - began)


def _optima(objectives: list[float], sign: float) -> pd.DataFrame:
    groups: list[list[float]] = []
    for objective in sorted(objectives, reverse=True):
        if groups and math.isclose(objective, groups[-1][0], rel_tol=SAME_OBJECTIVE):
            groups[-1].append(objective)
        else:
            groups.append([objective])
    return pd.DataFrame(
        {
            "objective": np.array([sign * group[0] for group in groups]),
            "starts": np.array([len(g) for g in groups], int),
        }
    )
