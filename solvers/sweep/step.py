"""The accelerated update of the controls.

The plain sweep moves the controls along ∂H/∂u. Here several linearised sweeps are combined by conjugate
gradients, to maximise g·d + ½ d·Hd over a box. Because H includes what the controls do
through the states, this also finds singular arcs, on which the Hamiltonian is flat in the control.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.clock import checkpoint
from harvestopt.solvers.adjoint import Adjoint

_MOST_FACES = 8
_MOST_PASSES = 300


@dataclass
class Model:
    adjoint: Adjoint
    sizes: Array  # of the controls
    weights: Array  # the discounting, under which H is symmetric
    stiffness: Array  # a guess at the diagonal of -H
    lower: Array
    upper: Array

    def maximise(self, accuracy: float) -> tuple[Array, float]:
        """A step that cuts the gradient by the factor `accuracy`, and the gain that it predicts."""
        step, slope, gain = np.zeros_like(self.lower), self.adjoint.gradient, 0.0
        target = accuracy**2 * self._size(slope, self._movable(step, slope))
        for _ in range(_MOST_FACES):
            movable = self._movable(step, slope)
            if self._size(slope, movable) <= target:
                break
            step, slope, first_gain = self._search(step, slope, self._conjugate(slope, movable, np.inf))
            inside = (step > self.lower) & (step < self.upper)
            step, slope, second_gain = self._search(step, slope, self._conjugate(slope, inside, target))
            gain += first_gain + second_gain
            if first_gain + second_gain <= 1e-3 * accuracy * gain:
                break
        return step, gain

    def preconditioner(self, among: Mask) -> Callable[[Array], Array]:
        """From a slope to a direction in which only these entries move."""
        scale = among / self.stiffness
        return lambda slope: slope * scale

    def _dot(self, a: Array, b: Array) -> float:
        return float(np.vdot(a * self.weights, b))

    def _size(self, slope: Array, among: Mask) -> float:
        return self._dot(slope * among, slope / self.stiffness)

    def _movable(self, step: Array, slope: Array) -> Mask:
        return np.where(slope > 0, step < self.upper, step > self.lower)

    def _conjugate(self, slope: Array, among: Mask, target: float) -> Array:
        """Towards the maximum over some entries, until the slope's size is `target` or the box is left far behind."""
        # With no target it is the first pass on a face, which follows the slope itself.
        turn = self.preconditioner(among) if target < np.inf else Model.preconditioner(self, among)
        move, direction, width = (
            np.zeros_like(slope),
            turn(slope),
            np.maximum(self.upper - self.lower, 1e-300),
        )
        size = self._dot(slope, direction)
        for _ in range(_MOST_PASSES):
            checkpoint()
            if not size > 0:
                break
            change = self.adjoint.response(direction)
            bend, across = -self._dot(direction, change), 1 / np.abs(direction / width).max()
            if not bend > 0 or size / bend > 4 * across:
                return move + 4 * across * direction
            move, slope = move + size / bend * direction, slope + size / bend * change
            if self._size(slope, among) <= target or np.abs(move / width).max() > 1:
                break
            previous, size = size, self._dot(slope, turned := turn(slope))
            direction = turned + size / previous * direction
        return move

    def _search(self, step: Array, slope: Array, direction: Array) -> tuple[Array, Array, float]:
        """Backtrack along the direction, bent to stay in the box."""
        for halvings in range(30 if direction.any() else 0):
            trial = np.clip(step + direction / 2**halvings, self.lower, self.upper)
            change = self.adjoint.response(trial - step)
            linear = self._dot(slope, trial - step)
            gain = linear + self._dot(change, trial - step) / 2
            if linear > 0 and gain >= 0.01 * linear:
                return trial, slope + change, gain
        return step, slope, 0.0
