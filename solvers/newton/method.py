"""Newton's method, globalised.

The local method goes first. Where it fails, or ends below its start, steps are taken inside a trust region
and kept only if the simulated objective rises. That step control is the sweep's; the steps are Newton's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.stagewise import as_multipliers, as_point
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.attempt import Attempt, Start, judge
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.newton.banded import Banded
from harvestopt.solvers.newton.local import converge
from harvestopt.solvers.sweep.method import SweepMethod
from harvestopt.solvers.sweep.step import Model


@dataclass
class _NewtonModel(Model):
    def preconditioner(self, among: Mask) -> Callable[[Array], Array]:
        """The inverse of the Hessian in these controls, so that one pass is a Newton step."""
        adjoint, n = self.adjoint, self.adjoint.stage.state_count
        stocks = np.abs(adjoint.path.states).max(axis=0)
        sizes = np.append(np.where(stocks > 0, stocks, 1), self.sizes)
        stake = np.median(self.stiffness * self.sizes**2)
        bends = np.zeros((len(among) + 1, len(sizes), len(sizes)))
        bends[:-1], bends[-1, :n, :n] = adjoint.curvature, adjoint.final_curvature
        held = np.pad(~among, ((0, 1), (0, 0)), constant_values=True)
        held = np.pad(held, ((0, 0), (n, 0)))
        held[0, :n] = True
        system = Banded(
            (adjoint.slopes[:, :n] * sizes / sizes[:n, None])[None],
            (bends * np.outer(sizes, sizes) / -stake)[None],
            held[None],
            adjoint.stage.problem.discount_factor,
        )
        if system.shifts[0] > 1:
            return super().preconditioner(among)

        def solve(slope: Array) -> Array:
            right = np.pad(slope * among * self.sizes / stake, ((0, 1), (n, 0)))
            return system.solve(right[None])[0, :-1, n:] * self.sizes * among

        return solve


class NewtonMethod(SweepMethod):
    title, option_names, model = "Newton's method", ("max_iter", "tol"), _NewtonModel

    def improve(self, start: Start) -> Attempt:
        history: list[float] = []
        if attempt := self._locally(start.path, history):
            return attempt
        attempt = super().improve(start)
        history += attempt.history
        if attempt.failure and "max_iter" not in self.options:  # an unstable stock defeats the simulation
            attempt = self._locally(attempt.path, history) or attempt
        attempt.history, attempt.helpers = history, frozenset({"sweep"})
        return attempt

    def _locally(self, path: Path, history: list[float]) -> Attempt | None:
        stage, program = self.stage, self.written
        if program.has_kinks:
            return None
        result = converge(stage, stage.rows(path)[None], self.tol / 10, self.max_iter)
        history += result.history
        if not result.done[0]:
            return None
        multipliers = as_multipliers(program, result.shadow_prices)
        attempt = judge(stage, Conditions(program, as_point(result.paths), multipliers), history)
        before = (
            stage.weights[:-1] @ stage.forward(path.controls)[1] + stage.weights[-1] * stage.rewards(path)[-1]
        )
        return None if attempt.failure or attempt.objective < before - 1e-9 * abs(before) else attempt
