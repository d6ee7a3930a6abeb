"""States that are zero whatever is done, such as a predator that starts at zero.

They are taken out before a solver runs. It would otherwise seed them with a rounding error and let that grow.
"""

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.program import Program, maxima

_PROBE = 0.01  # of a size: the other variables are moved so far to see whether the state stays at zero


def absent_states(program: Program, point: Array, scales: Array) -> Mask:
    variables, rows = program.variables, program.rows
    moving = np.flatnonzero(rows.state >= 0)
    given = np.isin(np.arange(len(point)), rows.state[moving])
    elsewhere = np.clip(
        point + scales * np.random.default_rng(0).uniform(_PROBE, 10 * _PROBE, len(point)),
        variables.lower,
        variables.upper,
    )
    below = np.clip(point - _PROBE * scales, variables.lower, variables.upper)
    present = (point != 0) | ~variables.is_state | (variables.free & ~given) | (variables.lower > 0)
    while True:
        absent = maxima(variables.group, present.astype(float), len(point))[variables.group] == 0
        if not absent.any():
            return absent
        for probe in (elsewhere, below, point):
            values = program.values(np.where(absent, 0, probe), exact=True)
            present[rows.state[moving]] |= values[moving] != 0
        if not (present & absent).any():
            return absent & given
