"""A starting path from a forward search over a few control levels per period: a beam search.

Many partial paths advance together. Of those that reach nearly the same state, only the one that has earned
most goes on, as in dynamic programming. So it finds pulses and narrow escapes that no constant harvest shows.
It makes one pass over the periods. See Ow & Morton (1988).
"""

import numpy as np

from harvestopt.models.arrays import TINY, Array, Indices
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.timeline import Path

_EFFORT = 600_000  # steps simulated in all
_MOST_PATHS = 2000
_HOPELESS = -1e200  # behind the leader; the cap keeps current values from overflowing
_SAME_VIOLATION = 1e-9  # rounding must not decide which paths go on
_REPEAT_CELLS = 30  # to a cell's side: closer states count as repeats
_OCCUPANCY = 0.4  # of the capacity: the number of occupied cells to aim for
_LEAST_CROWDING, _MOST_CROWDING = 0.7, 4  # these limit how fast the cells change from one period to the next


def beam_search(stage: Stage, levels: Array, costates: Array | None) -> Path | None:
    """The best path found, if any survives. Costates, where known, value the states along the way."""
    n, discount = stage.state_count, stage.problem.discount_factor
    capacity = int(np.clip(_EFFORT / (stage.periods * len(levels)), 8, _MOST_PATHS))
    costates = (
        np.zeros((stage.periods + 1, n)) if costates is None else np.nan_to_num(costates, posinf=0, neginf=0)
    )
    states, earned, choices = stage.initial[None], np.zeros(1), []
    cells = capacity ** (1 / n)
    for t in range(stage.periods):
        checkpoint()
        controls = np.tile(levels, (len(states), 1))
        rows = np.hstack(
            [np.repeat(states, len(levels), axis=0), controls, np.tile(stage.data[t], (len(controls), 1))]
        )
        outputs = stage.step.exact(rows)
        states = outputs[:, :n]
        # In current value, measured from the leader and capped, so that it cannot overflow.
        earned = (
            np.maximum(np.repeat(earned - earned.max(), len(levels)) + outputs[:, n], _HOPELESS) / discount
        )
        arrived = np.hstack([states, controls, np.tile(stage.data[t + 1], (len(controls), 1))])
        last = t == stage.periods - 1
        value = earned + (stage.terminal.exact(arrived)[:, 0] if last else states @ costates[t + 1])
        alive = np.flatnonzero(~stage.broken(states) & np.isfinite(value))
        if not len(alive):
            return None
        violation = _violation(stage, rows[alive], arrived[alive], t)
        alive = alive[violation <= violation.min() + _SAME_VIOLATION]
        alive = alive[np.argsort(-value[alive], kind="stable")]
        chosen, cells = _thin(states[alive], capacity, cells)
        survivors = alive[chosen]
        states, earned = states[survivors], earned[survivors]
        choices.append(survivors)

    controls, index = np.empty((stage.periods, stage.control_count)), 0
    for t in reversed(range(stage.periods)):
        index, level = divmod(int(choices[t][index]), len(levels))
        controls[t] = levels[level]
    return Path(stage.forward(controls)[0], controls)


def _violation(stage: Stage, rows: Array, arrived: Array, t: int) -> Array:
    violation = np.zeros(len(rows))
    for requirement in stage.requirements:
        on_controls = requirement.times.start == 0
        if on_controls or t + 1 in requirement.times:
            inputs = rows if on_controls else arrived
            violation = np.maximum(
                violation, requirement.violations(inputs, np.abs(inputs).max(axis=0)).max(axis=1)
            )
    return violation


def _thin(states: Array, capacity: int, cells: float) -> tuple[Indices, float]:
    """Which rows go on, given best first; and the number of cells along each axis to use next time.

    Half are the leaders of a coarse grid, which keeps paths whose value shows only later. The rest are the
    best of all, short of near repeats.
    """
    low = states.min(axis=0)
    places = (states - low) / np.maximum(states.max(axis=0) - low, TINY)
    hash_weights = 1 / (np.arange(states.shape[1]) + np.pi)
    spread, best = (
        np.sort(np.unique(np.round(places * count) @ hash_weights, return_index=True)[1])
        for count in (cells, _REPEAT_CELLS * cells)
    )
    crowding = np.clip(len(spread) / (_OCCUPANCY * capacity), _LEAST_CROWDING, _MOST_CROWDING)
    cells = float(np.clip(cells / crowding ** (1 / states.shape[1]), 1, capacity))
    return np.union1d(spread[: capacity // 2], best[: capacity // 2]), cells
