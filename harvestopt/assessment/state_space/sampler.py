"""Samples from a density that is N(0, I) times exp(`log_ratio`), with no derivatives and no starting point.

Four independent populations are drawn from the normal, and the power on the ratio is raised from 0 to 1 with resampling
(Del Moral, Doucet & Jasra 2006). They move by Metropolis steps along differences of their own earlier points (ter
Braak & Vrugt 2008). Rounds of such steps follow until the populations agree, by the rank-based split R-hat of Vehtari
et al. (2021), with each population as one chain.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from harvestopt.models.arrays import Array, Indices
from harvestopt.solvers.errors import SolveError

SETTLED = 1.01  # R-hat
_AIM = 1.003  # at which it stops early
_POPULATIONS, _SIZE = 4, 128
_FIRST_DRAWS = 40  # times the size, since the catches exhaust most stocks
_KEPT_SHARE = 0.5  # the effective sample size at which the power stops rising
_MOST_STAGES, _MOST_ROUNDS = 80, 6
_STEPS_IN_A_STAGE, _STEPS_IN_A_ROUND = 2, 36  # for each coordinate
_LEAST_COORDINATES = 6
_SNAPSHOTS = 12  # in a round
_ACCEPTANCE = 0.25
_JUMPS = 0.05  # the share of steps that take a whole difference, which can cross between modes
log = logging.getLogger("harvestopt")


class PosteriorSample(NamedTuple):
    points: Array  # in random order
    r_hat: Array  # by coordinate


def sample(log_ratio: Callable[[Array], Array], size: int, random: np.random.Generator) -> PosteriorSample:
    walkers, effort = _Walkers(log_ratio, size, random), max(size, _LEAST_COORDINATES)
    for stage in range(_MOST_STAGES):
        log.info("sampling: stage %d", stage + 1)
        archive = walkers.raise_power(fully=stage == _MOST_STAGES - 1)
        walkers.move(archive, _STEPS_IN_A_STAGE * effort)
        if walkers.power == 1:
            break
    steps = _STEPS_IN_A_ROUND * effort // _SNAPSHOTS
    archive, snapshots = walkers.points.copy(), []
    for done in range(1, _MOST_ROUNDS + 1):
        log.info("sampling: round %d", done)
        snapshots += [walkers.move(archive, steps) for _ in range(_SNAPSHOTS)]
        kept = np.stack(
            snapshots[len(snapshots) // 6 * 2 :], axis=1
        )  # by population, time, walker and coordinate
        archive, r_hat = kept.reshape(_POPULATIONS, -1, size), split_r_hat(kept)
        if done > 1 and r_hat.max() < _AIM:
            break
    return PosteriorSample(random.permutation(archive.reshape(-1, size)), r_hat)


def split_r_hat(chains: Array) -> Array:
    """For each coordinate, which is the last axis: the larger of that for its ranks and that for its spread."""
    values = chains.reshape(-1, chains.shape[-1])
    found = []
    for each in (values, np.abs(values - np.median(values, axis=0))):
        scores = ndtri((each.argsort(axis=0).argsort(axis=0) + 0.5) / len(each))
        halves = scores.reshape(2 * len(chains), -1, each.shape[1])
        found.append(np.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1).mean(axis=0)))
    return np.asarray(np.maximum(*found))


class _Walkers:
    """`points` is by population, walker and coordinate. The density is the normal's times the ratio to `power`."""

    def __init__(self, log_ratio: Callable[[Array], Array], size: int, random: np.random.Generator) -> None:
        self._log_ratio, self._random = log_ratio, random
        self.power, self._scale = 0.0, 2.38 / np.sqrt(2 * size)
        self._each = np.arange(_POPULATIONS)[:, None]
        self.points = random.standard_normal((_POPULATIONS, _FIRST_DRAWS * _SIZE, size))
        self._ratios = np.hstack(
            [self._evaluated(part) for part in np.split(self.points, _FIRST_DRAWS, axis=1)]
        )
        possible = np.isfinite(self._ratios)
        if possible.sum(axis=1).min() <= size:
            raise SolveError(
                "Hardly any stock within the priors can bear these catches. Check the units of the catches, and of K "
                "in priors or fixed."
            )
        self._take(np.array([np.resize(np.flatnonzero(row), _SIZE) for row in possible]))

    def raise_power(self, *, fully: bool) -> Array:
        """As far as keeps enough of the sample, which is then drawn anew. It returns the points that are left."""
        relative = self._ratios - self._ratios.max(axis=1, keepdims=True)

        def spare(log_rise: float) -> float:
            weights = np.exp(np.exp(log_rise) * relative)
            return float(np.mean(weights.mean(axis=1) ** 2 / (weights**2).mean(axis=1))) - _KEPT_SHARE

        room = 1 - self.power
        rise = (
            room
            if fully or spare(np.log(room)) >= 0
            else np.exp(brentq(spare, -300, np.log(room), xtol=0.01))
        )
        self.power = 1.0 if rise >= room else self.power + rise
        shares = np.exp(rise * relative).cumsum(axis=1)
        evenly = (np.arange(_SIZE) + self._random.random()) / _SIZE
        self._take(np.array([np.searchsorted(row / row[-1], evenly) for row in shares]))
        return self.points.copy()

    def move(self, archive: Array, steps: int) -> Array:
        """It returns where they end, and then tunes the length of the steps for the next call."""
        random, shape, accepted = self._random, self._ratios.shape, 0.0
        for _ in range(steps):
            first, second = archive[self._each, random.integers(archive.shape[1], size=(2, *shape))]
            lengths = np.where(
                random.random(shape) < _JUMPS, 1, self._scale * random.lognormal(0, 0.5, shape)
            )
            proposed = self.points + lengths[..., None] * (first - second)
            ratios = self._evaluated(proposed)
            gain = self.power * (ratios - self._ratios) + (self.points**2 - proposed**2).sum(axis=-1) / 2
            better = gain > -random.exponential(size=shape)
            self.points[better], self._ratios[better] = proposed[better], ratios[better]
            accepted += better.mean() / steps
        self._scale *= np.exp(2 * (accepted - _ACCEPTANCE))
        return self.points.copy()

    def _evaluated(self, points: Array) -> Array:
        return self._log_ratio(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    def _take(self, chosen: Indices) -> None:
        self.points, self._ratios = self.points[self._each, chosen], self._ratios[self._each, chosen]
