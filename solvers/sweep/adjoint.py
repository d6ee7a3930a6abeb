"""The backward pass along a path, in current value.

With H_t = reward + δ μ_{t+1} · f, the adjoint equations are μ_t = ∂H_t/∂x and μ_T = ∂terminal/∂x, and
∂H_t/∂u is the gradient of the objective in period t's control, divided by δ^t (Lenhart & Workman 2007).
The recursions are linear, so each is one banded triangular solve.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs

from harvestopt.models.arrays import Array, with_columns
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.expressions.evaluator import Derivative
from harvestopt.models.problem.timeline import Path

Widths = tuple[Array, Array]  # of the kinks in the step and in the terminal reward


class Adjoint:
    """A path from period `first`. If it ends before the horizon, `final_costates` values its last state."""

    def __init__(
        self, stage: Stage, path: Path, widths: Widths, first: int = 0, final_costates: Array | None = None
    ) -> None:
        self.stage, self.path, self._discount = stage, path, stage.problem.discount_factor
        n = self._n = stage.state_count
        rows = stage.rows(path, first)
        self._rows = with_columns(rows[:-1], widths[0])
        self._last_row = with_columns(rows[-1:], widths[1])
        self._open_ended = final_costates is not None
        self.jacobian = self._dense(stage.step.jacobian, self._rows, n + 1)
        if final_costates is None:
            final_costates = self._dense(stage.terminal.jacobian, self._last_row, 1)[0, 0, :n]

        # Row block t + 1 of this unit lower-triangular matrix says x_{t+1} - (∂f/∂x) x_t.
        band = np.zeros((len(rows), n, 2 * n))
        i, j = np.indices((n, n))
        band[:-1, j, n + i - j] = -self.jacobian[:, :n, :n]
        self._forward_band = band.reshape(-1, 2 * n).T
        self._backward_band = self._discount * self._forward_band
        self._control_jacobian = np.ascontiguousarray(self.jacobian[:, :n, n:])

        self.costates, self.gradient = self._backward(self.jacobian[:, n], final_costates)
        self._weights = np.column_stack([self._discount * self.costates[1:], np.ones(len(self._rows))])

    @cached_property
    def hessian(self) -> Array:
        """The second derivatives of each period's Hamiltonian in its states and controls."""
        return self._symmetric(self.stage.step.hessian, np.hstack([self._rows, self._weights]))

    def gradient_terms(self, sizes: Array) -> tuple[Array, Array]:
        """For each entry of the gradient: the size of the terms in it, and how far the Hessian can move it."""
        n = self._n
        magnitudes = np.hstack([np.abs(self.path.states[:-1]), np.broadcast_to(sizes, self.gradient.shape)])
        terms = np.einsum("ti,tij->tj", np.abs(self._weights), np.abs(self.jacobian[:, :, n:]))
        return terms, np.einsum("tij,tj->ti", np.abs(self.hessian[:, n:]), magnitudes)

    def hessian_times(self, change: Array) -> Array:
        """The objective's Hessian in the controls, times a change in them: one linearised sweep."""
        inputs = np.zeros(self.path.states.shape)
        inputs[1:] = np.einsum("tij,tj->ti", self._control_jacobian, change)
        state_changes = _solve(self._forward_band, inputs, "N")
        sources = np.einsum("tij,tj->ti", self.hessian, np.hstack([state_changes[:-1], change]))
        return self._backward(sources, self.final_hessian @ state_changes[-1])[1]

    def hamiltonian_derivatives(self, controls: Array) -> tuple[Array, Array]:
        """The first and the second derivative in each control, were the controls these and all else the same."""
        n, rows = self._n, self._rows.copy()
        rows[:, n : n + controls.shape[1]] = controls
        jacobian = self._dense(self.stage.step.jacobian, rows, n + 1)[:, :, n:]
        hessian = self._symmetric(self.stage.step.hessian, np.hstack([rows, self._weights]))[:, n:, n:]
        return np.einsum("ti,tij->tj", self._weights, jacobian), np.einsum("tii->ti", hessian)

    @cached_property
    def final_hessian(self) -> Array:
        if self._open_ended:
            return np.zeros((self._n, self._n))
        inputs = with_columns(self._last_row, np.ones(1))
        return self._symmetric(self.stage.terminal.hessian, inputs)[0, : self._n, : self._n]

    def _backward(self, sources: Array, final: Array) -> tuple[Array, Array]:
        costates = _solve(self._backward_band, np.vstack([sources[:, : self._n], final]), "T")
        carried = np.einsum("ti,tij->tj", costates[1:], self._control_jacobian)
        return costates, sources[:, self._n :] + self._discount * carried

    def _dense(self, derivative: Derivative, rows: Array, height: int) -> Array:
        matrices = np.zeros((len(rows), height, self._n + self.stage.control_count))
        matrices[:, derivative.i, derivative.j] = derivative.values(rows)
        return matrices

    def _symmetric(self, derivative: Derivative, rows: Array) -> Array:
        matrices = self._dense(derivative, rows, self._n + self.stage.control_count)
        matrices[:, derivative.j, derivative.i] = matrices[:, derivative.i, derivative.j]
        return matrices


def _solve(band: Array, right: Array, transpose: str) -> Array:
    solution, _ = dtbtrs(band, right.reshape(-1, 1), uplo="L", trans=transpose, diag="U")
    return solution.reshape(right.shape)
