"""The order of the searches: wide ones on a few runs, for several limits on the risk, then a close one on all."""

import logging
import math
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.studies.best_rule.tuning import (
    Allowance,
    Sample,
    evolve,
    first_candidates,
    spread_of_the_best,
)
from harvestopt.studies.rules.compiled import CompiledRule
from harvestopt.studies.trials.closed_loop import ClosedLoop

_TUNING_STREAM = 1  # `evaluate` and the reported figures use stream 0
_FEW_RUNS = 200  # for the wide searches
_LEAST_FAILURES = 4  # they take more runs if the limit would allow fewer
_MOST_RESTARTS = 3
_OTHER_LIMITS = (0.4, 0.2, 0.1, 0.05, 0.02, 0.0)
_MOST_OTHER_LIMITS = 4
_UNSETTLED = 3e-3  # of the rewards' scale: a gain so large in the last generations
log = logging.getLogger("harvestopt")


class Effort(NamedTuple):
    """For each number to tune."""

    first: int  # candidates
    population: int
    generations: int
    tolerance: float  # of the rewards' scale


_WIDE, _BRIEF, _CLOSE = Effort(24, 7, 8, 3e-4), Effort(0, 6, 2, 1e-3), Effort(0, 5, 4, 3e-6)
_WITHOUT_NOISE = Effort(256, 20, 50, 1e-11)  # one run is all there is, so candidates are cheap


class Tuned(NamedTuple):
    best: Array  # a value for each number with a range
    others: Array  # a row for each other limit on the risk
    feasible: bool
    settled: bool


def tune(loop: ClosedLoop, rule: CompiledRule, box: Array, risk: float | None) -> Tuned:
    """`box` has the lower and the upper ends. They are equal for a number that is not tuned."""
    experiment = loop.experiment
    whole = Sample(loop, rule, experiment.futures(stream=_TUNING_STREAM))
    runs = whole.futures.count
    few = max(_FEW_RUNS, math.ceil(_LEAST_FAILURES / risk)) if risk else _FEW_RUNS
    rough = Sample(loop, rule, experiment.futures(few, _TUNING_STREAM)) if few < runs else whole
    wide, brief, close = (_WIDE, _BRIEF, _CLOSE) if runs > 1 else [_WITHOUT_NOISE] * 3
    wanted, allowed = _aim(risk, runs), Allowance(1 if risk is None else risk, risk or 0)

    log.info("tuning the rule on %s runs", f"{rough.futures.count:,}")
    search = _Search(box, rough, wide)
    boldest = search.best(rough, wanted._replace(risk=1), wide)
    if wanted.risk < 1 and not rough.keeps(boldest, wanted):
        search.best(rough, wanted, wide)
    others = [boldest] if wanted.risk < 1 else []
    for limit in _other_limits(rough, boldest, risk):
        others.append(search.best(rough, wanted._replace(risk=limit), brief))

    log.info("tuning the rule on all %s runs", f"{runs:,}")
    best = search.best(whole, wanted, close)
    for _ in range(_MOST_RESTARTS):
        if not search.settled:
            best = search.best(whole, wanted, close, source=whole)
    if not whole.keeps(best, allowed):
        best = whole.ranked(allowed)[0]
    return Tuned(best, np.reshape(others, (-1, len(best))), whole.keeps(best, allowed), search.settled)


def _aim(risk: float | None, runs: int) -> Allowance:
    """One standard error inside the limit, so that the true risk is more likely under it than over."""
    share = max(0, risk - math.sqrt(risk * (1 - risk) / runs)) if risk and runs > 1 else 0
    return Allowance(1 if risk is None or risk == 1 else share, share)


def _other_limits(rough: Sample, boldest: Array, risk: float | None) -> list[float]:
    """For the trade-off: a few between the least risk met so far and that of the rule that earns most."""
    least, most = rough.risks(rough.candidates).min(), rough.risks(boldest[None])[0]
    usual = _OTHER_LIMITS if rough.futures.count > 1 else (0.0,)
    limits = [limit for limit in usual if least <= limit < most and limit != risk]
    places = np.linspace(0, len(limits) - 1, min(len(limits), _MOST_OTHER_LIMITS))
    return [limits[round(place)] for place in places]


class _Search:
    def __init__(self, box: Array, rough: Sample, wide: Effort) -> None:
        self.box, self.rough, self.size = box, rough, int((box[0] < box[1]).sum())
        rewards = rough.rewards(first_candidates(box, wide.first * max(self.size, 2)))
        best_quarter = np.sort(rewards[np.isfinite(rewards)])[-len(rewards) // 4 :]
        self.scale = float(np.abs(best_quarter).max(initial=0)) or 1
        self.settled = True  # whether the later half of the last search gained next to nothing

    def best(
        self, sample: Sample, allowance: Allowance, effort: Effort, source: Sample | None = None
    ) -> Array:
        """It starts from the best candidates that `source` has met; by default, the rough sample."""
        ranked, size = (source or self.rough).ranked(allowance), max(self.size, 2)
        if not self.size:
            sample.outcomes(ranked)
            return np.asarray(ranked[0])
        population = spread_of_the_best(ranked, effort.population * size)
        leaders = evolve(
            sample,
            self.box,
            population,
            allowance,
            generations=effort.generations * size,
            tolerance=effort.tolerance * self.scale,
        )
        halfway, last = sample.rewards(leaders[[len(leaders) // 2, -1]])
        self.settled = not np.isfinite(last) or abs(last - halfway) <= _UNSETTLED * self.scale
        return np.asarray(sample.ranked(allowance)[0])
