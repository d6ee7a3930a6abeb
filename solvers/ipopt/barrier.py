"""IPOPT led around the two things that a barrier method handles badly: discounting, and stocks near zero."""

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.program import Kind, Program, maxima
from harvestopt.models.nlp.sizes import variable_sizes
from harvestopt.solvers.ipopt.call import Ending, Ipopt, Iterate
from harvestopt.solvers.schedule import windows

_LEEWAY = 0.1  # of a stock's size
_LONGEST_LINK = 5  # periods that one row may span before every window must reach the end


def descend(ipopt: Ipopt, program: Program, start: Array, warm: Array | None = None) -> Iterate:
    """Solve one window after another, each scaled to its own sizes."""
    variables, rows = program.variables, program.rows
    periods = int(variables.period.max())
    unguarded = variables.is_state & variables.free & (variables.lower == 0)
    # A state is decided by the period before it.
    decided = variables.period - np.isin(np.arange(len(start)), rows.state)
    last = maxima(program.jacobian_rows, decided[program.jacobian_columns].astype(float), len(rows.kind))
    linked = bool((last - rows.period > _LONGEST_LINK).any())
    schedule = list(windows(periods, program.discount_factor, to_the_end=linked))
    sizes = variable_sizes(program, start)
    if len(schedule) == 1:
        return _leniently(ipopt, program, start, sizes, warm, unguarded)

    point, multipliers = start.copy(), (rows.kind == Kind.OBJECTIVE).astype(float)
    for window in schedule:
        chosen = (last >= window.start) & ((last < window.stop) | (window.stop == periods))
        part, kept = program.part(chosen)
        settled, here = (
            decided[kept] < window.start,
            np.clip(point[kept], part.variables.lower, part.variables.upper),
        )
        lower, upper = (
            np.where(settled, here, bound) for bound in (part.variables.lower, part.variables.upper)
        )
        lenient = unguarded[kept] & ~settled
        part, prices = part.with_bounds(lower, upper), multipliers[chosen]
        local = _window_sizes(part, here, prices, sizes[kept]) if window.start else variable_sizes(part, here)
        result = _leniently(ipopt, part, here, local, None if warm is None else warm[chosen], lenient)
        guarded = variables.group[kept[lenient & ~result.unguarded]]
        if len(guarded):
            unguarded &= ~np.isin(variables.group, guarded) | (decided < window.start)
        own = (rows.period[chosen] >= window.start - 1) | (window.start == 0)
        multipliers[np.flatnonzero(chosen)[own]] = result.multipliers[own]
        if warm is None and not linked and window.kept < periods:
            point[kept] = result.point
            _hold(program, point, window.trusted, window.stop + window.kept - window.start)
        else:
            accurate = decided[kept] < window.kept
            point[kept[accurate]] = result.point[accurate]
        if result.ending is Ending.STOPPED or (warm is None and result.ending is not Ending.SETTLED):
            break
    return Iterate(point, multipliers, unguarded, result.ending)


def _window_sizes(part: Program, point: Array, multipliers: Array, overall: Array) -> Array:
    """A stock that has dwindled is scaled to what is left only if that is still worth much."""
    variables, rows = part.variables, part.rows
    moving = np.flatnonzero((rows.state >= 0) & (rows.period <= rows.period.min() + 1))
    prices = maxima(rows.state[moving], np.abs(multipliers[moving]), len(point))
    earning = rows.kind[part.jacobian_rows] == Kind.OBJECTIVE
    earnings = np.abs(part.jacobian(point) * variable_sizes(part, point)[part.jacobian_columns])[earning]
    stake = max((prices * np.abs(point)).max(), np.median(earnings) if len(earnings) else 0)
    price = maxima(variables.group, prices, len(point))[variables.group]
    return variable_sizes(
        part, point, at_least=np.where(variables.is_state, np.fmin(overall, stake / price), 0)
    )


def _hold(program: Program, point: Array, period: int, until: int) -> None:
    """Past the period to which a window could still see, the next one starts from that period's values."""
    variables = program.variables
    held = np.full(variables.group.max() + 1, np.nan)
    held[variables.group[variables.period == period]] = point[variables.period == period]
    later = np.flatnonzero((variables.period > period) & (variables.period <= until))
    point[later] = np.where(
        np.isnan(held[variables.group[later]]), point[later], held[variables.group[later]]
    )


def _leniently(
    ipopt: Ipopt, program: Program, point: Array, sizes: Array, warm: Array | None, unguarded: Mask
) -> Iterate:
    """Solve, keeping `stock >= 0` from the barrier except for stocks that would go below zero.

    A stock that decays towards zero by itself leaves the barrier no interior, and slows it a thousandfold.
    """
    variables = program.variables
    lower, upper = (_clear_of_cusp(program, point, sizes, side) for side in (-1, 1))
    while True:
        floor = np.where(unguarded, -1e-3 * sizes, -np.inf)
        relaxed = program.with_bounds(np.where(unguarded, -_LEEWAY * sizes, lower), upper)
        result = ipopt.run(relaxed, point, sizes, warm, floor)._replace(unguarded=unguarded)
        negative = unguarded & (result.point < -1e-8 * sizes)
        limited = result.ending is Ending.ITERATION_LIMIT and "max_iter" in ipopt.options
        if limited or result.ending is Ending.STOPPED or not unguarded.any():
            return result
        if negative.any():
            unguarded = unguarded & ~np.isin(variables.group, variables.group[negative])
        elif result.ending is Ending.SETTLED or warm is not None:
            return result
        else:
            unguarded = np.zeros_like(unguarded)


def _clear_of_cusp(program: Program, point: Array, sizes: Array, side: int) -> Array:
    """One side's bounds, drawn in a little where the reward rises infinitely steeply towards them.

    A cost like sqrt(effort) has such a cusp at zero. The barrier cannot settle in it, but the polish can.
    """
    variables, row, column = program.variables, program.jacobian_rows, program.jacobian_columns
    bounds = variables.lower if side < 0 else variables.upper
    if not any(block.evaluator.has_singularities for block in program.blocks):
        return bounds
    limited = variables.free & ~variables.is_state & np.isfinite(bounds)
    inward = side * 1e-5 * np.minimum(sizes, variables.upper - variables.lower)
    on, near = (side * program.jacobian(np.where(limited, edge, point)) for edge in (bounds, bounds - inward))
    cusps = column[(program.rows.kind[row] == Kind.OBJECTIVE) & (near > 0) & (on > 100 * near)]
    return np.where(limited & np.isin(np.arange(len(point)), cusps), bounds - inward, bounds)
