"""A primal-dual interior-point method on the stagewise structure, for starts from which `active_set` does not converge.

It takes Newton steps on the problem in `barrier`, and lowers μ whenever the residual is below ten times μ. A step is
halved until a filter accepts it: it must improve the barrier objective or the residuals of the rows, over all the
points remembered (Wächter & Biegler 2006). There is no restoration phase. Where steps come out short the Hessian is
shifted instead, which turns them towards the nearest point that obeys the rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask
from harvestopt.models.tolerances import CANCELLATION
from harvestopt.solvers.newton.barrier import Barrier, Point
from harvestopt.solvers.newton.equations import SHIFTS
from harvestopt.solvers.newton.progress import Progress
from harvestopt.solvers.newton.stack import Iterate, Stack, largest
from harvestopt.solvers.newton.step import newton_step

FIRST_BARRIER = 1e-3  # the start is a simulated path, so a small one saves half the steps
_MOST_STEPS = 300
_SOLVED = 10  # times μ: the residual at which μ is lowered
_LOWERING, _LOWERING_POWER = 0.2, 1.5
_FRACTION_TO_BOUNDARY = 0.99
_LARGE_MULTIPLIER = 100  # past it, the gradient's residual is measured against the multipliers
_MOST_HALVINGS = 12
_SHORT_STEP = 0.1  # of the longest that the bounds allow
_ARMIJO, _FILTER_MARGIN = 1e-4, 1e-5
_NEARLY_FEASIBLE = 1e-4  # below it, a step that promises a gain must bring one
# The filter's limit on the residuals: the larger of twice those at the start, so much for each row, and this in all.
_RESIDUAL_PER_ROW, _LEAST_RESIDUAL_LIMIT = 1e-3, 0.3
_NEGATIVE = 1e-9  # of a stock's size
_RUNAWAY = 1e12  # times a variable's size


class InteriorResult(NamedTuple):
    iterate: Iterate
    on_bounds: Iterate  # the same, put onto the bounds that seem active
    done: Mask
    violated: Mask  # some constraint costs more to meet than its price


@dataclass
class _Paths:
    """What differs from path to path, for those still going."""

    numbers: Indices
    point: Point
    values: Array
    barrier: Array
    shifts: Array
    least_shifts: Array
    ratios: Array  # of the duals to the slacks, when μ was last lowered
    filter: (
        Array  # by path and entry: residuals and an objective, which no later point may be worse than in both
    )

    def of(self, going: Mask) -> Self:
        parts: dict[str, Any] = {name: part[going] for name, part in vars(self).items() if name != "point"}
        return type(self)(point=Point._make(part[going] for part in self.point), **parts)


def follow_central_path(
    stack: Stack, start: Iterate, barriers: tuple[float, float], price: float, progress: Progress
) -> InteriorResult:
    """From the first μ to the last. It starts again whenever a stock turns out to need a barrier."""
    while not (ending := _follow(stack, Barrier(stack, price), start, barriers, progress)):
        pass
    return ending


def _follow(
    stack: Stack, problem: Barrier, start: Iterate, barriers: tuple[float, float], progress: Progress
) -> InteriorResult | None:
    """Follow the central path from the first barrier parameter to the last."""
    (first, last), count, whole = barriers, len(start.variables), stack
    point, values = problem.start(stack, start, first)
    limit = np.maximum(2 * _total(problem.residuals(stack, point, values)), _LEAST_RESIDUAL_LIMIT)
    limit = np.maximum(limit, _RESIDUAL_PER_ROW * values[0].size)
    entries = np.stack([limit, np.full(count, np.inf)], axis=1)[:, None]
    ratios = np.ones(point.slacks.shape)
    paths = _Paths(
        np.arange(count),
        point,
        values,
        np.full((count, 1, 1), first),
        np.zeros(count),
        np.zeros(count),
        ratios,
        entries,
    )
    final, done = Point._make(part.copy() for part in point), np.zeros(count, bool)
    for steps in range(_MOST_STEPS + 1):
        point = paths.point
        if (negative := _negative_stocks(stack, problem, paths)).any():
            stack.floored[: stack.n] |= negative
            return None
        jacobian = stack.jacobian(point.variables)
        gradient = stack.gradient(jacobian, point.multipliers)
        error, solved = _lower_barrier(stack, problem, paths, gradient, last)
        if steps:
            progress.note(error)
        done[paths.numbers] = solved
        going = ~solved & np.isfinite(error) & (paths.least_shifts <= SHIFTS[-1])
        going &= (
            (largest(point.variables / stack.scales) < _RUNAWAY)
            & (steps < _MOST_STEPS)
            & (not progress.must_stop())
        )
        if not going.all():
            for kept, part in zip((*final, ratios), (*point, paths.ratios), strict=True):
                kept[paths.numbers] = part
            if not going.any():
                break
            stack = stack.of(going)
            paths = paths.of(going)
            jacobian = jacobian[going]
            gradient = gradient[going]
        _step(stack, problem, paths, jacobian, gradient)
    return InteriorResult(
        final.iterate, problem.on_active_bounds(whole, final, ratios), done, problem.is_violated(final)
    )


def _negative_stocks(stack: Stack, problem: Barrier, paths: _Paths) -> Mask:
    """Those without a barrier that the dynamics take below zero."""
    n = stack.n
    following = paths.values[:, :-1, :n] + paths.point.variables[:, 1:, :n] * stack.row_factors[:, :-1, :n]
    if not (negative := following < -_NEGATIVE).any():
        return np.zeros(n, bool)
    return np.asarray(negative.any(axis=(0, 1)) & problem.spared[:n] & (stack.lower[0, :n] == 0))


def _lower_barrier(
    stack: Stack, problem: Barrier, paths: _Paths, gradient: Array, last: float
) -> tuple[Array, Mask]:
    """As far as the point already solves the barrier problem. Returns its residual, and whether that of the last μ."""
    point = paths.point
    scale = np.maximum(1, largest(point.multipliers) / _LARGE_MULTIPLIER)
    error = np.maximum(
        largest(problem.with_bounds(gradient, point.duals)) / scale,
        largest(problem.residuals(stack, point, paths.values)),
    )
    products = point.slacks * point.duals
    while True:
        barrier = paths.barrier.ravel()
        whole = np.maximum(error, largest(products - paths.barrier * problem.exists) / scale)
        solved = whole <= _SOLVED * barrier
        if not (lowered := solved & (barrier > last)).any():
            return whole, solved
        barrier[lowered] = np.maximum(np.minimum(_LOWERING * barrier, barrier**_LOWERING_POWER), last)[
            lowered
        ]
        paths.filter[lowered, 1:, 0], paths.ratios[lowered] = np.inf, (point.duals / point.slacks)[lowered]


def _step(stack: Stack, problem: Barrier, paths: _Paths, jacobian: Array, gradient: Array) -> None:
    """One Newton step with its line search. It changes `paths` in place."""
    point, barrier = paths.point, paths.barrier
    equations = problem.equations(stack, point, paths.values, jacobian, gradient, barrier)
    step = newton_step(stack, equations, paths.shifts, paths.least_shifts)
    direction = problem.direction(point, step, barrier)
    fraction = np.maximum(_FRACTION_TO_BOUNDARY, 1 - barrier)
    longest, dual_lengths = (
        fraction / np.fmax(np.fmax.reduce(-change / now, axis=(1, 2), keepdims=True, initial=0), fraction)
        for now, change in ((point.slacks, direction.slacks), (point.duals, direction.duals))
    )
    reward_changes = stack.row_changes(jacobian, direction.variables)[:, :, stack.n]
    slope = problem.slope(stack, point, direction, reward_changes, barrier)
    lengths = _line_search(stack, problem, paths, direction, (longest, dual_lengths), slope)
    raised = np.append(SHIFTS, np.inf)[
        np.searchsorted(SHIFTS, np.fmax(step.shifts, paths.least_shifts), "right")
    ]
    short = ~(lengths >= _SHORT_STEP * longest).ravel()
    paths.shifts, paths.least_shifts = step.shifts, np.where(short, raised, paths.least_shifts / 10)


def _line_search(
    stack: Stack,
    problem: Barrier,
    paths: _Paths,
    direction: Point,
    longest: tuple[Array, Array],
    slope: Array,
) -> Array:
    """Move each path to the first point along its direction that the filter accepts. Returns the step lengths."""
    point, (lengths, dual_lengths) = paths.point, longest

    def measures(point: Point, values: Array) -> tuple[Array, Array, Array]:
        residuals = problem.residuals(stack, point, values)
        objective = problem.objective(stack, point, values, paths.barrier)
        return _total(residuals), objective, (stack.weights @ (residuals * multipliers)).sum(axis=1)

    multipliers = point.multipliers
    residual, objective, correction = measures(point, paths.values)
    noise = CANCELLATION * (np.abs(objective) + stack.weights.sum())
    for _ in range(_MOST_HALVINGS + 1):
        trial = problem.moved(stack, point, direction, lengths, dual_lengths)
        values = stack.values(trial.variables)
        new_residual, new_objective, new_correction = measures(trial, values)
        gain, promised = new_objective - objective + noise, lengths.ravel() * slope
        must_gain = (residual <= _NEARLY_FEASIBLE) & (promised > residual)
        # The Lagrangian does not count what the curvature of the rows costs, which the next step regains.
        gains = np.maximum(gain, gain + new_correction - correction) >= _ARMIJO * promised
        improves = (new_residual <= (1 - _FILTER_MARGIN) * residual) | (gain >= _FILTER_MARGIN * residual)
        worse = (new_residual[:, None] >= paths.filter[..., 0]) & (
            (new_objective + noise)[:, None] <= paths.filter[..., 1]
        )
        accepted = (
            np.where(must_gain, gains, improves) & ~worse.any(axis=1) & np.isfinite(new_residual + gain)
        )
        if accepted.all():
            break
        lengths = np.where(accepted[:, None, None], lengths, lengths / 2)
    else:
        lengths = lengths * (keep := accepted[:, None, None])
        trial = Point._make(np.where(keep, new, old) for new, old in zip(trial, point, strict=True))
        values = np.where(keep, values, paths.values)
    entry = np.stack([np.where(accepted & ~must_gain & (residual > 0), residual, np.inf), objective], axis=1)
    paths.point, paths.values, paths.filter = (
        trial,
        values,
        np.concatenate([paths.filter, entry[:, None]], axis=1),
    )
    return lengths


def _total(residuals: Array) -> Array:
    return np.abs(residuals).reshape(len(residuals), -1).sum(axis=1)
