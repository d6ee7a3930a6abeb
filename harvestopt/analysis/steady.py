"""Steady states at which the controls meet a condition: the golden rule, or no profit.

The golden rule for a payoff g and discount factor δ is x = f(x, u), μ = g_x + δ f_xᵀ μ, and g_u + δ f_uᵀ μ = 0
or a bound holds. With δ = 1 it is the condition for the best steady payoff.

Each bound is written as u = clip(u + c·∂H/∂u), and the system is solved by Levenberg-Marquardt steps (Nocedal & Wright
2006, chapter 10) from a spread of sampled steady states. A result counts if every scaled residual is below 1e-9.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import root

from harvestopt.analysis.dynamics import Dynamics
from harvestopt.analysis.roots import distinct, faces, roots_on, scattered
from harvestopt.models.arrays import Array, Mask
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.problem.problem import model_of
from harvestopt.solvers.search.survey import Survey

_FEW_STATES, _FEW_CONTROLS = 8, 2  # with more, the best steady state is found as a nonlinear program
_LATTICE = (0, 0, 9, 4)  # levels of each control, by their number
_STARTS = 3  # of that program
_MOST_STEPS, _AT_REST = 3000, 1e-13  # of a simulation, and the change in a step by which it has come to rest
_SOLVED = 1e-9  # the largest scaled residual of a steady state, and the distance within which a control is on a bound
_STEADY = 1e-6  # the most that a state may then drift in a period
_MINPACK_TOLERANCE = 1e-15  # so that it runs to rounding
_UNDEFINED = 1e6  # the residual where an equation has no value, which turns the search back
_PROJECTION_STEP = 0.01  # the c; small, so that a distant bound is not taken for active
_SLIGHT_HARVESTS = np.geomspace(1e-7, 1e-2, 11)  # shares of the box; some stocks bear almost no harvest
_SAME_CONTROL_SCALE = 1e-4  # of the box: the size against which two controls near zero are compared
_LEAST_EFFORT = 1e-7  # of the box, at which an idle control's profit per unit is measured
# Of a stock's size, or of so many times its start: it belongs to a smaller face.
_VANISHED, _VANISHED_FROM_START = (1e-6, 1e3)
# The last is half the one before, to extrapolate.
_KINK_WIDTHS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 2e-5, 1e-5)


class Steady(NamedTuple):
    row: Array  # states, then controls
    costates: Array


class SteadyStates:
    """`samples` are steady states over a spread of constant harvests; each search starts from some of them."""

    def __init__(self, dynamics: Dynamics) -> None:
        problem, count = dynamics.problem, dynamics.count
        self.dynamics = dynamics
        numbers = {name: value[0] for name, value in problem.parameters.items() if isinstance(value, tuple)}
        plain = problem.replace(horizon=60, discount_factor=1, terminal_reward="0", parameters=numbers)
        horizon = Horizon(model_of(plain).with_equations(constraints=[], terminal_constraints=[]), 60)
        survey, self.lower, self.upper = Survey(horizon), horizon.lower, horizon.upper
        self.extent = np.where(survey.upper > survey.lower, survey.upper - survey.lower, 1)
        levels = self._levels_to_sample(survey)
        self.sizes, self._usual = dynamics.sizes(survey.best), survey.best
        self.conserved = dynamics.conserved(levels)
        # Only simulation and the program keep a conserved sum at its initial value.
        self.by_program_alone = count > _FEW_STATES or len(self.conserved) > 0
        rows = self._by_simulation(levels) if self.by_program_alone else self._on_every_face(levels)
        self.scales = np.append(self.sizes * ~dynamics.stocks, _SAME_CONTROL_SCALE * self.extent)
        self.samples = rows[distinct(rows, self.scales)]

    def _levels_to_sample(self, survey: Survey) -> Array:
        """Constant harvests that spread over the range that matters, with some very slight ones."""
        controls, span = len(self.lower), survey.upper - survey.lower
        if controls == 1:
            widest = np.where(np.isfinite(self.upper), self.upper, survey.lower + 10 * self.extent)
            tops = survey.upper, survey.lower + self.extent / 5, widest
            levels = np.vstack([np.linspace(survey.lower, top, 41) for top in tops])
        else:
            levels = survey.sample(90, np.random.default_rng(0))
        if 1 < controls < len(_LATTICE):  # with the bounds, where a best harvest often lies
            lower = np.where(np.isfinite(self.lower), self.lower, survey.lower)
            upper = np.where(np.isfinite(self.upper), self.upper, survey.upper)
            lattice = product(*np.linspace(lower, upper, _LATTICE[controls]).T)
            levels = np.vstack([levels[::2], *lattice])
        if controls > _FEW_CONTROLS:  # random levels of so many all come to about the same harvest
            together = survey.lower + np.linspace(0, 1, 41)[:, None] * span
            stride = 1 if self.dynamics.count <= _FEW_STATES else 6
            levels = np.vstack([together, levels[::stride]])
        return np.vstack([levels, survey.lower + _SLIGHT_HARVESTS[:, None] * span])

    def _on_every_face(self, levels: Array) -> Array:
        dynamics = self.dynamics
        starts = np.tile([self.sizes, *scattered(dynamics, self.sizes, 13)], (len(levels), 1))
        settings = np.repeat(levels, 14, axis=0)
        found = [np.empty((0, dynamics.count + len(self.lower)))]
        for face in faces(dynamics):
            if dynamics.has_a_stock(face):
                roots = roots_on(dynamics, face, starts, settings, self.sizes)
                found.append(np.hstack([roots.points, settings[roots.origin]]))
        return np.vstack(found)

    def _by_simulation(self, levels: Array) -> Array:
        """Where the states come to rest with a stock left. These are the stable ones."""
        dynamics, count = self.dynamics, self.dynamics.count
        rows = np.hstack([np.tile(dynamics.initial, (len(levels), 1)), levels])
        settled = np.zeros(len(levels), bool)
        going = np.arange(len(levels))
        for _ in range(_MOST_STEPS):
            following = dynamics.values(rows[going])[:, :count]
            change = (np.abs(following - rows[going, :count]) / self.sizes).max(axis=1)
            rows[going, :count], settled[going] = following, change < _AT_REST
            if not len(going := going[change >= _AT_REST]):
                break
        states = rows[:, :count] = dynamics.without_vanished(rows, _VANISHED * self.sizes * dynamics.stocks)
        return rows[settled & (states[:, dynamics.stocks] >= 0).all(axis=1) & dynamics.has_a_stock(states)]

    def golden_rules(self, output: int, discount_factor: float) -> list[Steady]:
        """For the payoff that is this output of the dynamics."""
        found = [] if self.by_program_alone else self._from_samples(output, discount_factor)
        if self.by_program_alone or len(self.lower) > _FEW_CONTROLS:
            found += self._by_program(output, discount_factor)
        elif len(self.lower) > 1 or not found:  # those steps stall where a control is on its way to a bound
            with suppress(ImportError):
                found += self._by_program(output, discount_factor)
        steady = [each for each in found if self._stays(each.row)]
        return self._distinct([self._without_idle_controls(each, output) for each in steady])

    def _stays(self, row: Array) -> bool:
        """By the equations as they are written, with no kink smoothed."""
        states = row[: self.dynamics.count]
        drift = self.dynamics.values(row[None])[0, : self.dynamics.count] - states
        return bool((np.abs(drift) <= _STEADY * np.maximum(np.abs(states), self.sizes)).all())

    def _without_idle_controls(self, steady: Steady, output: int) -> Steady:
        """A control that makes no difference, such as effort on an absent stock, is left unused."""
        count, row = self.dynamics.count, steady.row.copy()
        idle = ~self.dynamics.output_jacobians(row[None])[0, [*range(count), output], count:].any(axis=0)
        row[count:] = np.where(idle, self.dynamics.origin, row[count:])
        before, after = self.dynamics.values(np.array([steady.row, row]))
        return Steady(row, steady.costates) if np.array_equal(before, after) else steady

    def _by_program(self, output: int, discount_factor: float) -> list[Steady]:
        from harvestopt.analysis.steady_program import best_steady_state  # only this needs IPOPT

        dynamics, found = Dynamics(self.dynamics.problem, extra=[self.dynamics.outputs[output]]), []
        ranked = self.samples[np.argsort(-self.dynamics.values(self.samples)[:, output])]
        for start in [*ranked[:: len(ranked) // _STARTS + 1], np.append(self.sizes, self._usual)]:
            if solved := best_steady_state(dynamics, discount_factor, start, self.conserved):
                row, costates = solved
                row[: dynamics.count] = dynamics.without_vanished(row[None], _SOLVED * self.sizes)[0]
                if dynamics.has_a_stock(row[: dynamics.count]):
                    found.append(Steady(row, costates))
            if len(self._distinct(found)) < len(found):  # two starts agree
                break
        return found

    def _from_samples(self, output: int, discount_factor: float) -> list[Steady]:
        dynamics, count = self.dynamics, self.dynamics.count
        payoffs = dynamics.values(self.samples)[:, output]

        def first_order_conditions(row: Array, face: Mask) -> tuple[Array, Array]:
            """(H_x - μ, H_u) as constant + matrix @ μ, for the states present."""
            jacobian = dynamics.output_jacobians(row[None])[0]
            kept = np.append(face, np.ones(len(self.lower), bool))
            matrix = discount_factor * jacobian[:count].T - np.eye(len(row), count)
            return jacobian[output, kept], matrix[kept][:, face]

        found = []
        for start in self._starts(-payoffs):
            face = (start[:count] != 0) | ~dynamics.stocks
            constant, matrix = first_order_conditions(start, face)
            units = np.append(np.abs(start[:count]) + self.scales[:count], self.extent)
            units = units[np.append(face, self.extent > 0)]
            payoff_scale = np.abs(constant * units).max() or 1.0
            costate_units = payoff_scale / units[: face.sum()]
            if not np.isfinite(matrix).all() or not np.isfinite(payoff_scale):
                continue
            scaled = matrix * units[:, None] * costate_units / payoff_scale
            guess, *_ = np.linalg.lstsq(scaled, -constant * units / payoff_scale)

            def conditions(
                row: Array,
                costates: Array,
                face: Mask = face,
                factors: Array = units / payoff_scale,
                costate_units: Array = costate_units,
            ) -> Array:
                constant, matrix = first_order_conditions(row, face)
                return (constant + matrix @ (costates * costate_units)) * factors

            if solved := self._solve_through_kinks(start, guess, conditions):
                costates = np.zeros(count)
                costates[face] = solved.costates * costate_units
                found.append(Steady(solved.row, costates))
        return found

    def without_profit(self, output: int) -> list[Steady]:
        """Where each control in use earns nothing, and each idle one would earn nothing."""
        dynamics, count, controls = self.dynamics, self.dynamics.count, len(self.lower)
        rewards = dynamics.values(self.samples)[:, output]
        payoff_scale = np.nanmax(rewards, initial=0) or 1.0

        def earnings(row: Array, _: Array) -> Array:
            """Per unit of each control; with several, over what is earned without it."""
            effort = np.maximum(row[count:], _LEAST_EFFORT * self.extent)
            rows = np.tile(row, (2, controls, 1))
            rows[0, :, count:][np.diag_indices(controls)] = effort
            rows[1, :, count:][np.diag_indices(controls)] = 0
            with_it, without = dynamics.values(rows.reshape(2 * controls, -1))[:, output].reshape(2, controls)
            return (with_it - without * (controls > 1)) / effort * self.extent / payoff_scale

        distances = [np.abs(earnings(row, row)).sum() for row in self.samples]
        solved = [self._solve(start, np.empty(0), earnings) for start in self._starts(np.array(distances))]
        return self._distinct([steady for steady in solved if steady])

    def _starts(self, costs: Array) -> Array:
        """On each face, the samples of least cost and a spread of the others."""
        order = np.argsort(costs)
        present = self.samples[order, : self.dynamics.count] != 0
        patterns = np.unique(present, axis=0, return_inverse=True)[1].ravel()
        groups = [order[patterns == pattern] for pattern in np.unique(patterns)]
        return self.samples[[k for group in groups for k in (*group[:3], *group[3 :: len(group) // 6 + 1])]]

    def _solve_through_kinks(
        self, start: Array, costates: Array, conditions: Callable[[Array, Array], Array]
    ) -> Steady | None:
        """A best steady state often sits on a kink. Smooth it ever less, and extrapolate to no smoothing."""
        kernel, found = self.dynamics.kernel, [Steady(start, costates)]
        if not kernel.kinks:
            return self._solve(start, costates, conditions)
        scales = kernel.kink_scales(start[None], np.abs(start) + self.scales)
        for width in _KINK_WIDTHS:
            with self.dynamics.kinks_smoothed(width * scales):
                if (solved := self._solve(*found[-1], conditions)) is None:
                    return None
            found.append(solved)
        return Steady(2 * found[-1].row - found[-2].row, found[-1].costates)

    def _solve(
        self, start: Array, costates: Array, conditions: Callable[[Array, Array], Array]
    ) -> Steady | None:
        """`conditions` gives the residuals of the adjoint equations, and then the gradient in each control."""
        dynamics, count, controls = self.dynamics, self.dynamics.count, len(self.lower)
        face = (start[:count] != 0) | ~dynamics.stocks
        stocks, present = dynamics.stocks[face], int(face.sum())

        def unpack(unknowns: Array) -> Steady:
            row, moves = np.zeros(len(start)), unknowns[:present]
            row[:count][face] = np.where(
                stocks, start[:count][face] * np.exp(moves), start[:count][face] + moves * self.sizes[face]
            )
            row[count:] = unknowns[present : present + controls] * self.extent
            return Steady(row, unknowns[present + controls :])

        def residuals(unknowns: Array) -> Array:
            row, costates = unpack(unknowns)
            states = row[:count][face]
            levels = row[count:] / self.extent
            gradients = conditions(row, costates)
            drift = (dynamics.values(row[None])[0, :count][face] - states) / np.where(
                stocks, states, self.sizes[face]
            )
            stepped = levels + _PROJECTION_STEP * gradients[-controls:]
            projected = levels - np.clip(stepped, self.lower / self.extent, self.upper / self.extent)
            errors = np.concatenate([drift, gradients[:-controls], (1 / _PROJECTION_STEP) * projected])
            return np.nan_to_num(errors, nan=_UNDEFINED, posinf=_UNDEFINED, neginf=-_UNDEFINED)

        # Shifted, because MINPACK's difference steps vanish for an unknown near zero.
        first = np.concatenate([np.zeros(present), start[count:] / self.extent, costates])
        result = root(
            lambda shifted: residuals(shifted - 5),
            first + 5,
            method="lm",
            options={"xtol": _MINPACK_TOLERANCE, "ftol": _MINPACK_TOLERANCE, "maxiter": 60 * len(first)},
        )
        row, costates = unpack(result.x - 5)
        least_stocks = _VANISHED * np.minimum(self.sizes, _VANISHED_FROM_START * start[:count])
        vanishing = (dynamics.stocks & face & (row[:count] < least_stocks)).any()
        for bound in (self.lower, self.upper):
            row[count:] = np.where(np.abs(row[count:] - bound) < _SOLVED * self.extent, bound, row[count:])
        stays_absent = dynamics.stay_absent(row[None], ~face, _SOLVED * self.sizes)[0]
        return (
            Steady(row, costates)
            if np.abs(result.fun).max() < _SOLVED and stays_absent and not vanishing
            else None
        )

    def _distinct(self, found: list[Steady]) -> list[Steady]:
        rows = np.array([steady.row for steady in found]).reshape(-1, len(self.scales))
        return [found[k] for k in distinct(rows, self.scales)]
