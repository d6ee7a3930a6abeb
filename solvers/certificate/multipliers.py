"""The least multipliers, where constraints that oppose each other leave them open.

With `h <= 0` against the bound h >= 0, or `a <= b` against `a >= b`, any amount can be added to both multipliers,
and a barrier method returns huge ones. The gain from relaxing a constraint is the least that its multiplier can be.
Where `h <= x` and the floor `x' >= 0` say the same, the multiplier goes to the constraint that the user wrote.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from harvestopt.models.arrays import Array, Indices, Mask
from harvestopt.models.clock import last_checkpoint
from harvestopt.models.nlp.program import Kind, maxima, sums
from harvestopt.solvers.certificate.conditions import Conditions

_NEGLIGIBLE = 1e-9  # of a row's largest term: a smaller one does not count, and closer rows are parallel
_HELD = 1e-6  # a smaller scaled multiplier of a floor is only what a dying stock leaves of rounding
_NEARLY_PARALLEL = 1e-7  # a floor is met only to the feasibility tolerance


def with_least_multipliers(conditions: Conditions) -> Conditions:
    """Where the multipliers are not unique, the same point with the smallest."""
    active = conditions.active_inequalities | (conditions.program.rows.kind == Kind.EQUALITY)
    for lessen in (
        *((_against_each_other, _off_the_floors, _against_bounds) if active.any() else ()),
        _of_empty_stocks,
    ):
        multipliers = lessen(conditions, active)
        if not np.array_equal(multipliers, conditions.multipliers):
            conditions = Conditions(conditions.program, conditions.point, multipliers)
    return conditions


def _projections(conditions: Conditions, counted: Mask) -> tuple[Array, Array]:
    """Of each row's gradient in these variables, on two random directions. Parallel rows have the same ratio."""
    program = conditions.program
    row, column, count = program.jacobian_rows, program.jacobian_columns, len(conditions.values)
    directions = (
        np.random.default_rng(0).uniform(1, 2, (2, len(conditions.point))) * conditions.scales * counted
    )
    first, second = (sums(row, conditions.jacobian * each[column], count) for each in directions)
    return first, second


def _emptying(conditions: Conditions) -> Indices:
    """The rows of the dynamics whose next state is on its floor, if any is held up by it."""
    program, state = conditions.program, conditions.program.rows.state
    rows = np.flatnonzero((state >= 0) & (conditions.on_bound[0] & program.variables.free)[state])
    return rows if len(rows) and (conditions.scaled_gradient[state[rows]] < -_HELD).any() else rows[:0]


def _of_empty_stocks(conditions: Conditions, active: Mask) -> Array:
    """While a stock stays empty its costate is open. Going back in time, each is lowered as far as the bounds allow."""
    program, multipliers = conditions.program, conditions.multipliers.copy()
    if not len(emptying := _emptying(conditions)):
        return multipliers
    (at_lower, at_upper), gradient = conditions.on_bound, conditions.gradient.copy()
    entries = conditions.discounted_jacobian * program.variables.free[program.jacobian_columns]
    places = program.jacobian_rows, program.jacobian_columns
    jacobian = sparse.csr_array((entries, places), (len(multipliers), len(gradient)))
    jacobian.eliminate_zeros()
    for row in emptying[np.argsort(-program.rows.period[emptying])]:
        last_checkpoint()
        own = slice(*jacobian.indptr[row : row + 2])
        columns, derivatives = jacobian.indices[own], jacobian.data[own]
        limiting = ~np.where(derivatives > 0, at_lower[columns], at_upper[columns])
        room = np.where((at_lower | at_upper)[columns], gradient[columns] / derivatives, 0)
        if (amount := room[limiting].min(initial=np.inf)) > 0 and np.isfinite(amount):
            multipliers[row] -= amount
            gradient[columns] -= amount * derivatives
    return multipliers


def _off_the_floors(conditions: Conditions, active: Mask) -> Array:
    """Where a stock is emptied, move the price from its floor to a constraint that says the same."""
    program, multipliers = conditions.program, conditions.multipliers.copy()
    rows, on_floor = program.rows, conditions.on_bound[0] & program.variables.is_state
    if not len(emptying := _emptying(conditions)):
        return multipliers
    first, second = _projections(conditions, program.variables.free & ~on_floor)
    ratios, copy = second / first, program.copy_of(len(active))
    candidates = np.flatnonzero(active & conditions.inequality & (first != 0))
    for row in emptying[(first[emptying] != 0) & (conditions.gradient[rows.state[emptying]] < 0)]:
        last_checkpoint()
        alike = candidates[(rows.period[candidates] == rows.period[row]) & (copy[candidates] == copy[row])]
        alike = alike[
            np.isclose(ratios[alike], ratios[row], _NEARLY_PARALLEL, 0) & (first[alike] * first[row] > 0)
        ]
        if len(alike):
            moved = -program.discount_factor * conditions.gradient[rows.state[row]]
            multipliers[row] -= moved
            multipliers[alike[0]] += moved * first[row] / first[alike[0]]
    return multipliers


def _against_each_other(conditions: Conditions, active: Mask) -> Array:
    """Of two active constraints that point opposite ways, cancel as much of their multipliers as can go."""
    program, multipliers = conditions.program, conditions.multipliers.copy()
    first, second = _projections(conditions, program.variables.free)
    rows = np.flatnonzero(active & conditions.inequality & (multipliers > 0) & (first != 0))
    ratios = second / first
    for a, b in pairwise(rows[np.argsort(ratios[rows])]):
        if first[a] * first[b] < 0 and abs(ratios[a] - ratios[b]) <= _NEGLIGIBLE * abs(ratios[a]):
            # One unit of a's multiplier is cancelled by this much of b's.
            rate = (
                -first[a] / first[b] * program.discount(program.rows.period[[a]] - program.rows.period[b])[0]
            )
            if multipliers[a] * rate < multipliers[b]:
                multipliers[[a, b]] = 0, multipliers[b] - multipliers[a] * rate
            else:
                multipliers[[a, b]] = multipliers[a] - multipliers[b] / rate, 0
    return multipliers


def _against_bounds(conditions: Conditions, active: Mask) -> Array:
    """A row whose variables are all pressed against bounds gives up as much as the bounds can spare."""
    program, multipliers = conditions.program, conditions.multipliers
    row, column = program.jacobian_rows, program.jacobian_columns
    term_sizes = np.abs(conditions.jacobian) * conditions.scales[column] * program.variables.free[column]
    entries = np.flatnonzero(
        active[row] & (term_sizes > _NEGLIGIBLE * maxima(row, term_sizes, len(active))[row])
    )
    row, column = row[entries], column[entries]
    terms = conditions.discounted_jacobian[entries] * multipliers[row]
    at_lower, at_upper = conditions.on_bound
    outward = np.where(terms > 0, at_upper[column], at_lower[column])
    # Rows that press on the same bound share what it can spare.
    outward_total = sums(column, terms * outward, len(at_lower))[column]
    share = np.full(len(active), np.inf)
    np.minimum.at(
        share, row, np.where(outward & (terms != 0), conditions.gradient[column] / outward_total, 0)
    )
    share[~np.isfinite(share)] = 0
    return multipliers * (1 - np.clip(share, 0, np.where(conditions.inequality, 1, np.inf)))
