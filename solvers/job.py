"""One call of `solve`: the method it uses, how far ahead it looks, and how it ended."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from harvestopt.models import clock
from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.nlp.stagewise import as_path
from harvestopt.models.problem.checks import within_limit
from harvestopt.models.problem.horizon import solved_periods
from harvestopt.models.problem.problem import Problem
from harvestopt.models.problem.timeline import Path
from harvestopt.models.simulation.simulate import Series, control_table
from harvestopt.solvers.attempt import Attempt, Failure, Method, Options, Start
from harvestopt.solvers.constant.method import best_constant, follow
from harvestopt.solvers.dp.method import by_dynamic_programming, dp_start
from harvestopt.solvers.explanation import final_failure, is_truncated_safely
from harvestopt.solvers.memory import Footprint, require_memory
from harvestopt.solvers.newton.method import NewtonMethod
from harvestopt.solvers.search.multistart import Search
from harvestopt.solvers.search.starts import Starts
from harvestopt.solvers.sweep.method import SweepMethod

if TYPE_CHECKING:
    from harvestopt.transcribe.reader import Reading

_MOST_DOUBLINGS = 3  # of the periods that stand for an infinite horizon
_HELP = {
    (
        "ipopt",
        "sweep",
    ): "IPOPT lost its way, so this is the sweep's path, refined: not an independent check.",
    ("ipopt", "dp"): "IPOPT started from dp's path: not an independent check of dp.",
    (
        "newton",
        "sweep",
    ): "Newton's own steps did not serve, so it took the sweep's: not an independent check of the sweep.",
}
_BANDED = Footprint(500, 55, 40)
_FOOTPRINTS = {"ipopt": Footprint(2200, 0, 250, 2), "sweep": _BANDED, "newton": _BANDED}
log = logging.getLogger("harvestopt")


class Guess(NamedTuple):
    controls: Series
    states: Array | None


@dataclass
class Job:
    problem: Problem
    model: Any  # the user's Pyomo model, if there is one
    method: str
    starts: int
    guess: Guess | None
    options: Options
    reading: "Reading | None" = None
    note: str = ""
    helpers: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.method == "constant" and self.options:
            raise ProblemError('method="constant" has no options. Leave them out.')
        if self.method == "dp":
            require_known(self.options, ("points", "ranges"), "an option of dp")
        self._look_ahead(
            solved_periods(self.problem) if self.model is None else self.model._harvestopt.periods
        )

    def run(self, time_limit: float) -> Attempt:
        with clock.limited_to(time_limit):
            with suppress(clock.OutOfTime):
                self._search_far_enough()
            late = clock.expired()
        tried = len(self.search.attempts)
        attempt = self.search.outcome() if tried else self._unstarted()
        passed = f"The time limit of {time_limit:g} s passed"
        if late and (attempt.failure or not tried):
            attempt.failure = Failure(f"{passed} before an optimum was found. Raise time_limit.")
        else:
            attempt.failure = final_failure(self.stage, attempt, self.seeds if self.model is None else None)
        notes = []
        if rival := self.search.better_path(attempt):
            objective = rival.objective * (self.reading.sign if self.reading else 1)
            notes.append(f"A feasible path that could not be certified does better: {objective:.10g}.")
        self.helpers = self.search.helpers_of(attempt)
        notes += [_HELP[self.method, helper] for helper in sorted(self.helpers)]
        if late and tried < self.starts and self.method not in ("dp", "constant"):
            notes.append(f"{passed} after {tried} of {self.starts} starts.")
        self.note = " ".join(notes)
        return attempt

    def write_back(self, attempt: Attempt) -> dict[str, Any]:
        """Put an optimum into the user's model. Returns what the solution must take from that model."""
        if self.model is None or self.reading is None:
            return {}
        from harvestopt.transcribe.origin import outcomes_of
        from harvestopt.transcribe.suffixes import fill_suffixes

        before = self.reading.values()
        self.reading.write(attempt.point)
        table = outcomes_of(self.model)
        if attempt.failure:
            self.reading.write(before)
        else:
            fill_suffixes(self.reading, attempt.multipliers, attempt.bound_multipliers)
        return {"sign": self.reading.sign, "table": table, "_from_model": True}

    def _look_ahead(self, periods: int) -> None:
        self.stage = Stage(self.problem, periods)
        self.seeds, self.search = Starts(self.stage), Search()

    def _search_far_enough(self) -> None:
        self._search()
        for _ in range(_MOST_DOUBLINGS if self.model is None else 0):
            clock.checkpoint()
            best, longer = self.search.outcome(), 2 * self.stage.periods
            if (
                not best.feasible
                or is_truncated_safely(self.stage, best.path)
                or not within_limit(self.problem, longer)
            ):
                return
            self._look_ahead(longer)
            self._search()

    def _search(self) -> None:
        stage = self.stage
        log.info("%s, %s periods", self.method, f"{stage.periods:,}")
        require_memory(stage, _FOOTPRINTS.get(self.method, Footprint(800)), self.method)
        if self.method == "constant":
            self.search.attempts.append(best_constant(stage))
            return
        if self.method == "dp":
            self.search.attempts.append(by_dynamic_programming(stage, self.options))
            return
        method = self._method()
        if math.isinf(self.problem.horizon) and self.model is None:
            # If a constant harvest still gains much at the artificial end, no optimum can be trusted.
            constant = self.seeds.best_constant()
            if stage.rewards(constant)[-2] > 0 and not is_truncated_safely(stage, constant):
                self.search.attempts.append(follow(stage, constant.controls, [], optimal=True)[0])
                return
        path = self._first_path(self.seeds)
        guess = path and Start(path, close=self.guess is not None)
        rescue = self._swept if self.method == "ipopt" and self.model is None else None
        if rescue and self.starts > 1:
            self.seeds.outside_help = lambda: dp_start(stage)
        self.search.run(
            method, self.seeds, self.starts, guess, rescue, unguided=guess is None and self.model is None
        )

    def _swept(self) -> Start:
        """A start for IPOPT where it has lost its way: the sweep's path, with the constraints left out."""
        log.info("sweeping for a better start")
        stage = Stage(self.problem.replace(constraints=None, terminal_constraints=None), self.stage.periods)
        start = Start(self.seeds.simulated(self.seeds.survey.best))
        return Start(
            SweepMethod(stage, {}).improve(start).path,
            close=True,
            stationary=True,
            helpers=frozenset({"sweep"}),
        )

    def _method(self) -> Method:
        if self.method == "sweep":
            return SweepMethod(self.stage, self.options)
        if self.method == "newton":
            return NewtonMethod(self.stage, self.options)
        # Imported here so that the other methods neither wait for Pyomo and IPOPT nor need them.
        from harvestopt.solvers.ipopt.method import IpoptMethod
        from harvestopt.transcribe.reader import Reading, read_problem

        self.reading = (
            read_problem(self.problem, self.stage.periods) if self.model is None else Reading(self.model)
        )
        return IpoptMethod(self.stage, self.reading, self.options, edited=self.model is not None)

    def _first_path(self, starts: Starts) -> Path | None:
        """The guess, or else the values in the user's model, if every control has one."""
        stage = self.stage
        if self.guess:
            complete = len(self.guess.controls) == stage.control_count
            controls = control_table(
                stage, self.guess.controls, stage.lower if complete else starts.survey.best
            )
            states = self.guess.states
        elif self.model is not None and self.reading:
            states, controls = as_path(stage, self.reading.values())
        else:
            return None
        if not np.isfinite(controls).all():
            return None
        # Given states are better than simulated ones where the stock is unstable in open loop.
        if states is None or not np.isfinite(states).all():
            return starts.simulated(controls)
        states = np.pad(
            states[: stage.periods + 1], ((0, max(0, stage.periods + 1 - len(states))), (0, 0)), "edge"
        )
        return Path(states, np.clip(controls, stage.lower, stage.upper))

    def _unstarted(self) -> Attempt:
        """What stands for the last iterate when time ran out before the first."""
        stage = self.stage
        self.reading = None
        return follow(stage, np.tile(stage.origin, (stage.periods, 1)), [], optimal=True)[0]
