"""The constraints as terms of the Hamiltonian: the augmented Lagrangian (Nocedal & Wright 2006, section 17.4).

A constraint with slack c, multiplier y and penalty ρ adds y c - ρ c²/2 to its period's reward. For an inequality that
holds while y - ρc > 0; beyond, the term is level. Its derivative in c is the next estimate of y. `stock >= 0` is such a
constraint for the stocks that are `floored`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.compiled.horizon import Horizon


class Terms(NamedTuple):
    """By time and constraint."""

    slacks: Array
    values: Array
    multipliers: Array  # the next estimates
    penalties: Array  # zero where the term is level


class Penalty:
    """Its columns are the horizon's slacks, then the floored stocks. Rows of inputs start at time `first`."""

    def __init__(self, horizon: Horizon, floored: Mask, widths: Sequence[Array]) -> None:
        self._slacks, self._floors = horizon.slacks, np.flatnonzero(floored)
        self._variable_count = horizon.state_count + horizon.control_count
        self.widths = widths  # of the constraints' kinks
        floors_apply = np.ones((horizon.periods + 1, len(self._floors)), bool)
        floors_apply[0] = False
        self.applies = np.hstack([self._slacks.applies(horizon.periods), floors_apply])
        self.is_equality = np.append(horizon.is_equality, np.zeros(len(self._floors), bool))
        self.margins = np.zeros(self.applies.shape)  # that the slacks must keep
        self.multipliers, self.penalties = np.zeros(self.applies.shape), np.ones(self.applies.shape)

    def terms(self, rows: Array, first: int = 0) -> Terms:
        times = slice(first, first + len(rows))
        slacks = np.hstack([self._slacks.values(rows[None], self.widths, first)[0], rows[:, self._floors]])
        slacks = np.where(self.applies[times], slacks - self.margins[times], 0)
        multipliers, penalties = self.multipliers[times], self.penalties[times]
        estimates = multipliers - penalties * slacks
        level = ~self.applies[times] | (~self.is_equality & (estimates <= 0))
        values = np.where(level, multipliers**2 / (2 * penalties), slacks * (multipliers + estimates) / 2)
        return Terms(slacks, values, np.where(level, 0, estimates), np.where(level, 0, penalties))

    def jacobian(self, rows: Array, first: int = 0) -> Array:
        """Of the slacks, by time, constraint and variable."""
        count, pattern = self._slacks.count, self._slacks.jacobian_pattern
        jacobian = np.zeros((len(rows), self.applies.shape[1], self._variable_count))
        jacobian[:, pattern.i, pattern.j] = self._slacks.jacobian(rows[None], self.widths, first)[0]
        jacobian[:, count + np.arange(len(self._floors)), self._floors] = 1
        return jacobian

    def add_hessian(self, total: Array, rows: Array, multipliers: Array, first: int = 0) -> None:
        """Add that of the slacks, times their multipliers, to a matrix for each time."""
        i, j, _ = self._slacks.hessian_pattern
        entries = self._slacks.hessian(rows[None], multipliers[None], self.widths, first)[0]
        total[:, i, j] += entries
        total[:, j, i] = total[:, i, j]
