"""Follow given controls forward."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.errors import ProblemError
from harvestopt.models.parsed.discounting import solved_periods, truncation_error
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.problem.naming import controls_by_member
from harvestopt.models.problem.problem import Problem, model_of, require_problem
from harvestopt.models.problem.tables import read_series
from harvestopt.models.simulation.diagnosis import breakdown, violations
from harvestopt.models.simulation.run import Run, run_fields

Series = Mapping[str, float | tuple[float, ...]]


@np.errstate(all="ignore")
def simulate(problem: Problem, controls: Mapping[str, Any] | None = None) -> Run:
    """Run the problem under given controls.

    Parameters
    ----------
    problem : Problem
    controls : mapping, optional
        For each control, a number or one value for each period. One that is left out is 0.
        On an infinite horizon a path keeps its last value for ever.

    Returns
    -------
    Run
        Its `violations` lists the bounds and constraints that the path breaks.

    Raises
    ------
    ProblemError
        If the controls are wrong, a stock falls below zero, or an equation has no value on the way.

    Examples
    --------
    >>> import harvestopt as ho
    >>> run = ho.simulate(ho.load("ricker"), {"h": 0.22})
    >>> round(run.objective, 6), run.violations
    (0.060539, ())
    """
    given = read_controls(require_problem(problem, "simulate"), controls, "controls")
    longest = max((len(value) for value in given.values() if isinstance(value, tuple)), default=0)
    infinite = math.isinf(problem.horizon)
    model = model_of(problem)
    horizon = Horizon(model, solved_periods(model) + (longest if infinite else 0))
    table = control_table(horizon, given, np.zeros(horizon.control_count))
    path = Path(horizon.forward(table)[0], table)
    if trouble := breakdown(horizon, path):
        remedy = (
            "Change the controls, or list the state in signed_states if it may be negative."
            if trouble.negative_stock
            else "Change the controls, or correct the equation."
        )
        raise ProblemError(f"Under these controls {trouble.reason}. {remedy}")
    results = horizon.outcomes(horizon.rows(path))
    objective = float(horizon.weights @ results[:, -1])
    if infinite and not truncation_error(results[:, -1], problem.discount_factor)[1]:
        raise ProblemError(
            f"Under these controls the discounted rewards have not died away after {horizon.periods} periods, "
            "so their infinite sum is not known. Lower discount_factor, or give a finite horizon."
        )
    return Run(
        objective=objective,
        violations=violations(horizon, path),
        **run_fields(problem, horizon, path, results, longest),
    )


def read_controls(problem: Problem, controls: Any, where: str) -> Series:
    given = controls_by_member(problem, controls, where, partial(read_series, problem), takes_lists=True)
    for name, value in given.items():
        if (
            isinstance(value, tuple)
            and len(value) != problem.horizon
            and not (value and math.isinf(problem.horizon))
        ):
            raise ProblemError(
                f'{where}["{name}"] has {len(value)} values, but the horizon is {problem.horizon}. '
                "Give one value per period, or a single number."
            )
    return given


def control_table(horizon: Horizon, given: Series, default: Array) -> Array:
    table = np.tile(default, (horizon.periods, 1))
    for column, name in enumerate(horizon.model.controls):
        if name in given:
            values = np.atleast_1d(given[name])[: horizon.periods]
            table[:, column] = np.pad(values, (0, horizon.periods - len(values)), mode="edge")
    return table
