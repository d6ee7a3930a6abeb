"""The sweep as textbooks give it (Lenhart & Workman 2007), for teaching and comparison.

Each iteration sets u to (1 - w) u + w argmax H, with a fixed weight w, and it stops when the maximiser is
within `tol` of u, relative to the control's size. It has no step control, so it may cycle for ever.
"""

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.clock import checkpoint
from harvestopt.solvers.sweep.adjoint import Adjoint
from harvestopt.solvers.sweep.trust_region import Sweep

_MOST_NEWTON_STEPS = 50
_FAR = 1e3  # sizes of a control: where H is not concave, go to a bound
_SETTLED = 1e-13  # of a control's size: a change that is only rounding


def relax(sweep: Sweep, weight: float) -> None:
    """Move the controls a share `weight` of the way to the Hamiltonian's maximiser, until they settle."""
    while len(sweep.history) < sweep.max_iter:
        checkpoint()
        adjoint = sweep.adjoint()
        if sweep.horizon.broken(adjoint.path.states[-1]):
            return
        best = _maximiser(adjoint, sweep.scales)
        distance = float(np.abs((best - sweep.controls) / sweep.scales).max())
        sweep.history.append(distance)
        if not distance > sweep.tol:
            sweep.controls = best  # an average never quite reaches a bound
            return
        sweep.controls = (1 - weight) * sweep.controls + weight * best


def _maximiser(adjoint: Adjoint, scales: Array) -> Array:
    """Of every period's Hamiltonian, by Newton steps in one control at a time: exact if it is quadratic."""
    horizon, controls = adjoint.horizon, adjoint.path.controls.copy()
    for _ in range(_MOST_NEWTON_STEPS):
        before = controls.copy()
        for j in range(horizon.control_count):
            gradient, curvature = (values[:, j] for values in adjoint.hamiltonian_derivatives(controls))
            move = np.where(curvature < 0, gradient / -curvature, np.sign(gradient) * _FAR * scales[j])
            controls[:, j] = np.clip(controls[:, j] + move, *horizon.bounds[:, :, j])
        if not np.abs((controls - before) / scales).max() > _SETTLED:
            break
    return controls
