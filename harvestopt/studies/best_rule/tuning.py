"""A rule's numbers, chosen to earn most on a fixed sample of futures while few enough of its runs fail.

Every candidate meets the same futures, so chance cancels in their comparison. The optimiser is SciPy's differential
evolution (Storn & Price 1997), which needs no smoothness, and whose whole population is simulated together. Each search
starts from the best candidates met so far. It stops when the population's rewards agree, or after a set number of
generations.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.stats import qmc

from harvestopt.models.arrays import Array
from harvestopt.studies.rules.compiled import CompiledRule
from harvestopt.studies.trials.closed_loop import ClosedLoop, Outcomes
from harvestopt.studies.trials.futures import Futures

_NUMBERS_AT_ONCE = 150_000  # rows times their width; more fall out of the processor's cache
_DECADES = 4  # above the lower end of a range, in which some first candidates lie
_MOST_FOR_CORNERS = 4  # numbers


class Allowance(NamedTuple):
    """The shares of the runs that may fall below the limit, and that may break a constraint of the problem."""

    risk: float
    breaches: float


class Sample:
    """Futures, and what each candidate has done on them."""

    def __init__(self, loop: ClosedLoop, rule: CompiledRule, futures: Futures) -> None:
        self.loop, self.rule, self.futures = loop, rule, futures
        self._known: dict[tuple[float, ...], Array] = {}

    @property
    def candidates(self) -> Array:
        return np.array(list(self._known))

    def outcomes(self, candidates: Array) -> Outcomes:
        """By candidate and run."""
        keys, problem = list(map(tuple, candidates.tolist())), self.futures.problem
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        width = len(problem.states) + len(problem.controls) + candidates.shape[1] + 4
        at_once = max(1, _NUMBERS_AT_ONCE // (width * self.futures.count))
        for start in range(0, len(new), at_once):
            batch = new[start : start + at_once]
            self.rule.numbers = np.repeat(batch, self.futures.count, axis=0)
            found = np.reshape(self.loop.follow(self.rule, self.futures, len(batch)), (3, len(batch), -1))
            self._known.update(zip(batch, found.swapaxes(0, 1), strict=True))
        return Outcomes(*np.stack([self._known[key] for key in keys], axis=1))

    def rewards(self, candidates: Array) -> Array:
        """Minus infinity where an equation was undefined."""
        means = self.outcomes(candidates).rewards.mean(axis=1)
        return np.where(np.isfinite(means), means, -np.inf)

    def risks(self, candidates: Array) -> Array:
        return np.asarray((self.outcomes(candidates).margin_to_limit < 0).mean(axis=1))

    def excess(self, candidates: Array, allowance: Allowance) -> Array:
        """Zero within the allowance. Otherwise it is the share of runs too many, and among equals how far they miss."""
        rewards, *margins = self.outcomes(candidates)
        runs = rewards.shape[1]
        excess = (~np.isfinite(rewards)).mean(axis=1)
        for margin, share in zip(margins, allowance, strict=True):
            if (allowed := math.floor(share * runs)) < runs:
                miss = np.maximum(-np.partition(margin, allowed, axis=1)[:, allowed], 0)
                excess += (np.maximum((margin < 0).sum(axis=1) - allowed, 0) + np.arctan(miss) / 2) / runs
        return np.asarray(excess)

    def keeps(self, candidate: Array, allowance: Allowance) -> bool:
        return bool(self.excess(candidate[None], allowance)[0] == 0)

    def ranked(self, allowance: Allowance) -> Array:
        """All candidates so far, the best first."""
        candidates = self.candidates
        return candidates[np.lexsort([-self.rewards(candidates), self.excess(candidates, allowance)])]


def first_candidates(box: Array, count: int) -> Array:
    """Spread over the box, with its corners. Some lie close to its lower ends, in case it is far too wide."""
    free = box[0] < box[1]
    if not (size := int(free.sum())):
        return box[:1]
    shares = qmc.Halton(size, seed=0).random(count)
    shares[: count // 4] = 10 ** (-_DECADES * shares[: count // 4])
    corners = (
        np.indices([2] * size).reshape(size, -1).T if size <= _MOST_FOR_CORNERS else np.eye(2)[:, [0] * size]
    )
    candidates = np.tile(box[0], (len(shares) + len(corners), 1))
    candidates[:, free] += np.vstack([shares, corners]) * (box[1] - box[0])[free]
    return candidates


def spread_of_the_best(ranked: Array, count: int) -> Array:
    """The best few, and ever fewer of the others down to the median, so that a population has room to move."""
    further = np.geomspace(1, max(1, len(ranked) // 2 - count), count).astype(int) - 1
    return ranked[(np.arange(count) + further) % len(ranked)]


def evolve(
    sample: Sample, box: Array, population: Array, allowance: Allowance, *, generations: int, tolerance: float
) -> Array:
    """The leader after each generation. The sample keeps all that were tried. `tolerance` is in units of the reward."""
    leaders = []

    def rows(columns: Array) -> Array:
        return np.reshape(columns, (box.shape[1], -1)).T

    def excess(columns: Array) -> Array:
        if columns.ndim == 1:  # SciPy asks about single points only to describe its own result
            return np.zeros(1)
        return sample.excess(rows(columns), allowance)[None]

    differential_evolution(
        lambda columns: -sample.rewards(rows(columns)) if columns.size else np.empty(0),
        box.T,
        init=population,
        constraints=NonlinearConstraint(excess, -np.inf, 0),
        maxiter=generations,
        tol=0,
        atol=tolerance,
        recombination=0.9,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        callback=lambda intermediate_result: leaders.append(intermediate_result.x),
    )
    return np.array(leaders)
