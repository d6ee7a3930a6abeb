"""The multipliers of the dynamics, and the costates that they stand for."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.program import Program, sums
from harvestopt.solvers.certificate.conditions import Conditions


def with_adjoint_multipliers(conditions: Conditions, which: Mask) -> Conditions:
    """The conditions with some states' multipliers set by their adjoint equations."""
    program = conditions.program
    rows = np.flatnonzero((program.rows.state >= 0) & which[program.rows.state])
    # In the order of time the equations are triangular, so they need no pivoting, whatever the units.
    rows = rows[np.lexsort((program.rows.state[rows], program.variables.period[program.rows.state[rows]]))]
    states = program.rows.state[rows]
    shape = len(which), len(conditions.values)
    transposed = sparse.csr_array(
        (conditions.discounted_jacobian, (program.jacobian_columns, program.jacobian_rows)), shape
    )
    multipliers = conditions.multipliers.copy()
    try:
        factors = splu(transposed[states][:, rows].tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
        multipliers[rows] -= factors.solve(conditions.gradient[states])
    except RuntimeError:  # singular only where an equation is undefined
        multipliers[rows] = np.nan
    return Conditions(program, conditions.point, multipliers)


def along_path(program: Program, point: Array) -> Conditions:
    """With the multipliers of the dynamics from the adjoint equations, and none on the constraints."""
    without_multipliers = Conditions(program, point, np.zeros(len(program.rows.kind)))
    return with_adjoint_multipliers(without_multipliers, program.variables.is_state)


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
