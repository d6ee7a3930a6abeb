"""From a barrier's answer to the exact one, by Newton's method on the conditions that bind.

IPOPT stops just inside its bounds, and is less accurate the more a period is discounted. These steps put
variables on their bounds and work in current value. They stop when the residuals reach rounding, and the
best point met is returned, so they can only help.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvestopt.models.clock import expired
from harvestopt.models.kernel import Array, Mask
from harvestopt.models.program import Program, sums
from harvestopt.solvers.certificate.conditions import Conditions

_MOST_STEPS = 30
_DONE = 1e-12
_NOISE = 1e-10  # of a size or a force
_REGULARITY = 1e-11  # picks the nearest solution where the optimum or its multipliers are not unique


def polish(program: Program, point: Array, multipliers: Array) -> Conditions:
    variables = program.variables
    lower, upper = variables.lower, variables.upper
    best = now = Conditions(program, np.clip(point, lower, upper), multipliers)
    best_error = np.inf
    # A barrier leaves pressure × distance equal everywhere; whichever is the smaller belongs at zero.
    # A stock that merely decays towards zero is not held there, so a state needs a clear push.
    least = np.where(variables.is_state, 1e-3, _NOISE)
    at_lower = -now.pressure > np.maximum((now.point - lower) / now.sizes, least)
    at_upper = now.pressure > np.maximum((upper - now.point) / now.sizes, least)
    holding = now.equality | (now.inequality & (now.row_pressure > now.values / now.row_sizes))
    point, multipliers, last_error = now.point, now.multipliers, np.inf

    for number in range(_MOST_STEPS):
        point = np.where(at_lower, lower, np.where(at_upper, upper, point))
        now = Conditions(program, point, np.where(holding, multipliers, 0))
        free = variables.free & ~at_lower & ~at_upper
        if (error := now.rounded_error) < best_error:
            best, best_error = now, error
        if error < _DONE or (error < 1e-8 and error > last_error / 2) or expired():
            break
        last_error = error
        if (step := _newton_step(now, free, holding)) is None:
            break
        move, repricing = step

        overshoot = (_NOISE if number else 1e-6) * now.sizes * variables.is_state
        room = np.where(move < 0, point - lower, upper - point) + overshoot
        to_bound = np.where(move != 0, room / np.abs(move), np.inf)
        change = sums(program.jacobian_rows, now.jacobian * move[program.jacobian_columns], len(holding))
        closing = now.inequality & ~holding & (change < 0)
        to_row = np.where(closing, (np.maximum(now.values, 0) + _NOISE * now.row_sizes) / -change, np.inf)
        length = min(1, to_bound.min(), to_row.min())
        point, multipliers = (
            np.clip(point + length * move, lower, upper),
            now.multipliers + length * repricing,
        )
        if length < 1:
            blocked = to_bound <= min(1, 2 * length)
            at_lower, at_upper = at_lower | (blocked & (move < 0)), at_upper | (blocked & (move > 0))
            holding |= to_row <= min(1, 2 * length)
            last_error = np.inf
        elif (
            max(
                np.abs(now.pressure[free]).max(initial=0),
                np.abs(now.values / now.row_sizes)[holding].max(initial=0),
            )
            < 1e-6
        ):
            at_lower &= now.pressure <= _NOISE
            at_upper &= now.pressure >= -_NOISE
            holding &= now.equality | (now.row_pressure >= -_NOISE)
            holding |= now.inequality & (now.values < -_NOISE * now.row_sizes)
    return best


def _newton_step(now: Conditions, free: Mask, holding: Mask) -> tuple[Array, Array] | None:
    """The changes to the variables and to the multipliers; nothing if the system is singular."""
    program = now.program
    period, count = program.variables.period, len(free)
    first, second, _ = program.hessian_pattern
    row, column = program.jacobian_rows + count, program.jacobian_columns
    everything = np.arange(count + len(holding))
    price_sizes = np.abs(now.multipliers) + now.stake / now.row_sizes
    unknown_sizes, equation_sizes = (
        np.concatenate([now.sizes, price_sizes]),
        np.concatenate([now.forces, now.row_sizes]),
    )
    regularity = _REGULARITY * np.concatenate([program.variables.is_state - 1.0, np.ones(len(holding))])

    equations, unknowns, entries = map(
        np.concatenate,
        zip(
            (first, second, now.hessian_in_period_of(period[first], now.hessian)),
            (second, first, now.hessian_in_period_of(period[second], now.hessian) * (first != second)),
            (column, row, now.adjoint),
            (row, column, now.jacobian),
            (everything, everything, regularity * equation_sizes / unknown_sizes),
            strict=True,
        ),
    )
    active = np.concatenate([free, holding])
    kept, position, size = active[equations] & active[unknowns], np.cumsum(active) - 1, int(active.sum())
    equations, unknowns = equations[kept], unknowns[kept]
    entries = entries[kept] * unknown_sizes[unknowns] / equation_sizes[equations]
    residuals = (np.concatenate([now.gradient, now.values]) / equation_sizes)[active]
    if not (size and np.isfinite(entries).all() and np.isfinite(residuals).all()):
        return None
    step = np.zeros(len(active))
    try:
        matrix = sparse.csc_array((entries, (position[equations], position[unknowns])), (size, size))
        step[active] = splu(matrix).solve(-residuals) * unknown_sizes[active]
    except RuntimeError:
        return None
    return (step[:count], step[count:]) if np.isfinite(step).all() else None
