"""A starting path from a forward search over a few control levels per period.

Many partial paths advance together. Of those that reach nearly the same state, only the one that has earned
most goes on, as in dynamic programming. So it finds pulses and narrow escapes that no constant harvest shows.
"""

import numpy as np

from harvestopt.models.clock import checkpoint
from harvestopt.models.kernel import Array, Indices
from harvestopt.models.stage import Path, Stage

_EFFORT = 2_000_000  # steps simulated in all
_MOST_PATHS = 5000


def beam_search(stage: Stage, levels: Array, prices: Array | None) -> Path | None:
    """The best path found, if any survives. Shadow prices, where known, value the states along the way."""
    n, discount = stage.state_count, stage.problem.discount_factor
    capacity = int(np.clip(_EFFORT / (stage.periods * len(levels)), 8, _MOST_PATHS))
    prices = np.zeros((stage.periods + 1, n)) if prices is None else np.nan_to_num(prices, posinf=0, neginf=0)
    states, earned, choices = stage.initial[None], np.zeros(1), []
    for t in range(stage.periods):
        checkpoint()
        controls = np.tile(levels, (len(states), 1))
        rows = np.hstack(
            [np.repeat(states, len(levels), axis=0), controls, np.tile(stage.data[t], (len(controls), 1))]
        )
        outputs = stage.step.exact(rows)
        states = outputs[:, :n]
        # In current value, measured from the leader and capped, so that it cannot overflow.
        earned = np.maximum(np.repeat(earned - earned.max(), len(levels)) + outputs[:, n], -1e200) / discount
        arrived = np.hstack([states, controls, np.tile(stage.data[t + 1], (len(controls), 1))])
        last = t == stage.periods - 1
        worth = earned + (stage.terminal.exact(arrived)[:, 0] if last else states @ prices[t + 1])
        alive = np.flatnonzero(~stage.broken(states) & np.isfinite(worth))
        if not len(alive):
            return None
        missed = _shortfall(stage, rows[alive], arrived[alive], t)
        alive = alive[missed <= missed.min() + 1e-9]
        alive = alive[np.argsort(-worth[alive], kind="stable")]
        survivors = alive[_leaders_of_cells(states[alive], capacity)]
        states, earned = states[survivors], earned[survivors]
        choices.append(survivors)

    controls, index = np.empty((stage.periods, stage.control_count)), 0
    for t in reversed(range(stage.periods)):
        index, level = divmod(int(choices[t][index]), len(levels))
        controls[t] = levels[level]
    return Path(stage.forward(controls)[0], controls)


def _shortfall(stage: Stage, rows: Array, arrived: Array, t: int) -> Array:
    missed = np.zeros(len(rows))
    for requirement in stage.requirements:
        on_controls = requirement.times.start == 0
        if on_controls or t + 1 in requirement.times:
            inputs = rows if on_controls else arrived
            missed = np.maximum(missed, requirement.shortfall(inputs, np.abs(inputs).max(axis=0)).max(axis=1))
    return missed


def _leaders_of_cells(states: Array, capacity: int) -> Indices:
    """The first row in each cell of the finest grid that leaves at most `capacity`, in their order."""
    low = states.min(axis=0)
    places = (states - low) / np.maximum(states.max(axis=0) - low, 1e-300)
    mixer = np.random.default_rng(0).uniform(size=states.shape[1])
    cells = 4 * capacity ** (1 / states.shape[1])
    while (
        len(leaders := np.unique(np.round(places * cells) @ mixer, return_index=True)[1]) > capacity
        and cells > 1
    ):
        cells *= min(0.9, (capacity / len(leaders)) ** (1 / states.shape[1]))
    return np.sort(leaders)[:capacity]
