"""The largest share of a harvest at which nothing turns negative, for many harvests at once.

Each round tries the midpoint of the bracket and both sides of its secant's root. So a linear condition takes one round,
a smooth one fewer than ten, and no condition more than bisection would.
"""

from collections.abc import Callable

import numpy as np

from harvestopt.models.arrays import Array, Indices

_HALVINGS = 42
_RESOLUTION = 2.0**-_HALVINGS
_BESIDE = 0.45 * _RESOLUTION


def last_share_that_holds(room: Callable[[Array, Indices], Array], count: int) -> Array:
    """Two rows of shares, which bracket it. What is negative even with no harvest is left out, unless any
    harvest lowers it further. The share is then 0.

    `room` takes rows of shares and the harvests that they are for. It adds an axis of what may not be negative or NaN.
    """
    shares = np.repeat([[0.0], [1.0], [_RESOLUTION]], count, axis=1)
    rooms = room(shares, np.arange(count))
    can_hold = rooms[0] >= 0
    _, whole_holds, least_holds = ((rooms >= 0) | ~can_hold).all(axis=-1)
    worsened = (~can_hold & (rooms[2] <= rooms[0]) & (rooms[1] < rooms[0])).any(axis=-1)
    shares, rooms = shares[:2], rooms[:2]
    shares[0, whole_holds], shares[1, ~whole_holds & ~least_holds] = 1, 0
    shares[:, worsened] = 0
    for _ in range(_HALVINGS):
        if not len(among := np.flatnonzero(shares[1] - shares[0] > _RESOLUTION)):
            break
        (low, high), ends, each = shares[:, among], rooms[:, among], np.arange(len(among))
        before, after = ends[:, each, (can_hold[among] & ~(ends[1] >= 0)).argmax(axis=-1)]
        root = low + (high - low) * np.nan_to_num(before / (before - after), nan=0.25)
        inside = np.sort(np.clip([root - _BESIDE, root + _BESIDE, (low + high) / 2], low, high), axis=0)
        tried = np.vstack([low, inside, high])
        found = np.concatenate([ends[:1], room(inside, among), ends[1:]])
        first_broken = ((found >= 0) | ~can_hold[among]).all(axis=-1).argmin(axis=0)
        bracket = np.array([first_broken - 1, first_broken]), each
        shares[:, among], rooms[:, among] = tried[bracket], found[bracket]
    return shares
