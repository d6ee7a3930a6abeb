"""Constant harvests tried over the whole control box, at every order of magnitude."""

from itertools import islice, product
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array, Indices, Mask
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE

_LARGEST = 1e15  # tried for a control without a bound
_MOST_NUMBERS = 500_000  # held in one batch of simulations


class Scores(NamedTuple):
    levels: Array  # a row of controls for each constant harvest
    objective: Array  # -inf where the simulation breaks down
    shortfall: Array  # the worst relative miss of a constraint; above 1 where the simulation breaks down
    final_states: Array

    def ranking(self) -> Indices:
        """Best first: the feasible by objective, then the rest by how nearly they are feasible."""
        missed = np.where(self.shortfall > 1e-3 * FEASIBILITY_TOLERANCE, self.shortfall, 0)
        return np.lexsort((-self.objective, missed))

    @property
    def feasible(self) -> Mask:
        return self.shortfall <= FEASIBILITY_TOLERANCE


def score(stage: Stage, levels: Array) -> Scores:
    width = stage.state_count + stage.control_count + stage.data.shape[1]
    batch = max(1, _MOST_NUMBERS // (width * (stage.periods + 1)))
    return merged([_score_batch(stage, levels[k : k + batch]) for k in range(0, len(levels), batch)])


def merged(parts: list[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def _score_batch(stage: Stage, levels: Array) -> Scores:
    rows, rewards = stage.forward_constants(levels)
    states = rows[:, :, : stage.state_count]
    broken = stage.broken(states) | ~np.isfinite(rewards)
    shortfall = np.zeros(len(levels))
    for requirement in stage.requirements:
        count = len(requirement.times)
        misses = requirement.shortfall(
            rows[:, requirement.times].reshape(-1, rows.shape[2]),
            np.abs(rows).max(axis=1).repeat(count, axis=0),
        )
        shortfall = np.maximum(shortfall, np.minimum(misses, 1).reshape(len(levels), -1).max(axis=1))
    failed = broken.any(axis=1)
    shortfall = np.where(failed, 3 - broken.argmax(axis=1) / broken.shape[1], shortfall)
    return Scores(levels, np.where(failed, -np.inf, rewards @ stage.weights), shortfall, states[:, -1].copy())


class Survey:
    """A coarse search for the best constant, which also finds the box in which the controls matter."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        origin = stage.origin
        self.lower, self.upper = origin.copy(), origin.copy()
        best, parts = origin, []
        for j in range(stage.control_count):
            offsets = _ladder(stage.lower[j] - origin[j], stage.upper[j] - origin[j])
            levels = np.tile(best, (len(offsets), 1))
            levels[:, j] = np.clip(origin[j] + offsets, stage.lower[j], stage.upper[j])
            parts.append(scores := score(stage, levels))
            leader = scores.ranking()[0]
            best = levels[leader]
            reach = 10 * abs(offsets[leader]) or _first_felt(offsets, scores)
            self.lower[j], self.upper[j] = (
                max(stage.lower[j], origin[j] - reach),
                min(stage.upper[j], origin[j] + reach),
            )
        if stage.control_count > 1:
            parts.append(score(stage, self.sample(24, np.random.default_rng(0))))
        self.scores = merged(parts)

    @property
    def best(self) -> Array:
        return self.scores.levels[self.scores.ranking()[0]]

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Corners of the box, then points inside it."""
        corners = list(islice(product(*zip(self.lower, self.upper, strict=True)), count // 3))
        return np.vstack(
            [corners, random.uniform(self.lower, self.upper, (count - len(corners), len(self.lower)))]
        )


def _ladder(down: float, up: float) -> Array:
    """Offsets from zero, smallest first: evenly spaced where the range is finite, and by factors below that."""
    rungs = [np.zeros(1)]
    for reach in (down, up):
        if np.isinf(reach):
            rungs.append(np.sign(reach) * np.geomspace(1 / _LARGEST, _LARGEST, 61))
        elif reach:
            rungs.append(
                reach
                * np.concatenate([np.logspace(-12, -3, 10), [0.003, 0.01, 0.03], np.linspace(0.1, 1, 10)])
            )
    offsets = np.concatenate(rungs)
    return offsets[np.argsort(np.abs(offsets), kind="stable")]


def _first_felt(offsets: Array, scores: Scores) -> float:
    """For a control best left at zero: ten times the least amount that changes the outcome by a tenth."""
    outcomes = np.column_stack([scores.final_states, scores.objective])
    felt = (~(np.abs(outcomes - outcomes[0]) <= 0.1 * np.abs(outcomes[0])) & (outcomes[0] != 0)).any(axis=1)
    felt[0] = False
    if felt.any():
        return 10 * float(abs(offsets[felt.argmax()]))
    return float(abs(offsets[-1])) if abs(offsets[-1]) < _LARGEST else 1.0
