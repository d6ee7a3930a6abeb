"""How much of a path on an infinite horizon is worth showing."""

import math

import numpy as np

from harvestopt.models.simulation.run import Run

_SETTLED = 5e-3  # of a quantity's largest size
_MARGIN, _LEAST_SHOWN = 1.3, 10


def settling_time(run: Run) -> int | None:
    """The first period, counted from 0, after which nothing moves. None on a finite horizon, or if it never stops."""
    if math.isfinite(run.problem.horizon):
        return None
    values = np.hstack([run.states.to_numpy()[:-1], run.controls.to_numpy()])
    moving = ~(np.abs(values - values[-1]) <= _SETTLED * np.abs(values).max(axis=0)).all(axis=1)
    time = int(np.flatnonzero(moving).max(initial=-1)) + 1
    return time if _MARGIN * time < len(values) else None


def periods_to_show(run: Run) -> int:
    time = settling_time(run)
    return (
        len(run.controls)
        if time is None
        else min(max(math.ceil(_MARGIN * time), _LEAST_SHOWN), len(run.controls))
    )
