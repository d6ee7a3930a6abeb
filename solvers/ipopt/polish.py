"""From a barrier's answer to the exact one, by Newton's method on the conditions that bind.

IPOPT stops just inside its bounds, and is less accurate the more a period is discounted. These steps put
variables on their bounds and work in current value. They stop when the residuals reach rounding, and the
best point met is returned, so they can only help.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.clock import expired
from harvestopt.models.nlp.program import Kind, Program, sums
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.ipopt.call import Iterate

_MOST_STEPS = 12
_DONE = 1e-12
_NOISE = 1e-10  # of a size or a force
# These pick the nearest solution where the optimum or its multipliers are not unique, or hardly so.
_DAMPING = 1e-8
_REDUNDANCY = 1e-10


def polish(program: Program, iterate: Iterate) -> Conditions:
    variables, (point, multipliers, unguarded, _) = program.variables, iterate
    lower, upper = variables.lower, variables.upper
    now = Conditions(program, np.clip(point, lower, upper), multipliers)
    # A barrier leaves pressure × distance equal everywhere; whichever is the smaller belongs at zero.
    below, above = (now.point - lower) / now.sizes, (upper - now.point) / now.sizes
    at_lower = (-now.pressure > np.maximum(below, _NOISE)) & ~unguarded & ~_repelled(now, lower)
    at_upper = (now.pressure > np.maximum(above, _NOISE)) & ~_repelled(now, upper)
    holding = now.equality | (now.inequality & (now.row_pressure > now.values / now.row_sizes))
    barely_moved = np.where(
        at_lower & (below < 1e-8), lower, np.where(at_upper & (above < 1e-8), upper, now.point)
    )
    point, prices = now.point, multipliers
    tried: list[Conditions] = []
    last, last_error, halvings = now, np.inf, 0

    for _ in range(_MOST_STEPS * (4 if program.has_kinks else 1)):
        point = np.where(at_lower, lower, np.where(at_upper, upper, point))
        held_prices = np.where(holding, prices, program.rows.kind == Kind.OBJECTIVE)
        if not (np.array_equal(point, now.point) and np.array_equal(held_prices, now.multipliers)):
            now = Conditions(program, point, held_prices)
        error = now.rounded_error
        tried = [min([*tried, now], key=_error)]
        if error < _DONE or last_error / 2 < error < 1e-7 or expired():
            break
        if program.has_kinks and error > last_error and halvings < 6:  # Newton overshoots a rounded kink
            point, prices, halvings = (point + last.point) / 2, (prices + last.multipliers) / 2, halvings + 1
            continue
        last, halvings = now, 0
        if (step := _newton_step(now, variables.free & ~at_lower & ~at_upper, holding)) is None:
            break
        move, repricing, pressure = step
        change = sums(program.jacobian_rows, now.jacobian * move[program.jacobian_columns], len(holding))
        margin = _NOISE * now.sizes
        for bound, crossing in ((lower, point + move < lower), (upper, point + move > upper)):
            move = np.where(crossing & _repelled(now, bound), 0.9 * (bound - point), move)
        at_lower = np.where(at_lower, pressure <= _NOISE, (point + move < lower - margin) & ~unguarded)
        at_upper = np.where(at_upper, pressure >= -_NOISE, point + move > upper + margin)
        prices = now.multipliers + repricing
        holding = now.equality | (
            now.inequality & np.where(holding, prices >= 0, now.values + change < -_NOISE * now.row_sizes)
        )
        point, last_error = np.clip(point + move, lower, upper), error
    if _error(tried[0]) > 1e-7:
        tried.append(Conditions(program, barely_moved, multipliers))
    return min(tried, key=_error)


def _repelled(now: Conditions, bound: Array) -> Mask:
    """Where the slope turns sharply against the bound on the way to it, as that of a square root does."""
    first, second, _ = now.program.hessian_pattern
    bend = sums(first, np.where(first == second, -now.hessian, 0), len(bound))
    distance = np.abs(now.point - bound)
    return bend * distance > 0.1 * now.forces * np.sqrt(np.minimum(distance / now.sizes, 1))


def _error(conditions: Conditions) -> float:
    return conditions.rounded_error


def _newton_step(now: Conditions, free: Mask, holding: Mask) -> tuple[Array, Array, Array] | None:
    """The changes to the variables and the multipliers, and the pressures after them; nothing if singular."""
    program = now.program
    period, count = program.variables.period, len(free)
    first, second, _ = program.hessian_pattern
    row, column = program.jacobian_rows + count, program.jacobian_columns
    everything = np.arange(count + len(holding))
    price_sizes = np.where(holding, np.abs(now.multipliers) + now.stake / now.row_sizes, 1)
    unknown_sizes, equation_sizes = (
        np.concatenate([now.sizes, price_sizes]),
        np.concatenate([now.forces, now.row_sizes]),
    )
    damping = _DAMPING * now.stake / (now.forces * now.sizes) * (program.variables.is_state - 1.0)
    # Rows that may repeat one another give way in proportion to how far they now conflict.
    conflict = np.abs(now.values / now.row_sizes)[holding].max(initial=0)
    doubtful = (program.rows.state < 0) | ~free[program.rows.state]
    give = np.where(doubtful, np.clip(1e3 * conflict, _REDUNDANCY, 1e-3), 0)
    regularity = np.concatenate([np.maximum(damping, -1e-4), give])

    equations = np.concatenate([first, second, column, row, everything])
    unknowns = np.concatenate([second, first, row, column, everything])
    entries = np.concatenate(
        [
            now.hessian_in_period_of(period[first], now.hessian),
            now.hessian_in_period_of(period[second], now.hessian) * (first != second),
            now.adjoint,
            now.jacobian,
            regularity * equation_sizes / unknown_sizes,
        ]
    )
    entries *= unknown_sizes[unknowns] / equation_sizes[equations]
    residuals = np.concatenate([now.gradient, now.values]) / equation_sizes
    active = np.concatenate([free, holding])
    kept, position, size = active[equations] & active[unknowns], np.cumsum(active) - 1, int(active.sum())
    if not (size and np.isfinite(entries[kept]).all() and np.isfinite(residuals[active]).all()):
        return None
    step = np.zeros(len(active))
    try:
        matrix = sparse.csc_array(
            (entries[kept], (position[equations[kept]], position[unknowns[kept]])), (size, size)
        )
        step[active] = splu(matrix).solve(-residuals[active])
    except RuntimeError:
        return None
    after = residuals + sums(equations, np.where(active[unknowns], entries * step[unknowns], 0), len(active))
    step *= unknown_sizes
    return (step[:count], step[count:], after[:count]) if np.isfinite(step).all() else None
