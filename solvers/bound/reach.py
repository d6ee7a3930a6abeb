"""A box of states that no feasible path leaves. Only the states in it need a bound."""

import math

import numpy as np

from harvestopt.models.arrays import TINY, Array
from harvestopt.models.tolerances import EMPTY_STOCK
from harvestopt.solvers.bound.boxes import IntervalEquations
from harvestopt.solvers.bound.planes import Cells

_CELLS = {1: 128, 2: 16, 3: 8}  # along each axis
_MOST_STEPS = 300  # on an infinite horizon
_EARLY_PERIODS = 10
_MOST_CUTS, _MOST_BOXES = 10, 10_000
_LOOSE = 0.005  # of the box's size
_OVERSHOOT = 0.25  # of each step outwards, so that a limit is passed in a finite number of steps
_LEAST_STEP = 1e-3  # of the box's size
_EMPTY = 1e-12  # likewise: a stock that can get so low is taken to reach zero


class Unprovable(Exception):
    """Its argument says why, and what would help."""


def reachable(equations: IntervalEquations) -> Array:
    """Its lower ends and its upper ends. It grows from the initial state until a period leads only back into it."""
    timeline, model = equations.timeline, equations.timeline.model
    n, infinite, varying = timeline.state_count, math.isinf(model.horizon), model.depends_on_time
    low, high = timeline.initial, timeline.initial + _LEAST_STEP * np.abs(timeline.initial) + TINY
    for t in range(_MOST_STEPS if infinite else timeline.periods):
        lowest, highest = _next_states(equations, Cells(np.linspace(low, high, _CELLS[n] + 1).T), t, varying)
        escaping = (lowest < low) | (highest > high)
        if not (escaping.any() or varying):
            return np.array([low, high])
        least_step = _LEAST_STEP * (high - low)
        lower = np.where(lowest < low, lowest - _OVERSHOOT * (low - lowest) - least_step, low)
        high = np.where(highest > high, highest + _OVERSHOOT * (highest - high) + least_step, high)
        floor = np.minimum(low, lowest / 2) * (np.minimum(low, lowest) > _EMPTY * high * infinite)
        low = np.where(timeline.stocks, np.maximum(lower, floor), lower)
        if not (finite := np.isfinite(high - low)).all():
            escaping = ~finite
            break
    else:
        if not infinite:
            return np.array([low, high])
    name = list(model.states)[int(escaping.argmax())]
    raise Unprovable(
        f'no limit could be shown for the state "{name}". Bound the controls, add a constraint such as '
        f'"{name} <= …" that no sensible path meets, or shorten the horizon.'
    )


def early_ranges(equations: IntervalEquations) -> list[Array]:
    """A box for each of the times 1, 2, …. They settle whether a stock can just reach a threshold, or just not."""
    timeline, ranges = equations.timeline, []
    low = high = timeline.initial
    for t in range(min(_EARLY_PERIODS, timeline.periods)):
        rounding = EMPTY_STOCK * np.maximum(
            np.abs(high), np.abs(timeline.initial)
        )  # for sqrt(x - h) at x = h
        cells = Cells(np.linspace(low, high + rounding, _CELLS[len(low)] + 1).T)
        low, high = _next_states(equations, cells, t, timeline.model.depends_on_time)
        ranges.append(np.array([low, high]))
        if not np.isfinite(high - low).all():
            break
    return ranges


def _next_states(equations: IntervalEquations, cells: Cells, t: int, varying: bool) -> tuple[Array, Array]:
    """The least and the most. Boxes that lead outside the cells are cut while they are loosely enclosed."""
    timeline, n, boxes = equations.timeline, cells.dimensions, equations.first_boxes(cells)
    if not varying:
        may_be_there = equations.admissible(cells, 1)
        may_be_there[cells.containing(timeline.initial[:, None])] = True  # it need not meet the constraints
        boxes = boxes.chosen(may_be_there[boxes.cells])
    least, most = np.full(n, np.inf), np.full(n, -np.inf)
    for cuts in range(_MOST_CUTS + 1):
        following, possible = equations.step(cells, boxes, t * varying)
        floors = np.where(timeline.stocks, 0, -np.inf)[:, None]
        low, high = (np.maximum(end[:n, possible], floors) for end in (following.low, following.high))
        # The next states surely come about this far, so nothing is gained by cutting a box that goes no further.
        certain = following.centre[:n, possible] + following.error[:n, possible] * [[[1]], [[-1]]]
        start = np.fmin.reduce(np.hstack([certain[0], cells.edges[:, :1]]), axis=1, keepdims=True)
        stop = np.fmax.reduce(np.hstack([certain[1], cells.edges[:, -1:]]), axis=1, keepdims=True)
        slack = _LOOSE * (stop - start)
        loose = ((low < start - slack) | (high > stop + slack)).any(axis=0)
        loose &= cuts < _MOST_CUTS and loose.sum() < min(_MOST_BOXES, equations.most_boxes / 2)
        least = np.minimum(least, low.min(axis=1, where=~loose, initial=np.inf))
        most = np.maximum(most, high.max(axis=1, where=~loose, initial=-np.inf))
        if not loose.any():
            break
        boxes = equations.halved(boxes.chosen(np.flatnonzero(possible)[loose]), np.ones(loose.sum(), bool), 0)
    return least, most
