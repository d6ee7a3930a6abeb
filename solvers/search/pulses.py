"""The sign of a problem with many local optima: a harvest that comes in pulses."""

import numpy as np

from harvestopt.models.arrays import Array

_SWING = 0.4  # of a control's range on the path
_LEAST_SWING = 1e-3  # of its size, so that rounding in a level path is no swing
_LEAST_PULSES = 3


def is_pulsed(controls: Array) -> bool:
    """Whether a control swings up and down again and again."""
    changes = np.diff(controls, axis=0)
    swing = np.maximum(_SWING * np.ptp(controls, axis=0), _LEAST_SWING * np.abs(controls).max(axis=0))
    rises, falls = (changes > swing).sum(axis=0), (changes < -swing).sum(axis=0)
    return bool((np.minimum(rises, falls) >= _LEAST_PULSES).any())
