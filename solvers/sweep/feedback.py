"""Feedback that holds an unstable stock near a path, so that the sweep can simulate it.

Under a catch quota, or on a chaotic path, a small change in one control grows from period to period until the
simulation breaks down. So the forward pass applies u + K (x - x̄) instead of u, where x̄ is the last path. That
changes the variables in which the sweep works, and not its optimum. K is the linear-quadratic regulator with unit
weights on the scaled variables, which asks nothing of the objective. A control near a bound gets none.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from harvestopt.models.arrays import Array, with_columns
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.parsed.timeline import Path

_NEAR_BOUND = 1e-3  # of a control's size
_MOST_COST = 1e3  # of a deviation that the free controls hardly reach, which would otherwise get a huge gain


def regulator(horizon: Horizon, path: Path, first: int, widths: Array, scales: Array) -> Array:
    """K by period, control and state, along a path from period `first`. `scales` are those of the controls."""
    n, derivative = horizon.state_count, horizon.step.jacobian
    stocks = np.abs(path.states).max(axis=0)
    units = np.append(np.where(stocks > 0, stocks, 1), scales)
    jacobian = np.zeros((len(path.controls), n + 1, len(units)))
    jacobian[:, derivative.i, derivative.j] = derivative.values(
        with_columns(horizon.rows(path, first)[:-1], widths)
    )
    jacobian = np.nan_to_num(jacobian[:, :n] * units / units[:n, None], posinf=0, neginf=0)
    lower, upper = horizon.bounds[:, first : first + len(path.controls)]
    free = np.minimum(path.controls - lower, upper - path.controls) > _NEAR_BOUND * scales
    jacobian[:, :, n:] *= free[:, None]

    gains, cost, identity = np.empty((*path.controls.shape, n)), np.eye(n), np.eye(len(units))
    for t in reversed(range(len(gains))):
        checkpoint()
        total = identity + jacobian[t].T @ cost @ jacobian[t]
        gains[t] = -dposv(total[n:, n:], total[n:, :n])[1]
        cost = total[:n, :n] + total[:n, n:] @ gains[t]
        cost = (cost + cost.T) / max(2, np.abs(cost).max() / _MOST_COST)
    return gains * scales[:, None] / units[:n]


def follow(
    horizon: Horizon,
    reference: Path,
    gains: Array,
    initial: Array,
    first: int,
    widths: Array,
    floor: Array | float,
) -> tuple[Path, Array]:
    """The path under the reference's controls and this feedback, and its rewards. As in `Horizon.forward`, the first
    state that breaks down is kept, and all after it are NaN."""
    n, k = horizon.state_count, horizon.state_count + horizon.control_count
    rows, rewards = with_columns(horizon.rows(reference, first), widths), np.full(len(gains), np.nan)
    rows[0, :n], rows[1:, :n] = initial, np.nan
    for t, (lower, upper) in enumerate(zip(*horizon.bounds[:, first : first + len(gains)], strict=True)):
        wanted = reference.controls[t] + gains[t] @ (rows[t, :n] - reference.states[t])
        rows[t, n:k] = np.minimum(np.maximum(wanted, lower), upper)
        outputs = horizon.step.smoothed(rows[t : t + 1])[0]
        rows[t + 1, :n], rewards[t] = outputs[:n], outputs[n]
    if (broken := horizon.broken(rows[:, :n], floor)).any():
        rows[broken.argmax() + 1 :, :n], rewards[broken.argmax() :] = np.nan, np.nan
        rows[broken.argmax() : -1, n:k] = reference.controls[broken.argmax() :]
    return Path(rows[:, :n].copy(), rows[:-1, n:k].copy()), rewards
