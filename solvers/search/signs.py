"""Signs of several optima: a harvest that comes in pulses, a target with two ways to it, and increasing returns.

Where every further unit of stock or of harvest adds less than the one before, the nearest optimum is nearly always the
best. Thresholds, fixed costs and premiums all break that rule along a line on which one state or one control varies.
So a few such lines are sampled, through states that constant harvests reach, in one call of the equations.
"""

from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import TINY, Array, Indices, Mask
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.indexed.names import by_indexed_name
from harvestopt.models.tolerances import NEGLIGIBLE

_SWING = 0.4  # of a control's range on the path
_LEAST_SWING = 1e-3  # of its size, so that rounding in a level path is no swing
_LEAST_PULSES = 3
_LEAST_DEEP_SWINGS = 3  # one rise and one fall are the usual start and end of a harvest

_POINTS = 13  # on a line
_MOST_VARIED = 60  # the cost grows with their number times the size of the equations
_LINES, _LEAST_BASES = 40, 4
_NOTICEABLE, _STEP = 1e-3, 6e-3  # second differences; those of a jump over the whole range are 1


def is_pulsed(controls: Array) -> bool:
    """Whether a control swings up and down again and again, or a few times by much of its size."""
    changes, size = np.diff(controls, axis=0), np.abs(controls).max(axis=0)

    def rises_and_falls(swing: Array) -> Array:
        return np.array([(changes > swing).sum(axis=0), (changes < -swing).sum(axis=0)])

    swings = rises_and_falls(np.maximum(_SWING * np.ptp(controls, axis=0), _LEAST_SWING * size))
    deep = rises_and_falls(_SWING * size)
    often = swings.min(axis=0) >= _LEAST_PULSES
    return bool((often | (deep.all(axis=0) & (deep.sum(axis=0) >= _LEAST_DEEP_SWINGS))).any())


def overshoots(horizon: Horizon, costates: Array) -> bool:
    """Whether a stock is a burden under an equality. Past a hump of growth, more harvest may then meet it too."""
    return bool(horizon.is_equality.any() and (costates[1:, horizon.stocks] < 0).any())


class Returns(NamedTuple):
    """For each copy of a problem."""

    increasing: Mask
    abrupt: Mask  # in a reward, as a step in the dynamics, or as a gap in what is allowed


def returns_of(horizon: Horizon, visited: Array, box: Array, data: Array) -> Returns:
    """`visited` has rows of states for each copy, `data` its table of data, and `box` the ends of the controls."""
    n, varied = horizon.state_count, _varied(horizon)
    rows = _lines(horizon, varied, visited, box, data)

    def along_lines(outputs: Array) -> Array:
        return outputs.reshape(*rows.shape[:-1], -1)

    flat = rows.reshape(-1, rows.shape[-1])
    step = along_lines(horizon.step.exact(flat))
    step[horizon.broken(step[..., :n])] = np.nan
    bends = _bends(step)
    convex, concave = np.maximum(bends[..., :n], 0), np.maximum(-bends[..., :n], 0)
    # A stock may well respond ever less to a predator or to effort, so there it takes an S to count.
    own = varied[:, None] == np.arange(n)
    in_dynamics = np.minimum(convex.sum(axis=-2), np.where(own, np.inf, concave.sum(axis=-2)))
    steps = np.minimum(convex[..., :-2, :], np.maximum(concave[..., 1:-1, :], concave[..., 2:, :]))

    in_rewards = bends[..., n:]
    if horizon.equations.has_terminal_reward:
        in_rewards = np.concatenate([in_rewards, _bends(along_lines(horizon.terminal.exact(flat)))], axis=-1)

    def anywhere(signs: Mask) -> Mask:
        return np.asarray(signs.reshape(len(rows), -1).any(axis=1))

    increasing = anywhere(in_dynamics > _NOTICEABLE)
    abrupt = anywhere(steps > _STEP) | anywhere(np.maximum(in_rewards, 0).sum(axis=-2) > _NOTICEABLE)
    for requirement in horizon.requirements:
        low, high = map(along_lines, requirement.sides(flat))
        increasing |= anywhere(np.maximum(_bends(high - low), 0).sum(axis=-2) > _NOTICEABLE)
        # A control may be small or large but not in between.
        allowed = (high >= low)[:, :, varied >= n]
        abrupt |= anywhere(np.diff(allowed, axis=-2).sum(axis=-2) > 1)
    return Returns(increasing | abrupt, abrupt)


def _varied(horizon: Horizon) -> Indices:
    """The states and controls to draw lines along. Of very many, it is a spread of each indexed name's members."""
    names = [*horizon.model.states, *horizon.model.controls]
    if len(names) <= _MOST_VARIED:
        return np.arange(len(names))
    groups = by_indexed_name(names).values()
    kept: set[str] = set()
    for members in groups:
        stride = 1 + len(members) * len(groups) // _MOST_VARIED
        kept.update(members[::stride])
    varied = np.flatnonzero([name in kept for name in names])
    return varied[:: 1 + len(varied) // (2 * _MOST_VARIED)]


def _lines(horizon: Horizon, varied: Indices, visited: Array, box: Array, data: Array) -> Array:
    """Rows of inputs, by copy, base point, the variable that varies, and place on the line."""
    n, random = horizon.state_count, np.random.default_rng(0)
    width, copies = n + horizon.control_count, len(visited)
    count = max(_LEAST_BASES, _LINES // width)  # of base points
    visited = np.where(horizon.broken(visited)[..., None], horizon.initial, visited)
    least, most = box
    lower = np.hstack([visited.min(axis=1), np.tile(least, (copies, 1))])
    upper = np.hstack([visited.max(axis=1), np.tile(most, (copies, 1))])

    # The first two base points have the least and the most harvest, and the others lean towards a light one.
    shares = np.vstack(
        [np.zeros(len(least)), np.ones(len(least)), random.random((count - 2, len(least))) ** 2]
    )
    states = visited[:, random.integers(0, visited.shape[1], count)]
    states[:, :2] = upper[:, None, :n]  # the largest catches show a premium that smaller ones do not reach
    periods = random.integers(0, horizon.periods, count)

    rows = np.empty((copies, count, len(varied), _POINTS, width + data.shape[2]))
    rows[..., :n] = states[:, :, None, None]
    rows[..., n:width] = (least + shares * (most - least))[:, None, None]
    rows[..., width:] = data[:, periods, None, None]
    lines = np.linspace(lower, upper, _POINTS, axis=-1)
    for line, k in enumerate(varied):
        rows[:, :, line, :, k] = lines[:, None, k]
    return rows


def _bends(outputs: Array) -> Array:
    """Second differences along each line, as shares of the most that the output changes along any line of its copy."""
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)
    rises = np.diff(outputs, axis=-2)
    changes = np.diff(rises, axis=-2)
    changes = np.where(np.abs(changes) > NEGLIGIBLE * np.abs(outputs[..., 1:-1, :]), changes, 0)
    along_each_line = np.fmax(np.abs(rises), 0).sum(axis=-2, keepdims=True)
    return changes / (along_each_line.max(axis=(1, 2), keepdims=True) + TINY)
