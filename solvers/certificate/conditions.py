"""The first-order (Karush-Kuhn-Tucker) conditions at a point, in terms free of units and of discounting.

Each residual is divided by the size of the terms that should cancel in it, in its own period. So a late
period is held to the same standard as the first, and a small stock that is worth much to that of a large one.
"""

from functools import cached_property

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE, Kind, Program, sums
from harvestopt.models.nlp.sizes import variable_sizes

OPTIMALITY_TOLERANCE = 1e-6
_LEAST_STAKE = 1e-4  # of the largest stake; below it, a variable's terms are judged against this instead
_TINY = 1e-300


class Conditions:
    def __init__(self, program: Program, point: Array, multipliers: Array) -> None:
        self.program, self.point = program, point
        variables, rows = program.variables, program.rows
        self.multipliers = np.where(rows.kind == Kind.OBJECTIVE, 1.0, multipliers)
        self.inequality = rows.kind == Kind.INEQUALITY
        self.equality = (rows.kind == Kind.DYNAMICS) | (rows.kind == Kind.EQUALITY)
        row, column, count = program.jacobian_rows, program.jacobian_columns, len(point)

        self.values = program.values(point)
        self.jacobian = program.jacobian(point)
        # The slope of a row as its variable's period values it.
        self.adjoint = self.jacobian * program.discount(rows.period[row] - variables.period[column])
        terms = np.where(self.multipliers[row] == 0, 0, self.adjoint * self.multipliers[row])
        self.gradient = sums(column, terms, count)
        self.hessian = program.hessian(point, self.multipliers)

        slopes, magnitudes = sums(column, np.abs(terms), count), np.abs(point)
        overall = variable_sizes(program, point, jacobian=self.jacobian)
        self.stake = self._stake(slopes, overall)
        stake = self.stake.repeat(count // program.copies)
        self.sizes = np.clip(stake / np.fmax(slopes, _TINY), np.minimum(magnitudes, overall), overall)
        # Curvature has no limit at a rounded kink or at an edge, where it would excuse any residual.
        share = stake / self.sizes
        self.forces = slopes + np.fmin(self._bending(), np.maximum(slopes, share)) + _LEAST_STAKE * share
        reach = sums(row, np.abs(self.jacobian) * self.sizes[column], len(rows.kind))
        self.row_sizes = np.fmax(np.where(rows.state >= 0, self.sizes[rows.state], reach), _TINY)

    @cached_property
    def exact_values(self) -> Array:
        return self.program.values(self.point, exact=True) if self.program.has_kinks else self.values

    @cached_property
    def objective(self) -> Array:
        """Of each copy, by the exact equations."""
        return self.program.objective(self.exact_values)

    @cached_property
    def infeasibility(self) -> Array:
        """Of each row, by the exact equations. Infinite where a row, or a reward, is undefined."""
        return self._missed(self.exact_values)

    def objective_error(self, other: Array | float) -> Array:
        """How far another figure for each copy's objective is from the true one, relative to the terms in it."""
        size = self.program.objective(np.abs(self.exact_values)) + self.stake
        return _defined(np.abs(other - self.objective) / size)

    @cached_property
    def outside_bounds(self) -> Array:
        variables = self.program.variables
        return _defined(
            np.maximum(np.maximum(variables.lower - self.point, self.point - variables.upper), 0) / self.sizes
        )

    @cached_property
    def pressure(self) -> Array:
        """The gradient of the Lagrangian in each variable, relative to the terms in it."""
        return self.gradient / self.forces

    @cached_property
    def row_pressure(self) -> Array:
        """The largest share that each inequality's multiplier has in any free variable's terms, with its sign."""
        program = self.program
        row, column = program.jacobian_rows, program.jacobian_columns
        if not self.inequality.any():
            return np.zeros(len(self.values))
        shares = np.abs(self.adjoint) / self.forces[column] * program.variables.free[column]
        largest = np.zeros(len(self.values))
        np.maximum.at(largest, row, np.nan_to_num(shares))
        return self.multipliers * largest

    @cached_property
    def on_bound(self) -> tuple[Mask, Mask]:
        variables, margin = self.program.variables, FEASIBILITY_TOLERANCE * self.sizes
        return self.point <= variables.lower + margin, self.point >= variables.upper - margin

    @cached_property
    def binding(self) -> Mask:
        return self.inequality & (self.values <= FEASIBILITY_TOLERANCE * self.row_sizes)

    @cached_property
    def unbalanced(self) -> Array:
        """For each variable, the pressure that no bound holds."""
        at_lower, at_upper = self.on_bound
        held = (at_lower & (self.pressure <= 0)) | (at_upper & (self.pressure >= 0)) | (at_lower & at_upper)
        return np.where(held, 0, _defined(np.abs(self.pressure)))

    @cached_property
    def mispriced(self) -> Array:
        """For each inequality, a multiplier of the wrong sign, or one on a row that does not bind."""
        wrong = np.where(self.binding, np.maximum(-self.row_pressure, 0), np.abs(self.row_pressure))
        return np.where(self.inequality, _defined(wrong), 0)

    @cached_property
    def rounded_error(self) -> float:
        """The worst residual with the kinks as they are rounded, which is what a solver can drive to zero."""
        residuals = (self._missed(self.values), self.outside_bounds, self.unbalanced, self.mispriced)
        return max(float(residual.max(initial=0)) for residual in residuals)

    def hessian_in_period_of(self, periods: Array | Indices, entries: Array) -> Array:
        """Hessian entries as valued in the given periods, one for each entry."""
        return entries * self.program.discount(self.program.hessian_pattern[2] - periods)

    def _missed(self, values: Array) -> Array:
        gap = np.where(self.equality, np.abs(values), np.where(self.inequality, np.maximum(-values, 0), 0))
        return np.where(np.isfinite(values), _defined(gap / self.row_sizes), np.inf)

    def _stake(self, slopes: Array, overall: Array) -> Array:
        """In each copy, the most that doubling one variable, or one period's, is worth to the objective."""
        program, point = self.program, self.point
        variables, earning = program.variables, program.rows.kind == Kind.OBJECTIVE
        # Differences see a reward whose slope is zero at the optimum; uneven ones do not cancel by design.
        nudge = 1e-2 * (1.5 + np.sin(variables.group + 1.0))
        stake = np.zeros(program.copies)
        for scale in (point, -point, overall):
            change = np.abs(program.values(point - nudge * scale) - self.values) * program.discount(
                program.rows.period
            )
            felt = 50 * program.worst(np.where(earning & np.isfinite(change), change, 0))
            if (stake := np.where(stake > 0, stake, felt)).all():
                break
        worth = slopes * np.abs(point) * program.discount(variables.period)
        inside = (point > variables.lower) & (point < variables.upper) & np.isfinite(worth)
        return np.where(stake > 0, np.maximum(stake, program.worst(np.where(inside, worth, 0))), 1.0)

    def _bending(self) -> Array:
        """How far each variable's gradient can move when the variables move by their sizes."""
        first, second, _ = self.program.hessian_pattern
        total = np.zeros(len(self.sizes))
        for own, other, counted in ((first, second, True), (second, first, first != second)):
            entries = self.hessian_in_period_of(self.program.variables.period[own], np.abs(self.hessian))
            total += sums(own, np.where(counted, entries * self.sizes[other], 0), len(total))
        return total


def _defined(residuals: Array) -> Array:
    return np.where(np.isnan(residuals), np.inf, residuals)
