"""The second-order condition: the Lagrangian must curve down along every direction the constraints allow.

With G the negated Hessian and A the Jacobian of the m rows that hold the point, that is so exactly when
[[G + AᵀA, Aᵀ], [A, -εI]] has m negative eigenvalues. By Sylvester's law they are counted by the signs of the
pivots. Eliminating backwards in time, as a Riccati recursion does, keeps the cost linear in the horizon.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvestopt.models.program import maxima
from harvestopt.solvers.certificate.conditions import OPTIMALITY_TOLERANCE, Conditions

STRICT, DEGENERATE, SADDLE, UNCHECKED = "strict local maximum", "degenerate", "not a maximum", "not checked"
FIRM = 1e-8  # a bound or row with less pressure on it is taken not to hold the point
_REDUNDANCY = 1e-12  # the ε, which lets rows repeat one another
_LONG_ROW = 100  # entries; such a row would fill AᵀA


def second_order(conditions: Conditions) -> str:
    system = _System(conditions)
    if system.curves_down(by=OPTIMALITY_TOLERANCE):
        return STRICT
    return DEGENERATE if system.curves_down(by=-OPTIMALITY_TOLERANCE) else SADDLE


class _System:
    def __init__(self, conditions: Conditions) -> None:
        program = conditions.program
        variables, period = program.variables, program.variables.period
        at_lower, at_upper = conditions.on_bound
        free = variables.free & ~((at_lower | at_upper) & (np.abs(conditions.pressure) > FIRM))
        holding = conditions.equality | (conditions.binding & (conditions.row_pressure > FIRM))
        order = np.flatnonzero(free)[np.lexsort((variables.is_state[free], -period[free]))]
        position, count = np.zeros(len(free), np.intp), len(order)
        position[order] = np.arange(count)
        scale = np.sqrt(conditions.sizes / conditions.forces)  # makes every entry of G at most about one

        first, second, _ = program.hessian_pattern
        entries = -conditions.hessian_in_period_of((period[first] + period[second]) / 2, conditions.hessian)
        entries *= scale[first] * scale[second] * np.where(first == second, 0.5, 1)
        kept = free[first] & free[second]
        half = sparse.csr_array(
            (entries[kept], (position[first[kept]], position[second[kept]])), (count, count)
        )

        row, column = program.jacobian_rows, program.jacobian_columns
        kept = holding[row] & free[column] & (conditions.jacobian != 0)
        row, column = row[kept], column[kept]
        slopes = (
            conditions.jacobian[kept]
            * scale[column]
            * program.discount((program.rows.period[row] - period[column]) / 2)
        )
        used, row = np.unique(row, return_inverse=True)
        self.row_count = len(used)
        slopes /= maxima(row, np.abs(slopes), self.row_count)[row]
        jacobian = sparse.csr_array((slopes, (row, position[column])), (self.row_count, count))
        short = jacobian[np.flatnonzero(np.diff(jacobian.indptr) <= _LONG_ROW)]

        # Each row is eliminated right after the last of its variables, so that no pivot vanishes by structure.
        last = maxima(row, position[column].astype(float), self.row_count)
        sequence = np.argsort(np.concatenate([np.arange(count), last + 0.5]), kind="stable")
        regular = -_REDUNDANCY * sparse.eye_array(self.row_count)
        whole = sparse.block_array(
            [[half + half.T + short.T @ short, jacobian.T], [jacobian, regular]], format="csr"
        )
        self.matrix = whole[sequence][:, sequence]
        self.is_choice = np.concatenate([1.0 - variables.is_state[order], np.zeros(self.row_count)])[sequence]

    def curves_down(self, by: float) -> bool:
        """Whether the curvature is at least `by` in every direction, per unit of change in the controls."""
        if not len(self.is_choice):
            return True
        if not np.isfinite(self.matrix.data).all():
            return False
        shifted = (self.matrix - sparse.diags_array(by * self.is_choice)).tocsc()
        try:
            factors = splu(
                shifted, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:  # exactly singular
            return False
        symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return symmetric and int((factors.U.diagonal() < 0).sum()) == self.row_count
