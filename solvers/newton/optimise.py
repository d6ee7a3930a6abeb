"""From a start to an optimum: the active-set iteration, led there by the interior-point one where it needs that."""

from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.tolerances import NEGLIGIBLE
from harvestopt.solvers.newton.active_set import converge
from harvestopt.solvers.newton.interior import FIRST_BARRIER, follow_central_path
from harvestopt.solvers.newton.progress import Progress
from harvestopt.solvers.newton.stack import Iterate, Stack

PRICE = 1e4  # of a violation, in the scaled units: more than nearly any multiplier
_BARRIERS = (1e-8, 1e-11, 1e-14)  # at each, the active set is tried; the last needs a precise stack
_FAR = 1e-4  # a larger residual is no improvement on the interior point


class Optimised(NamedTuple):
    iterate: Iterate
    done: Mask
    violated: Mask  # as the interior-point method left it


def optimise(
    stack: Stack,
    start: Iterate,
    tol: float,
    progress: Progress,
    *,
    at_least: Array | float = -np.inf,
    barrier: float = FIRST_BARRIER,
    price: float = PRICE,
) -> Optimised:
    """The active-set iteration has no step control, so its result stands only if it earns `at_least` so much."""
    result, done, _ = converge(stack, start, tol, progress)
    if np.isfinite(at_least).any():
        earned = stack.objective(stack.values(result.variables))
        done &= earned >= at_least - NEGLIGIBLE * np.abs(at_least)
    if done.all() or progress.must_stop():
        return Optimised(result, done, np.zeros_like(done))
    rest = ~done
    inner = through_the_interior(stack.of(rest), start.of(rest), tol, progress, barrier=barrier, price=price)
    result.put(rest, inner.iterate)
    violated = np.zeros_like(done)
    done[rest], violated[rest] = inner.done, inner.violated
    return Optimised(result, done, violated)


def through_the_interior(
    stack: Stack,
    start: Iterate,
    tol: float,
    progress: Progress,
    *,
    barrier: float = FIRST_BARRIER,
    price: float = PRICE,
) -> Optimised:
    """Short of an optimum, the result is the closest that the active set came, or else the last interior point."""
    count = len(start.variables)
    result, least = Iterate(start.variables.copy(), start.multipliers.copy()), np.full(count, _FAR)
    live, done, violated = np.arange(count), np.zeros(count, bool), np.zeros(count, bool)
    for last in _BARRIERS[: None if stack.precise else -1]:
        ending = follow_central_path(stack.of(live), start, (max(barrier, last), last), price, progress)
        unfinished = least[live] == _FAR
        result.put(live[unfinished], ending.iterate.of(unfinished))
        violated[live], near = ending.violated, ending.done & ~ending.violated
        if not near.any() or progress.must_stop():
            break
        live, start, barrier = live[near], ending.iterate.of(near), last
        finished, done[live], residuals = converge(stack.of(live), ending.on_bounds.of(near), tol, progress)
        closer = done[live] | (residuals < least[live])
        result.put(live[closer], finished.of(closer))
        least[live[closer]] = residuals[closer]
        live, start = live[~done[live]], start.of(~done[live])
        if not len(live):
            break
    return Optimised(result, done, violated)
