"""Local search in the timing of pulses: plans in which a stretch of the best one comes a period earlier or later.

To move a pulse by a period is to cross a valley in the objective, so no local method does it; nor does one drop or
add a pulse that has a fixed cost. The changed plans are ranked by simulation, and the most promising are
solved. The first that proves better takes the best one's place.
"""

from collections.abc import Iterator
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import TINY, Array
from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.parsed.timeline import Path
from harvestopt.solvers.attempt import Attempt, Start
from harvestopt.solvers.search.findings import Findings, beats
from harvestopt.solvers.search.signs import is_pulsed
from harvestopt.solvers.solver import Solver

_MOST_SOLVED = 40
_MOST_WORK = 1e6  # iterations times variables: five to ten seconds
_PATIENCE = 10  # plans solved in a row to no gain
_MOST_SWITCHED = 6
_MOST_RANKED = 1000
_LEAST_WEIGHT = 1e-3  # the timing of a later pulse is lost in the tolerances
_CHANGE, _MOVED_PULSE = 0.1, 0.5  # of a control's range on the path


class _Change(NamedTuple):
    place: tuple[int, ...]  # the first period that changes, and then perhaps the control
    controls: Array


def timing_moves(solver: Solver, findings: Findings) -> Iterator[Start]:
    """Each start is to be tried before the next is asked for."""
    earlier = len(findings.attempts)

    def is_affordable(best: Attempt) -> bool:
        """Whether another solve is, if it takes as long as the best one did."""
        solved = findings.attempts[earlier:]
        work = sum(len(attempt.history) * attempt.point.size for attempt in (*solved, best))
        return len(solved) < _MOST_SOLVED and work <= _MOST_WORK

    while (best := findings.incumbent()) and is_affordable(best):
        for plan in _plans_near(solver, best):
            yield Start(plan, "another timing of the harvests", warm=True, helpers=best.helpers)
            if beats(findings.leader().objective, best) or not is_affordable(best):
                break
        else:
            return


def _plans_near(solver: Solver, best: Attempt) -> list[Path]:
    controls = best.path.controls
    shifted = _ranked(solver, best, _shifted(controls)) if is_pulsed(controls) else []
    return [*shifted[:_PATIENCE], *_ranked(solver, best, _switched(solver.stage, controls))[:_MOST_SWITCHED]]


def _ranked(solver: Solver, best: Attempt, changes: Iterator[_Change]) -> list[Path]:
    """By what they lose, as valued in the first period that changes. For variety, one for each place."""
    stage = solver.stage

    def worth(states: Array, rewards: Array) -> float:
        # The costates stand in for the terminal reward and constraints, which a shifted plan seldom meets.
        return float(stage.weights @ np.append(rewards, states[-1] @ best.shadow_prices[-1]))

    losses, to_beat = [], worth(best.path.states, stage.rewards(best.path)[:-1])
    for place, controls in changes:
        checkpoint()
        if (weight := stage.weights[place[0]]) >= _LEAST_WEIGHT:
            states, rewards = stage.forward(controls := solver.allowed(controls))
            if np.isfinite(loss := (to_beat - worth(states, rewards)) / weight):
                losses.append((loss, place, Path(states, controls)))
    plans: dict[tuple[int, ...], Path] = {}
    for _, place, plan in sorted(losses, key=lambda entry: entry[0]):
        plans.setdefault(place, plan)
    return list(plans.values())


def _shifted(controls: Array) -> Iterator[_Change]:
    """With one run of level controls a period shorter, and another a period longer."""
    span = np.ptp(controls, axis=0) + TINY
    changes = np.flatnonzero((np.abs(np.diff(controls, axis=0)) > _CHANGE * span).any(axis=1)) + 1
    ends = np.concatenate([[0], changes, [len(controls)]])
    middles = (ends[:-1] + ends[1:]) // 2
    pairs = len(middles) ** 2
    for pair in np.random.default_rng(0).choice(pairs, min(pairs, _MOST_RANKED), replace=False):
        shorter, longer = divmod(pair, len(middles))
        repeats = np.ones(len(controls), int)
        repeats[middles[shorter]] -= 1
        repeats[middles[longer]] += 1
        shifted = controls.repeat(repeats, axis=0)
        for t in np.flatnonzero((np.abs(shifted - controls) > _MOVED_PULSE * span).any(axis=1))[:1]:
            yield _Change((t,), shifted)


def _switched(stage: Stage, controls: Array) -> Iterator[_Change]:
    """With one of several controls that have a fixed cost, as for h > 0, stopped or started in one period.

    For a single control the beams already try that.
    """
    compared = [
        set(each.comparison[1:]) for each in stage.equations.thresholds if isinstance(each.comparison, tuple)
    ]
    columns = [
        j for j, name in enumerate(stage.model.controls) if {name, 0.0} in compared and controls[:, j].any()
    ]
    for t, j in islice(
        product(range(len(controls)), columns), _MOST_RANKED if stage.control_count > 1 else 0
    ):
        switched, on = controls.copy(), controls[:, j] != 0
        switched[t, j] = 0 if on[t] else controls[on, j].mean() / 2
        yield _Change((t, j), switched)
