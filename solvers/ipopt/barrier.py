"""IPOPT led around the two things that a barrier method handles badly: stocks near zero, and discounting."""

import numpy as np

from harvestopt.models.kernel import Array
from harvestopt.models.program import Kind, Program, maxima
from harvestopt.solvers.ipopt.call import Ending, Ipopt, Iterate
from harvestopt.solvers.schedule import windows

_LEEWAY = 0.1  # of a stock's size
_LONGEST_LINK = 5  # periods that one row may span before every window must reach the end


def descend(ipopt: Ipopt, program: Program, point: Array, sizes: Array, warm: Array | None = None) -> Iterate:
    """Solve, keeping `stock >= 0` from the barrier except for stocks that would go below zero.

    A stock that decays towards zero by itself leaves the barrier no interior, and slows it a thousandfold.
    """
    variables = program.variables
    lenient = variables.is_state & variables.free & (variables.lower == 0)
    while True:
        relaxed = program.with_bounds(np.where(lenient, -_LEEWAY * sizes, variables.lower), variables.upper)
        result = _by_windows(ipopt, relaxed, point, sizes, warm)
        negative = lenient & (result.point < -1e-9 * sizes)
        limited = result.ending is Ending.ITERATION_LIMIT and "max_iter" in ipopt.options
        if limited or result.ending is Ending.STOPPED or not lenient.any():
            return result
        if negative.any():
            lenient &= ~np.isin(variables.group, variables.group[negative])
        elif result.ending is Ending.SETTLED:
            return result
        else:
            lenient[:] = False


def _by_windows(ipopt: Ipopt, program: Program, point: Array, sizes: Array, warm: Array | None) -> Iterate:
    variables, rows = program.variables, program.rows
    periods = int(variables.period.max())
    # A state is decided by the period before it.
    decided = variables.period - np.isin(np.arange(len(point)), rows.state)
    column_decided = decided[program.jacobian_columns]
    last = maxima(program.jacobian_rows, column_decided.astype(float), len(rows.kind))
    linked = bool((last - rows.period > _LONGEST_LINK).any())
    schedule = list(windows(periods, program.discount_factor, to_the_end=linked))
    if len(schedule) == 1:
        return ipopt.run(program, point, sizes, warm)

    start, point = point, point.copy()
    multipliers = (rows.kind == Kind.OBJECTIVE).astype(float)
    for window in schedule:
        at_end, final = window.stop == periods, window.kept == periods
        chosen = (last >= window.start) & ((last < window.stop) | at_end)
        part, kept = program.part(chosen)
        settled = decided[kept] < window.start
        here = np.where(settled, point[kept], start[kept])
        part = part.with_bounds(
            np.where(settled, here, part.variables.lower), np.where(settled, here, part.variables.upper)
        )
        result = ipopt.run(part, here, sizes[kept], None if warm is None else warm[chosen])
        point[kept] = result.point
        own = (rows.period[chosen] >= window.start - 1) | (window.start == 0)
        multipliers[np.flatnonzero(chosen)[own]] = result.multipliers[own]
        if result.ending is not Ending.SETTLED or final:
            break
    return Iterate(point, multipliers, result.ending)
