"""The least multipliers, where constraints that oppose each other leave them open.

With `h <= 0` against the bound h >= 0, or `a <= b` against `a >= b`, any amount can be added to both multipliers,
and a barrier method returns huge ones. The gain from relaxing a constraint is the least that its multiplier can be.
"""

from itertools import pairwise

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.program import Kind, maxima, sums
from harvestopt.solvers.certificate.conditions import Conditions

_NEGLIGIBLE = 1e-9  # of a row's largest term: a smaller one does not count, and closer rows are parallel


def with_least_multipliers(conditions: Conditions) -> Conditions:
    active = conditions.active_inequalities | (conditions.program.rows.kind == Kind.EQUALITY)
    for lessen in (_against_each_other, _against_bounds) if active.any() else ():
        multipliers = lessen(conditions, active)
        if not np.array_equal(multipliers, conditions.multipliers):
            conditions = Conditions(conditions.program, conditions.point, multipliers)
    return conditions


def _against_each_other(conditions: Conditions, active: Mask) -> Array:
    """Parallel rows are found by their gradients' projections on two random directions."""
    program, multipliers = conditions.program, conditions.multipliers.copy()
    row, column, count = program.jacobian_rows, program.jacobian_columns, len(multipliers)
    directions = np.random.default_rng(0).uniform(1, 2, (2, len(conditions.point)))
    directions *= conditions.sizes * program.variables.free
    first, second = (sums(row, conditions.jacobian * each[column], count) for each in directions)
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
    term_sizes = np.abs(conditions.jacobian) * conditions.sizes[column] * program.variables.free[column]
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
