"""The natural size of each variable, read off a point, so that nothing depends on the user's units."""

import numpy as np

from harvestopt.models.kernel import Array
from harvestopt.models.program import Kind, Program, maxima, sums

_NEGLIGIBLE = 1e-4


def variable_sizes(program: Program, point: Array, at_least: Array | float = 0) -> Array:
    """The largest magnitude that each variable's name takes at the point.

    Where that is zero or next to it, it says nothing. A control then takes the size at which it would move
    a row as much as the other variables do, at most its range; a state takes the size of what flows in.
    """
    variables, rows = program.variables, program.rows
    group, count = variables.group, int(variables.group.max()) + 1
    row, column = program.jacobian_rows, program.jacobian_columns
    slope = np.nan_to_num(np.abs(program.jacobian(point)), posinf=0)
    observed = maxima(group, np.maximum(np.abs(point), at_least), count)
    is_state = maxima(group, variables.is_state.astype(float), count) > 0
    span = maxima(group, variables.upper - variables.lower, count)
    constraint = rows.kind[row] != Kind.OBJECTIVE
    inflow = (rows.state[row] >= 0) & (group[rows.state[row]] != group[column])

    sizes = observed
    for _ in range(3):  # a size found in one pass can give another in the next
        moves = slope * sizes[group[column]]
        others = sums(row, moves, len(rows.kind))[row] - moves
        felt = constraint & (others > 1e-9 * moves)
        reach = np.minimum(span, 1 / maxima(group[column[felt]], slope[felt] / others[felt], count))
        fed = maxima(group[rows.state[row[inflow]]], moves[inflow], count)
        natural = np.where(is_state, fed, np.where(np.isfinite(reach), reach, 0))
        sizes = np.where(observed < _NEGLIGIBLE * natural, natural, observed)
        if (sizes == observed).all():
            break
    return np.where(sizes > 0, sizes, 1.0)[group]
