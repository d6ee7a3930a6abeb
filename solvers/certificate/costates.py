"""The multipliers of the dynamics, and the costates that they stand for."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.program import Kind, Program, sums
from harvestopt.solvers.certificate.conditions import Conditions, gradient_terms


def adjoint_multipliers(
    program: Program, point: Array, multipliers: Array | float = 0, which: Mask | None = None
) -> Array:
    """The multipliers, with those of the dynamics set by the adjoint equations: of all states, or of `which`."""
    variables, state = program.variables, program.rows.state
    rows = np.flatnonzero((state >= 0) & (True if which is None else which[state]))
    # In the order of time the equations are triangular, so they need no pivoting, whatever the units.
    rows = rows[np.lexsort((state[rows], variables.period[state[rows]]))]
    multipliers = np.where(program.rows.kind == Kind.OBJECTIVE, 1.0, multipliers)
    jacobian, terms = gradient_terms(program, program.jacobian(point), multipliers)
    gradient = sums(program.jacobian_columns, terms, len(point))

    equation, unknown = np.full(len(point), -1), np.full(len(multipliers), -1)
    equation[state[rows]] = unknown[rows] = np.arange(len(rows))
    i, j = equation[program.jacobian_columns], unknown[program.jacobian_rows]
    kept = (i >= 0) & (j >= 0)
    matrix = sparse.csc_array((jacobian[kept], (i[kept], j[kept])), (len(rows), len(rows)))
    try:
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        multipliers[rows] -= factors.solve(gradient[state[rows]])
    except RuntimeError:  # singular only where an equation is undefined
        multipliers[rows] = np.nan
    return multipliers


def shadow_prices(conditions: Conditions, transitions: Mask | None = None) -> Array:
    """What a unit more of each variable is worth, in the current value of its period.

    For a state that is the multiplier of the row that gives it; with no such row, its own gradient.
    `transitions` are the rows of a user's that give states without being of the form x' == f.
    """
    program = conditions.program
    prices, moving = conditions.gradient.copy(), np.flatnonzero(program.rows.state >= 0)
    if transitions is not None and transitions.any():
        row, column = program.jacobian_rows, program.jacobian_columns
        period = program.variables.period[column]
        last_period = np.zeros(len(transitions), np.intp)
        np.maximum.at(last_period, row, period)
        giving = transitions[row] & (period == last_period[row])
        terms = conditions.discounted_jacobian[giving] * conditions.multipliers[row[giving]]
        given = np.unique(column[giving])
        prices[given] = -sums(column[giving], terms, len(prices))[given]
    prices[program.rows.state[moving]] = conditions.multipliers[moving] / program.discount_factor
    return prices
