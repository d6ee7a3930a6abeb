"""The sweep with step control: states forward, costates backward, a better control, until none is better.

A step is kept only if the simulated objective rises as predicted; otherwise the region in which steps are
sought shrinks. It stops when, in every period, ∂H/∂u is below `tol` of the terms in it or a bound holds it.
"""

from dataclasses import dataclass, field

import numpy as np

from harvestopt.models.arrays import Array, with_columns
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.horizon import weights
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.adjoint import Adjoint, Widths
from harvestopt.solvers.schedule import Window, windows
from harvestopt.solvers.sweep.step import Model

_MOST_ROUNDS = 6


@dataclass
class Sweep:
    """The state of a sweep. `controls` is always the last iterate."""

    stage: Stage
    controls: Array
    sizes: Array
    widths: Widths
    tol: float
    max_iter: int
    model: type[Model]
    floor: Array | float = 0  # a rounded kink can put an empty stock just below zero
    history: list[float] = field(default_factory=list)
    obstacle: Path | None = None  # the last step tried, if it broke the simulation

    def adjoint(self) -> Adjoint:
        states, _ = self.stage.forward(self.controls, widths=self.widths[0], floor=self.floor)
        return Adjoint(self.stage, Path(states, self.controls.copy()), self.widths)

    def run(self) -> None:
        schedule = list(windows(self.stage.periods, self.stage.problem.discount_factor))
        for _ in range(_MOST_ROUNDS if len(schedule) > 1 else 1):
            whole, iterations = self.adjoint(), len(self.history)
            state = self.stage.initial
            for window in schedule:
                final_prices = whole.prices[window.stop] if window.stop < self.stage.periods else None
                state = self._climb(window, state, final_prices)
            if len(self.history) == iterations or self.obstacle:
                break

    def _climb(self, window: Window, initial: Array, final_prices: Array | None) -> Array:
        """Optimise one window. Returns the state from which the next starts."""
        stage, kept = self.stage, window.kept - window.start
        discount = weights(stage.problem.discount_factor, window.stop - window.start + 1)

        def follow(controls: Array) -> tuple[Path, Array]:
            states, rewards = stage.forward(controls, initial, window.start, self.widths[0], self.floor)
            path = Path(states, controls)
            if final_prices is None:
                last_row = with_columns(stage.rows(path, window.start)[-1:], self.widths[1])
                final = stage.terminal.rounded(last_row)[0, 0]
            else:
                final = final_prices @ states[-1]
            return path, discount * np.append(
                rewards, np.nan if stage.broken(states[-1], self.floor) else final
            )

        # Later controls weigh too little for the step control to protect them, so they wait for their window.
        seen = np.arange(window.start, window.stop)[:, None] < window.trusted
        path, earnings = follow(self.controls[window.start : window.stop].copy())
        radius, adjoint, least, idle, stepped = 0.25, None, np.inf, 0, False
        while radius > (1e-6 if self.obstacle else 1e-15) and idle < 6 and np.isfinite(earnings).all():
            checkpoint()
            adjoint = adjoint or Adjoint(stage, path, self.widths, window.start, final_prices)
            sizes = np.maximum(self.sizes, np.abs(path.controls).max(axis=0))
            terms, bending = adjoint.forces(sizes)
            curved = 0 if stage.step.kinks else np.median(bending * sizes * discount[:-1, None])
            stake = max(np.abs(earnings).max(), curved) or 1.0
            # As in the certificate, the curvature at a kink or an edge must not excuse a residual.
            forces = terms + np.minimum(bending, np.maximum(terms, stake / sizes)) + 1e-7 * stake / sizes
            held = np.where(adjoint.gradient > 0, path.controls >= stage.upper, path.controls <= stage.lower)
            residual = float(np.abs(np.where(held, 0, adjoint.gradient / forces))[:kept].max())
            if stepped:
                self.history.append(residual)
            if len(self.history) >= self.max_iter:
                break
            if not residual > self.tol or (sizes > 1e12 * self.sizes).any():
                self.obstacle = None
                break
            stepped = True

            down, up = stage.lower - path.controls, stage.upper - path.controls
            bend = -np.einsum("tii->ti", adjoint.curvature)[:, stage.state_count :]
            # Where the slope turns sharply on the way to a bound, as a square root's does, stop short of it.
            below, above = (
                np.minimum(radius * sizes, room * np.where(bend * room > 0.1 * terms, 0.9, 1)) * seen
                for room in (-down, up)
            )
            model = self.model(
                adjoint,
                sizes,
                discount[:-1, None],
                forces / sizes + np.abs(bend),
                -below,
                above,
            )
            step, predicted = model.maximise(accuracy=float(np.clip(residual, 1e-4, 0.05)))
            trial, trial_earnings = follow(
                np.where(step <= down, stage.lower, np.where(step >= up, stage.upper, path.controls + step))
            )
            gain, noise = (
                (trial_earnings - earnings).sum(),
                1e-14 * (np.abs(earnings).sum() + stake * len(step)),
            )
            self.obstacle = None if np.isfinite(gain) or window.start else trial
            # Near the optimum the gain drowns in rounding, and only the residual shows progress.
            quality = (gain + noise) / (predicted + noise) if np.isfinite(gain) else -1
            idle = idle + 1 if predicted < noise and residual > least / 2 else 0
            least, length = min(least, residual), float(np.abs(step / sizes).max())
            if quality < 0.25:
                radius = length / 4
            elif quality > 0.75:
                radius = max(radius, min(2.5 * length, 4))
            if quality > 1e-3:
                path, earnings, adjoint = trial, trial_earnings, None
                self.controls[window.start : window.stop] = path.controls
        return path.states[kept]
