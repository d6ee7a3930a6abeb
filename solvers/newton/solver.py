"""Newton's method, globalised.

The iteration in `iteration` goes first. Where it fails, or ends below its start, steps are taken inside a trust region
and kept only if the simulated objective rises. That step control is the sweep's; the steps are Newton's.
"""

from collections.abc import Callable

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.stagewise import as_multipliers, as_point
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.attempt import Attempt, Start, judge
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.newton import METHOD
from harvestopt.solvers.newton.banded import Banded
from harvestopt.solvers.newton.iteration import converge
from harvestopt.solvers.sweep.solver import SweepSolver
from harvestopt.solvers.sweep.subproblem import Subproblem

_LARGEST_SHIFT = 1  # a Hessian that needs more is too far from definite to help
_ROUNDING = 1e-9  # of the objective: a result may be so far below its start


class _NewtonSubproblem(Subproblem):
    def preconditioner(self, free: Mask) -> Callable[[Array], Array]:
        """The inverse of the Hessian in these controls, so that one pass is a Newton step."""
        adjoint, n = self.adjoint, self.adjoint.stage.state_count
        stocks = np.abs(adjoint.path.states).max(axis=0)
        sizes = np.append(np.where(stocks > 0, stocks, 1), self.sizes)
        objective_scale = np.median(self.diagonal * self.sizes**2)
        hessian = np.zeros((len(free) + 1, len(sizes), len(sizes)))
        hessian[:-1], hessian[-1, :n, :n] = adjoint.hessian, adjoint.final_hessian
        active = np.zeros(hessian.shape[:2], bool)
        active[:-1, n:] = ~free
        active[0, :n] = active[-1, n:] = True
        system = Banded(
            (adjoint.jacobian[:, :n] * sizes / sizes[:n, None])[None],
            (hessian * np.outer(sizes, sizes) / -objective_scale)[None],
            active[None],
            adjoint.stage.problem.discount_factor,
        )
        if system.shifts[0] > _LARGEST_SHIFT:
            return super().preconditioner(free)

        def solve(gradient: Array) -> Array:
            right = np.pad(gradient * free * self.sizes / objective_scale, ((0, 1), (n, 0)))
            return system.solve(right[None])[0, :-1, n:] * self.sizes * free

        return solve


class NewtonSolver(SweepSolver):
    method, subproblem = METHOD, _NewtonSubproblem

    def improve(self, start: Start) -> Attempt:
        history: list[float] = []
        if attempt := self._locally(start.path, history):
            return attempt
        attempt = super().improve(start)
        history += attempt.history
        if attempt.failure and "max_iter" not in self.options:  # an unstable stock defeats the simulation
            attempt = self._locally(attempt.path, history) or attempt
        attempt.history, attempt.helpers = history, frozenset({SweepSolver.method.name})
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
        _, rewards = stage.forward(path.controls)
        at_start = stage.weights[:-1] @ rewards + stage.weights[-1] * stage.rewards(path)[-1]
        worse = attempt.objective < at_start - _ROUNDING * abs(at_start)
        return None if attempt.failure or worse else attempt
