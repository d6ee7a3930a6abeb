"""`method="dp"`: the feedback policy at the mean shocks, followed from the initial state."""

import math

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.inputs.controls import discrete_controls
from harvestopt.models.parsed.horizon import solved_periods
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.problem.problem import Problem, at_mean_shocks
from harvestopt.solvers.attempt import Attempt, Failure, Start
from harvestopt.solvers.dp.plan import EFFORT, plan_for
from harvestopt.solvers.dp.policy import Policy
from harvestopt.solvers.dp.solving import ROUGH, solve_policy
from harvestopt.solvers.errors import NotApplicable, SolveError
from harvestopt.solvers.given import judge_baseline, unharvested
from harvestopt.solvers.method import Options
from harvestopt.solvers.solver import Solver

_QUICK_PERIODS = 150  # of a finite horizon; each has a cost of its own, however small the grid
_QUICK_POINTS = 1001
_MOST_PERIODS_FOR_A_START = 600
_MOST_ERROR = 5 * ROUGH  # past it, the path says too little to be returned
_STEADY = 1e-9  # a state that changes by less has settled, and so has its control


class DynamicProgrammingSolver(Solver):
    @staticmethod
    def options_in_compare(problem: Problem) -> Options | None:
        """A grid that takes a second or two and is still fine, if there is one."""
        periods = problem.horizon if math.isfinite(problem.horizon) else solved_periods(problem) / 5
        switches = sum(len(control.values) == 2 for control in discrete_controls(problem.controls).values())
        if (
            len(problem.states) > 1
            or len(problem.controls) > 1 + min(switches, 1)
            or periods > _QUICK_PERIODS
        ):
            return None
        try:
            plan = plan_for(at_mean_shocks(problem), effort=EFFORT / 8)
        except NotApplicable:
            return None
        if plan.spare_doublings and len(problem.controls) == 1:
            return {}
        return {"points": min(plan.points[0], _QUICK_POINTS)}

    @classmethod
    def start_for_others(cls, stage: Stage, first: Start) -> Start | None:
        """From a rough grid, where one is cheap."""
        if stage.periods > _MOST_PERIODS_FOR_A_START:
            return None
        problem = at_mean_shocks(stage.problem)
        try:
            policy, _ = solve_policy(problem, plan_for(problem, effort=EFFORT / 3))
        except (NotApplicable, SolveError):
            return None
        path = _rolled_out(policy, stage)
        return Start(path, close=True) if np.isfinite(path.states).all() else None

    def solve(self, guess: Path | None) -> Attempt:
        """The path must be feasible, and earn what the grid expects of it."""
        stage, problem = self.stage, at_mean_shocks(self.stage.problem)
        plan = plan_for(problem, self.options.get("points"))
        try:
            policy, history = solve_policy(problem, plan, self.options.get("ranges"))
        except SolveError as error:
            attempt = unharvested(stage, optimal=False)
            attempt.failure = Failure(str(error), type(error), final=True)
            return attempt
        path = _rolled_out(policy, stage)
        attempt, _ = judge_baseline(stage, path, history, costates=_value_gradients(policy, path.states))
        expected = policy._choose(stage.initial[None], 0).value[0]
        size = stage.weights @ np.abs(stage.rewards(path))
        value_error = float(abs(expected - attempt.objective) / (size or 1))
        attempt.grid_error = max(policy.refinement_change, policy.bellman_residual, value_error)
        if attempt.failure:
            trouble = attempt.failure.message
        elif policy._grid.outside(path.states).any():
            trouble = "The path leaves the grid."
        elif not attempt.grid_error <= _MOST_ERROR:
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
    states = np.empty((stage.periods + 1, stage.state_count))
    controls = np.empty((stage.periods, stage.control_count))
    states[0] = stage.initial
    for t in range(stage.periods):
        here = states[t : t + 1]
        steady = infinite and t and np.allclose(here, states[t - 1], rtol=_STEADY, atol=0)
        wanted = controls[t - 1 : t] if steady else policy._choose(here, t).controls
        *_, taken, step = transition.realise(here, wanted, t, transition.means[None])
        controls[t], states[t + 1] = taken[0], step.states[0]
    return Path(states, controls)


def _value_gradients(policy: Policy, states: Array) -> Array:
    """Along a path, by central differences: its shadow prices."""
    grid = policy._grid
    steps = np.diag((grid.upper - grid.lower) / grid.shape)
    below, above = (np.clip(states[:, None] + side * steps, grid.lower, grid.upper) for side in (-1, 1))
    rises = np.empty(states.shape)
    for t in range(len(states)):
        low, high = grid.interpolate(
            policy._tables.continuation(t).value, grid.locate(np.array([below[t], above[t]]))
        )
        rises[t] = high - low
    return np.nan_to_num(rises / (above - below).sum(axis=2))
