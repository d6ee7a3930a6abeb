"""An infinite horizon with a discount factor so near 1 that it takes very many periods.

Where the equations do not change with time, an optimal path soon settles at a steady state or a cycle, stays there,
and leaves it only near the end: the turnpike property. So a short horizon is solved, and its middle is repeated, with
the multipliers, until it is long enough. The certificate then judges every period of that long path.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvestopt.models.compiled.stage import Stage
from harvestopt.models.nlp.stagewise import as_path, as_point
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.problem.problem import Problem, depends_on_time
from harvestopt.solvers.attempt import Attempt, judge
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.programs import with_discrete_controls_held, written_program

_SHORTEST, _GROWTH = 1000, 4
_LEAST_SAVING = 4  # times; a horizon that is not so much longer is solved as it is
_LONGEST_CYCLE = 200
_SETTLED = 1e-8  # relatively, which is well within the certificate's tolerances


def short_horizons(problem: Problem, periods: int) -> Iterator[int]:
    """Those to try in turn. There are none unless the problem's own is infinite and takes far more periods."""
    horizon = _SHORTEST
    while math.isinf(problem.horizon) and _LEAST_SAVING * horizon < periods and not depends_on_time(problem):
        yield horizon
        horizon *= _GROWTH


def stretched(short: Attempt, periods: int) -> Attempt | None:
    """A certified optimum over at least so many periods, if the short one has settled."""
    assert short.program
    path, middle = as_path(short.stage, short.point), short.stage.periods // 2
    if len(short.point) != len(as_point(path)) or not (cycle := _cycle(short, middle)):
        return None
    added = cycle * math.ceil((periods - short.stage.periods) / cycle)
    times = np.concatenate(
        [np.arange(middle), middle + np.arange(added) % cycle, np.arange(middle, short.stage.periods + 1)]
    )
    stage = Stage(short.stage.problem.replace(horizon=math.inf), len(times) - 1)
    point = as_point(Path(path.states[times], path.controls[times[:-1]]))
    program = with_discrete_controls_held(written_program(stage), stage, point).rounded(
        short.program.widths, 1
    )
    multipliers = np.zeros(len(program.rows.kind))
    for long_block, block in zip(program.blocks, short.program.blocks, strict=True):
        own_times = (
            times[program.rows.period[long_block.rows[:, 0]]] - short.program.rows.period[block.rows[0, 0]]
        )
        multipliers[long_block.rows] = short.multipliers[block.rows[own_times]]
    attempt = judge(stage, Conditions(program, point, multipliers), short.history)
    as_stated = Path(short.path.states[times], short.path.controls[times[:-1]])
    return None if attempt.failure else replace(attempt, path=as_stated, helpers=short.helpers)


def _cycle(short: Attempt, middle: int) -> int:
    """After how many periods the states and the costates repeat; 0 if they do not."""
    both = np.hstack([short.path.states, short.shadow_prices])
    later, sizes = (
        both[middle : middle + _LONGEST_CYCLE + 1],
        np.abs(both[: middle + _LONGEST_CYCLE]).max(axis=0),
    )
    repeats = (np.abs(later[1:] - later[0]) <= _SETTLED * sizes).all(axis=1)
    return int(repeats.argmax()) + 1 if repeats.any() else 0
