"""Newton's method on states, controls and costates together, for a stack of paths at once.

Controls that press on a bound are held there, and the others are clipped after each step. Nothing is
simulated, so an unstable stock does no harm. A path is done when its scaled residuals are below `tol`, and is
given up when they have stopped falling: this converges quickly or not at all.
"""

from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.expressions.evaluator import Derivative
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.newton.banded import PENALTY, Banded

TOLERANCE = 1e-11
_MOST_STEPS = 30
_PATIENCE = 5  # steps without a new least residual
_LEAST_SURVIVAL = 1e-3  # of a stock, in one step


class Converged(NamedTuple):
    paths: Path
    shadow_prices: Array
    done: Mask
    history: list[float]  # the largest residual after each step


def converge(stage: Stage, rows: Array, tol: float = TOLERANCE, max_iter: int = _MOST_STEPS) -> Converged:
    """`rows` are the kernels' inputs along each starting path, which is its own problem. It must have no kinks."""
    work = _Stack(stage, rows)
    n, k, discount = work.n, work.k, stage.problem.discount_factor
    done, history = np.zeros(len(rows), bool), []
    least, idle = np.full(len(rows), np.inf), np.zeros(len(rows), int)
    # Rounding would seed a stock that is absent, and the seed might grow.
    live = np.flatnonzero(np.abs(rows[:, :, :n]).max(axis=1).min(axis=1) > 0)
    for steps in range(-1, min(max_iter, _MOST_STEPS) + 1):
        checkpoint()
        if not len(live):
            break
        gaps, slopes, gradient, held = work.linearise(live)
        if steps < 0:  # the first costates are those that fit best
            bends = np.broadcast_to(np.diag(np.where(np.arange(k) < n, 1.0, 100.0)), (*gradient.shape, k))
            move = Banded(slopes, bends, held & work.fixed, discount).solve(gradient)
            work.prices[live] -= PENALTY * _along(slopes, move)
            continue
        # A gap in a valuable stock moves the objective by more than its size.
        priced = gaps * np.maximum(np.abs(work.prices[live]), 1)
        residual = np.maximum(_largest(priced), _largest(np.where(held, 0, gradient)))
        history += [float(np.fmax.reduce(residual))] if steps else []
        done[live] = (residual <= tol) | ((residual <= 1e3 * tol) & (residual > least[live] / 2))
        idle[live] = np.where(residual < least[live], 0, idle[live] + 1)
        least[live] = np.fmin(least[live], residual)
        going = ~done[live] & (idle[live] < _PATIENCE) & np.isfinite(residual) & (steps < max_iter)
        if not going.all():
            live, held = live[going], held[going]
            gaps, slopes, gradient = gaps[going], slopes[going], gradient[going]
        if len(live):
            system = Banded(slopes, work.bends(live), held, discount)
            move = system.solve(gradient - PENALTY * _across(slopes, gaps, discount))
            work.advance(live, np.where(held, 0, move), -PENALTY * (gaps + _along(slopes, move)))
    return Converged(work.paths(), work.shadow_prices(), done, history)


class _Stack:
    """The iterates. Variables are in the user's units; `prices`, the multipliers of the dynamics, are scaled."""

    def __init__(self, stage: Stage, rows: Array) -> None:
        self.stage, self.rows, self.n = stage, rows.copy(), stage.state_count
        n = self.n
        k = self.k = n + stage.control_count
        self.prices = np.zeros((len(rows), stage.periods, n))
        self.fixed = np.zeros((stage.periods + 1, k), bool)
        self.fixed[0, :n] = self.fixed[-1, n:] = True
        self.lower = np.append(np.where(stage.stocks, 0, -np.inf), stage.lower)
        self.upper = np.append(np.full(n, np.inf), stage.upper)

        sizes, span = np.abs(rows[:, :, :k]).max(axis=1), self.upper - self.lower
        self.sizes = np.where(sizes > 0, sizes, np.where((span > 0) & (span < np.inf), span, 1))
        # One unit of reward is what the terms of the first-order conditions come to, where they are largest.
        self.units = np.column_stack([self.sizes[:, :n], np.ones(len(rows))])
        everyone = np.arange(len(rows))
        rewards = stage.step.exact(self._running(everyone))[:, n].reshape(len(rows), -1)
        slopes, final = self._slopes(everyone)
        stake = np.maximum(np.maximum(_largest(rewards), _largest(slopes[:, :, n])), 1e-2 * _largest(final))
        self.units[:, n] = np.where(stake > 0, stake, 1)

    def linearise(self, live: Indices) -> tuple[Array, Array, Array, Mask]:
        """The gaps in the dynamics, their slopes, the gradient of the Lagrangian, and what a bound holds."""
        n, variables = self.n, self.rows[live, :, : self.k]
        following = self.stage.step.exact(self._running(live)).reshape(len(live), -1, n + 1)[:, :, :n]
        gaps = (following - variables[:, 1:, :n]) / self.sizes[live, None, :n]
        slopes, final = self._slopes(live)
        dynamics = np.ascontiguousarray(slopes[:, :, :n])
        gradient = _across(dynamics, self.prices[live], self.stage.problem.discount_factor)
        gradient[:, :-1] += slopes[:, :, n]
        gradient[:, -1] += final
        held = np.broadcast_to(self.fixed, gradient.shape).copy()
        controls, pressure = variables[:, :, n:], gradient[:, :, n:]
        held[:, :, n:] |= np.where(pressure > 0, controls >= self.upper[n:], controls <= self.lower[n:])
        held[:, -1, :n] = (variables[:, -1, :n] <= self.lower[:n]) & (gradient[:, -1, :n] < 0)
        return gaps, dynamics, gradient, held

    def bends(self, live: Indices) -> Array:
        stage, n, k = self.stage, self.n, self.k
        weights = np.ones((len(live), stage.periods, n + 1))
        weights[:, :, :n] = self.prices[live]
        weights /= -self.units[live, None]
        running = np.hstack([self._running(live), weights.reshape(-1, n + 1)])
        final = np.hstack([self.rows[live, -1], -1 / self.units[live, n:]])
        bends, sizes = np.zeros((len(live), stage.periods + 1, k, k)), self.sizes[live]
        for hessian, inputs, part in (
            (stage.step.hessian, running, bends[:, :-1]),
            (stage.terminal.hessian, final, bends[:, -1:]),
        ):
            # The factorisation reads one triangle.
            part[..., hessian.j, hessian.i] = _scaled(hessian, inputs, sizes, sizes)
        return bends

    def advance(self, live: Indices, move: Array, repricing: Array) -> None:
        n, variables = self.n, self.rows[live, :, : self.k]
        length = np.minimum(1, 1 / _largest(move[:, :, :n]))[:, None, None]
        lower = np.broadcast_to(self.lower, variables.shape).copy()
        moved = variables + length * move * self.sizes[live, None]
        # Only the final stock may be emptied, and only by a step that goes far past zero.
        spared = _LEAST_SURVIVAL * variables[:, :, :n]
        spared[:, -1] *= moved[:, -1, :n] > -30 * variables[:, -1, :n]
        lower[:, :, :n] += spared
        self.rows[live, :, : self.k] = np.minimum(np.maximum(moved, lower), self.upper)
        self.prices[live] += length * repricing

    def paths(self) -> Path:
        return Path(self.rows[:, :, : self.n], self.rows[:, :-1, self.n : self.k])

    def shadow_prices(self) -> Array:
        """Those of the initial state are left at zero: it is fixed, so the certificate finds them."""
        prices = self.prices * (self.units[:, self.n :] / self.sizes[:, : self.n])[:, None]
        return np.pad(prices / self.stage.problem.discount_factor, ((0, 0), (1, 0), (0, 0)))

    def _running(self, live: Indices) -> Array:
        return self.rows[live, :-1].reshape(-1, self.rows.shape[2])

    def _slopes(self, live: Indices) -> tuple[Array, Array]:
        """Of the next states and the reward in each period, and of the terminal reward."""
        stage, n, sizes, per_unit = self.stage, self.n, self.sizes[live], 1 / self.units[live]
        step, terminal = stage.step.jacobian, stage.terminal.jacobian
        slopes, final = np.zeros((len(live), stage.periods, n + 1, self.k)), np.zeros((len(live), self.k))
        slopes[..., step.i, step.j] = _scaled(step, self._running(live), per_unit, sizes)
        final[:, terminal.j] = _scaled(terminal, self.rows[live, -1], per_unit[:, n:], sizes)[:, 0]
        return slopes, final


def _scaled(derivative: Derivative, inputs: Array, by_row: Array, by_column: Array) -> Array:
    values = derivative.values(inputs).reshape(len(by_row), len(inputs) // len(by_row), len(derivative.i))
    return values * (by_row[:, derivative.i] * by_column[:, derivative.j])[:, None]


def _along(slopes: Array, move: Array) -> Array:
    """A d: how a move changes the gaps."""
    return np.einsum("ptij,ptj->pti", slopes, move[:, :-1]) - move[:, 1:, : slopes.shape[2]]


def _across(slopes: Array, prices: Array, discount_factor: float) -> Array:
    """Aᵀy, in each variable's own period."""
    paths, periods, n, k = slopes.shape
    total = np.zeros((paths, periods + 1, k))
    np.einsum("ptij,pti->ptj", slopes, prices, out=total[:, :-1])
    total[:, 1:, :n] -= prices / discount_factor
    return total


def _largest(values: Array) -> Array:
    return np.abs(values).reshape(len(values), -1).max(axis=1)
