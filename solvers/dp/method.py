"""`method="dp"`: the feedback policy at the mean shocks, followed from the initial state."""

import math

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.horizon import solved_periods
from harvestopt.models.problem.problem import Problem, at_mean_shocks
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.attempt import Attempt, Failure, Options
from harvestopt.solvers.constant.method import follow, judge_baseline
from harvestopt.solvers.dp.plan import EFFORT, plan_for
from harvestopt.solvers.dp.policy import Policy
from harvestopt.solvers.dp.solving import ROUGH, solve_policy
from harvestopt.solvers.errors import NotApplicable, SolveError

_QUICK = EFFORT / 8
_SEEDED_PERIODS = 600
_QUICK_PERIODS = 150  # of a finite horizon; each has a cost of its own, however small the grid


def quick_points(problem: Problem) -> int | None:
    """The points of a grid that takes a second or two and is still fine, if there is one."""
    periods = problem.horizon if math.isfinite(problem.horizon) else solved_periods(problem) / 5
    if len(problem.states) > 1 or len(problem.controls) > 1 or periods > _QUICK_PERIODS:
        return None
    try:
        return min(plan_for(at_mean_shocks(problem), effort=_QUICK).points[0], 1001)
    except NotApplicable:
        return None


def dp_start(stage: Stage) -> Path | None:
    """A start for a local method, from a rough grid, where one is cheap."""
    problem = at_mean_shocks(stage.problem)
    if stage.periods > _SEEDED_PERIODS:
        return None
    try:
        path = _rolled_out(solve_policy(problem, plan_for(problem, effort=EFFORT / 3))[0], stage)
    except (NotApplicable, SolveError):
        return None
    return path if np.isfinite(path.states).all() else None


def by_dynamic_programming(stage: Stage, options: Options) -> Attempt:
    """It must be feasible, and earn what the grid expects of it."""
    problem = at_mean_shocks(stage.problem)
    try:
        policy, history = solve_policy(
            problem, plan_for(problem, options.get("points")), options.get("ranges")
        )
    except SolveError as error:
        attempt, _ = follow(stage, np.tile(stage.origin, (stage.periods, 1)), [])
        attempt.failure = Failure(str(error), type(error), final=True)
        return attempt
    path = _rolled_out(policy, stage)
    attempt, _ = judge_baseline(stage, path, history, prices=_slopes(policy, path.states))
    size = stage.weights @ np.abs(stage.rewards(path))
    surprise = abs(policy._choose(stage.initial[None], 0).worth[0] - attempt.objective) / (size or 1)
    attempt.grid_error = max(policy.refinement_change, policy.bellman_residual, float(surprise))
    if attempt.failure:
        trouble = attempt.failure.message
    elif policy._grid.outside(path.states).any():
        trouble = "The path leaves the grid."
    elif not attempt.grid_error <= 5 * ROUGH:
        trouble = f"The grid is too coarse: values may be off by {attempt.grid_error:.0%}."
    else:
        return attempt
    attempt.failure = Failure(
        f'{trouble} Set the options points and ranges, or use method="ipopt".', final=True
    )
    return attempt


def _rolled_out(policy: Policy, stage: Stage) -> Path:
    """Choosing anew at each state, which is more exact than reading the table."""
    transition, infinite = policy._chooser.transition, math.isinf(policy.problem.horizon)
    states, controls = (
        np.empty((stage.periods + 1, stage.state_count)),
        np.empty((stage.periods, stage.control_count)),
    )
    states[0] = stage.initial
    for t in range(stage.periods):
        here = states[t : t + 1]
        steady = infinite and t and np.allclose(here, states[t - 1], 1e-9, 0)
        wanted = controls[t - 1 : t] if steady else policy._choose(here, t).controls
        taken, step = transition.realise(here, wanted, t, transition.means[None])
        controls[t], states[t + 1] = taken[0], step.states[0]
    return Path(states, controls)


def _slopes(policy: Policy, states: Array) -> Array:
    """Of the value function along a path: its shadow prices."""
    grid = policy._grid
    steps = np.diag((grid.upper - grid.lower) / grid.shape)
    below, above = (np.clip(states[:, None] + side * steps, grid.lower, grid.upper) for side in (-1, 1))
    rises = np.empty(states.shape)
    for t in range(len(states)):
        low, high = grid.interpolate(
            policy._tables.outlook(t).value, grid.locate(np.array([below[t], above[t]]))
        )
        rises[t] = high - low
    return np.nan_to_num(rises / (above - below).sum(axis=2))
