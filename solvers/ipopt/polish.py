"""From a barrier's answer to the exact one, by Newton's method on the KKT conditions of the active set.

IPOPT stops just inside its bounds, and is less accurate the more a period is discounted. These steps put variables
on their bounds and work in current value. With W the Hessian of the Lagrangian and A the Jacobian of the active rows,

    [W  Aᵀ] [Δz]      [∇L]
    [A  0 ] [Δy]  = - [c ]

is solved in the free variables (Nocedal & Wright 2006, section 18.1), and the active set is then guessed anew from
the signs of the multipliers. It stops when the KKT error reaches rounding, or is small and no longer halves. The
best point met is returned, so it can only help.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.clock import expired
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE, Kind, Program, sums
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.ipopt.call import TOLERANCE, IpoptIterate
from harvestopt.solvers.ipopt.kkt import solve_kkt

_MOST_STEPS = 12
_FEW_VARIABLES = 50  # in a period
_MOST_HALVINGS = 6
_CONVERGED = 1e-13  # a KKT error that rounding leaves anyway
_NOISE = 1e-10  # of a size or a gradient's scale; below it, rounding decides a sign
_SHARP_TURN = 0.1  # of the gradient's scale
_FRACTION_TO_BOUNDARY = 0.9
# Regularisation picks the nearest solution where the optimum or its multipliers are not unique, or hardly so.
# Each is as small as the factorisation can resolve, and capped so that Newton's method stays quick.
_PRIMAL_REGULARISATION, _MOST_PRIMAL_REGULARISATION = 1e-8, 1e-4
_DUAL_REGULARISATION, _MOST_DUAL_REGULARISATION = 1e-10, 1e-3
_DUAL_REGULARISATION_PER_VIOLATION = 1e3

_kkt_error = attrgetter("kkt_error")


class _ActiveSet(NamedTuple):
    at_lower: Mask
    at_upper: Mask
    rows: Mask


class _Step(NamedTuple):
    variables: Array
    multipliers: Array
    scaled_gradient: Array  # as the linear model predicts it after the step


def polish(program: Program, iterate: IpoptIterate) -> Conditions:
    """Newton steps on the active constraints, from IPOPT's point. Returns the one with the least KKT error."""
    lower, upper = program.variables.lower, program.variables.upper
    now = Conditions(program, np.clip(iterate.point, lower, upper), iterate.multipliers)
    active = _first_active_set(now, iterate.relaxed)
    barely_moved = _onto_close_bounds(now, active)
    point, multipliers = now.point, iterate.multipliers
    best: Conditions | None = None
    last, last_error, halvings = now, np.inf, 0

    for _ in range(_MOST_STEPS * (4 if program.has_kinks else 1)):
        point = np.where(active.at_lower, lower, np.where(active.at_upper, upper, point))
        active_multipliers = np.where(active.rows, multipliers, program.rows.kind == Kind.OBJECTIVE)
        if not (np.array_equal(point, now.point) and np.array_equal(active_multipliers, now.multipliers)):
            now = Conditions(program, point, active_multipliers)
        error, best = now.kkt_error, min(best or now, now, key=_kkt_error)
        if error < _CONVERGED or last_error / 2 < error < FEASIBILITY_TOLERANCE or expired():
            break
        if (
            program.has_kinks and error > last_error and halvings < _MOST_HALVINGS
        ):  # it overshot a smoothed kink
            point = (point + last.point) / 2
            multipliers = (multipliers + last.multipliers) / 2
            halvings += 1
            continue
        last, last_error, halvings = now, error, 0
        if (step := _newton_step(now, active)) is None:
            break
        point, multipliers, active = _after(step, now, active, iterate.relaxed)
    assert best
    if best.kkt_error > FEASIBILITY_TOLERANCE:
        return min(best, Conditions(program, barely_moved, iterate.multipliers), key=_kkt_error)
    return best


def _first_active_set(now: Conditions, relaxed: Mask) -> _ActiveSet:
    """A barrier leaves multiplier × slack equal everywhere; whichever is the smaller belongs at zero."""
    lower, upper = now.program.variables.lower, now.program.variables.upper
    below = (now.point - lower) / now.scales
    above = (upper - now.point) / now.scales
    return _ActiveSet(
        at_lower=(-now.scaled_gradient > np.maximum(below, _NOISE)) & ~relaxed & ~_turns_before(now, lower),
        at_upper=(now.scaled_gradient > np.maximum(above, _NOISE)) & ~_turns_before(now, upper),
        rows=now.equality | (now.inequality & (now.scaled_multipliers > now.values / now.row_scales)),
    )


def _onto_close_bounds(now: Conditions, active: _ActiveSet) -> Array:
    """The point, moved onto only those active bounds that it is within IPOPT's tolerance of."""
    point, variables = now.point, now.program.variables
    for bound, is_active in ((variables.upper, active.at_upper), (variables.lower, active.at_lower)):
        point = np.where(is_active & (np.abs(now.point - bound) / now.scales < TOLERANCE), bound, point)
    return point


def _after(
    step: _Step, now: Conditions, active: _ActiveSet, relaxed: Mask
) -> tuple[Array, Array, _ActiveSet]:
    """A constraint leaves the active set if its multiplier changes sign, and joins it if the step crosses it."""
    program, point, move = now.program, now.point, step.variables
    lower, upper = program.variables.lower, program.variables.upper
    row_changes = sums(program.jacobian_rows, now.jacobian * move[program.jacobian_columns], len(active.rows))
    for bound, crossing in ((lower, point + move < lower), (upper, point + move > upper)):
        move = np.where(crossing & _turns_before(now, bound), _FRACTION_TO_BOUNDARY * (bound - point), move)
    moved = point + move
    multipliers = now.multipliers + step.multipliers
    margin = _NOISE * now.scales
    violated = now.values + row_changes < -_NOISE * now.row_scales
    active = _ActiveSet(
        at_lower=np.where(
            active.at_lower, step.scaled_gradient <= _NOISE, (moved < lower - margin) & ~relaxed
        ),
        at_upper=np.where(active.at_upper, step.scaled_gradient >= -_NOISE, moved > upper + margin),
        rows=now.equality | (now.inequality & np.where(active.rows, multipliers >= 0, violated)),
    )
    return np.clip(moved, lower, upper), multipliers, active


def _turns_before(now: Conditions, bound: Array) -> Mask:
    """Where the gradient turns sharply against the bound on the way to it, as that of a square root does."""
    first, second, _ = now.program.hessian_pattern
    concavity = sums(first, np.where(first == second, -now.hessian, 0), len(bound))
    distance = np.abs(now.point - bound)
    closeness = np.sqrt(np.minimum(distance / now.scales, 1))
    return concavity * distance > _SHARP_TURN * now.gradient_scales * closeness


def _regularisation(now: Conditions, free: Mask, active_rows: Mask) -> Array:
    """The diagonal to add to the scaled KKT matrix: on the controls, then on rows that may repeat one another."""
    program = now.program
    primal = _PRIMAL_REGULARISATION * now.objective_scale / (now.gradient_scales * now.scales)
    primal = np.maximum(primal * (program.variables.is_state - 1.0), -_MOST_PRIMAL_REGULARISATION)
    # Such rows give way in proportion to how far they now conflict.
    violation = np.abs(now.values / now.row_scales)[active_rows].max(initial=0)
    dual = np.clip(
        _DUAL_REGULARISATION_PER_VIOLATION * violation, _DUAL_REGULARISATION, _MOST_DUAL_REGULARISATION
    )
    may_repeat = (program.rows.state < 0) | ~free[program.rows.state]
    return np.concatenate([primal, np.where(may_repeat, dual, 0)])


def _newton_step(now: Conditions, active: _ActiveSet) -> _Step | None:
    """Nothing if the KKT matrix is singular."""
    program = now.program
    free = program.variables.free & ~active.at_lower & ~active.at_upper
    period, count = program.variables.period, len(free)
    multiplier_scales = np.where(
        active.rows, np.abs(now.multipliers) + now.objective_scale / now.row_scales, 1
    )
    unknown_scales = np.concatenate([now.scales, multiplier_scales])
    equation_scales = np.concatenate([now.gradient_scales, now.row_scales])

    first, second, _ = program.hessian_pattern
    row = program.jacobian_rows + count
    column = program.jacobian_columns
    diagonal = np.arange(len(unknown_scales))
    parts = [  # the equations, the unknowns and the entries of each block
        (first, second, now.hessian_in_period_of(period[first], now.hessian)),
        (second, first, now.hessian_in_period_of(period[second], now.hessian) * (first != second)),
        (column, row, now.discounted_jacobian),
        (row, column, now.jacobian),
        (diagonal, diagonal, _regularisation(now, free, active.rows) * equation_scales / unknown_scales),
    ]
    equations, unknowns, entries = map(np.concatenate, zip(*parts, strict=True))
    entries *= unknown_scales[unknowns] / equation_scales[equations]
    residuals = np.concatenate([now.gradient, now.values]) / equation_scales

    solved = np.concatenate([free, active.rows])
    kept = solved[equations] & solved[unknowns]
    position = np.cumsum(solved) - 1
    size = int(solved.sum())
    if not (size and np.isfinite(entries[kept]).all() and np.isfinite(residuals[solved]).all()):
        return None
    matrix = sparse.csc_array(
        (entries[kept], (position[equations[kept]], position[unknowns[kept]])), (size, size)
    )
    step = np.zeros(len(solved))
    wide = np.bincount(period).max() > _FEW_VARIABLES
    if (solution := solve_kkt(matrix, -residuals[solved], int(free.sum()), wide=wide)) is None:
        return None
    step[solved] = solution
    predicted = residuals + sums(
        equations, np.where(solved[unknowns], entries * step[unknowns], 0), len(solved)
    )
    step *= unknown_scales
    return _Step(step[:count], step[count:], predicted[:count]) if np.isfinite(step).all() else None
