"""A very long horizon by its turnpike: a short one is solved and stretched, with its multipliers.

The certificate then judges every period of the long path.
"""

import time
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from harvestopt.models.clock import checkpoint
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.nlp.stagewise import as_path, as_point
from harvestopt.models.reductions.turnpike import Turnpike
from harvestopt.solvers.attempt import Attempt, judge
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.programs import with_discrete_controls_held, written_program
from harvestopt.solvers.driver.explanation import is_truncated_safely
from harvestopt.solvers.driver.job import Job, Search
from harvestopt.solvers.driver.searching import run_method
from harvestopt.solvers.method import Breadth, Scope
from harvestopt.solvers.search.findings import beats
from harvestopt.solvers.trace import outcome_of

_SHORTEST, _GROWTH = 1000, 4


def search_by_turnpike(job: Job) -> Search | None:
    """A search that holds an optimum of the job, if that of a shorter horizon can be stretched into one."""
    if job.method.scope is not Scope.LOCAL or not job.is_as_stated:
        return None
    turnpikes = (Turnpike(job.model, _SHORTEST * _GROWTH**k) for k in count())
    for turnpike in takewhile(Turnpike.accepts, turnpikes):
        trace = job.trace.within(f"over {turnpike.horizon:,} periods")
        short = Search(replace(job, model=turnpike.apply(), trace=trace), turnpike.horizon)
        run_method(short)
        checkpoint()
        best = short.findings.incumbent()
        if best is None or beats(short.findings.most_earned(), best):
            return None
        if not _has_settled(best, turnpike):
            continue
        began, attempt = time.perf_counter(), _stretched(best, turnpike)
        job.trace.add(
            "the best of those, stretched along its turnpike",
            began,
            0,
            attempt.objective,
            outcome_of(attempt),
        )
        if not attempt.failure and (search := _holding(job, attempt)):
            had_others = any(beats(best.objective, other) for other in short.findings.certified)
            search.findings.breadth = Breadth.SHORTER if had_others else short.findings.breadth
            return search
    return None


def _has_settled(short: Attempt, turnpike: Turnpike) -> bool:
    """Its costates must repeat as its states do, and it may have no variables but its path."""
    is_only_a_path = len(short.point) == len(as_point(as_path(short.horizon, short.point)))
    return is_only_a_path and turnpike.find_cycle(np.hstack([short.path.states, short.shadow_prices]))


def _stretched(short: Attempt, turnpike: Turnpike) -> Attempt:
    """The short optimum over the long horizon, judged there."""
    assert short.program
    times = turnpike.times()
    horizon = Horizon(replace(short.horizon.model, horizon=turnpike.model.horizon), len(times) - 1)
    point = as_point(turnpike.invert(as_path(short.horizon, short.point)))
    program = with_discrete_controls_held(written_program(horizon), horizon, point)
    program = program.smoothed(short.program.widths, 1)
    multipliers = np.zeros(len(program.rows.kind))
    for long_block, block in zip(program.blocks, short.program.blocks, strict=True):
        copied = times[program.rows.period[long_block.rows[:, 0]]]
        first = short.program.rows.period[block.rows[0, 0]]
        multipliers[long_block.rows] = short.multipliers[block.rows[copied - first]]
    attempt = judge(horizon, Conditions(program, point, multipliers), short.history)
    return replace(attempt, path=turnpike.invert(short.path), helpers=short.helpers)


def _holding(job: Job, attempt: Attempt) -> Search | None:
    """Nothing if the end still matters, or the guess or a constant harvest earns more."""
    search = Search(job, attempt.horizon.periods)
    constant = search.starts.best_constant()
    search.findings.note_start(constant, search.solver.appraise(constant))
    search.note_the_guess()
    if beats(search.findings.most_earned(), attempt) or not is_truncated_safely(search.horizon, attempt.path):
        return None
    search.findings.attempts.append(attempt)
    return search
