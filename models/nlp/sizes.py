"""The natural size of each variable, read off a point, so that nothing depends on the user's units."""

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.nlp.program import Kind, Program, maxima, sums

_NEGLIGIBLE = 1e-4


def variable_sizes(
    program: Program, point: Array, at_least: Array | float = 0, jacobian: Array | None = None
) -> Array:
    """The largest magnitude that each variable's name takes at the point.

    Where that is zero or next to it, it says nothing. A control then takes the size at which it would move
    a row as much as the other variables do, at most its range; a state takes the size of what flows in.
    """
    variables, rows = program.variables, program.rows
    group = variables.group * program.copies + program.copy_of(len(point))
    count = int(group.max()) + 1
    row, column = program.jacobian_rows, program.jacobian_columns
    slope = np.abs(program.jacobian(point) if jacobian is None else jacobian)
    slope[~np.isfinite(slope)] = 0
    observed = maxima(group, np.maximum(np.abs(point), at_least), count)
    is_state = maxima(group, variables.is_state.astype(float), count) > 0
    span = maxima(group, variables.upper - variables.lower, count)
    constraint, mover, moved = (rows.kind != Kind.OBJECTIVE)[row], group[column], group[rows.state][row]
    inflow = (rows.state >= 0)[row] & (moved != mover)

    sizes = observed
    for _ in range(3):  # a size found in one pass can give another in the next
        moves = slope * sizes[mover]
        others = sums(row, moves, len(rows.kind))[row] - moves
        felt = constraint & (others > 1e-9 * moves)
        reach = np.minimum(span, 1 / maxima(mover, np.where(felt, slope / others, 0), count))
        fed = maxima(moved, moves * inflow, count)
        natural = np.where(is_state, fed, np.where(np.isfinite(reach), reach, 0))
        sizes = np.where(observed < _NEGLIGIBLE * natural, natural, observed)
        if (sizes == observed).all():
            break
    return np.where(sizes > 0, sizes, 1.0)[group]
