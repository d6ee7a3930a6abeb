"""Starting paths, from the most promising to the most varied."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count, islice, product

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.stage import Stage
from harvestopt.models.problem.timeline import Path
from harvestopt.solvers.attempt import Attempt, Start
from harvestopt.solvers.search.beam import beam_search
from harvestopt.solvers.search.pulses import is_pulsed
from harvestopt.solvers.search.survey import Survey

_LONGEST_HOLD = 0.8  # as a power of the horizon, so that a random path still has several levels


class Starts:
    def __init__(self, stage: Stage) -> None:
        self.stage, self._random = stage, np.random.default_rng(0)
        self.second: Callable[[], Start | None] = lambda: None  # from another method, if it has one

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.stage)

    def best_constant(self) -> Path:
        """The path under the survey's best constant harvest, as far as it can be followed."""
        controls = np.tile(self.survey.best, (self.stage.periods, 1))
        return Path(self.stage.forward(controls)[0], controls)

    def simulated(self, controls: Array) -> Path:
        """The path under these controls. From where it breaks down, if it does, the states are held."""
        stage = self.stage
        controls = np.clip(
            np.broadcast_to(controls, (stage.periods, stage.control_count)), stage.lower, stage.upper
        )
        states = stage.forward(controls)[0]
        if (broken := stage.broken(states)).any():
            states[broken.argmax() :] = stage.initial
        return Path(states, controls)

    def sequence(self, incumbent: Callable[[], Attempt | None]) -> Iterator[Start]:
        """An endless, seeded sequence, which draws on the best optimum met so far."""
        stage = self.stage
        yield Start(constant := self.simulated(self.survey.best))
        if second := self.second():
            yield second
        # Pulses call for several beams: between the extremes or over a spread, with costates and without.
        for extremes, with_costates in ((True, True), (False, True), (True, False), (True, True)):
            best = incumbent()
            pulsed = best is not None and is_pulsed(best.path.controls)
            levels = self._extremes(best.path.controls) if best and pulsed and extremes else self._spread()
            if path := beam_search(stage, levels, best.shadow_prices if best and with_costates else None):
                guided = best is not None and (with_costates or (pulsed and extremes))
                yield Start(
                    path, close=pulsed and extremes, helpers=best.helpers if best and guided else frozenset()
                )
            if not pulsed:
                break
        yield Start(Path(np.tile(stage.initial, (stage.periods + 1, 1)), constant.controls))
        for number in count():
            if (best := incumbent()) and number % 2:
                varied = self.simulated(self._varied(best.path.controls))
                yield Start(varied, close=is_pulsed(best.path.controls), helpers=best.helpers)
            else:
                yield Start(self.simulated(self._scattered()))

    @staticmethod
    def _extremes(controls: Array) -> Array:
        return np.array(list(islice(product(*(np.unique([c.min(), c.max()]) for c in controls.T)), 32)))

    def _spread(self) -> Array:
        survey, controls = self.survey, self.stage.control_count
        if controls > 3:
            return np.vstack([survey.best, survey.sample(26, self._random)])
        steps = {1: 5, 2: 3, 3: 2}[controls]
        axes = [
            np.unique([*np.linspace(low, high, steps), usual])
            for low, high, usual in zip(survey.lower, survey.upper, survey.best, strict=True)
        ]
        return np.array(list(product(*axes)))

    def _scattered(self) -> Array:
        """Random levels, each held for a random while, drawn towards the best constant until the stock survives."""
        stage, survey, random = self.stage, self.survey, self._random
        hold = int(stage.periods ** random.uniform(0, _LONGEST_HOLD))
        levels = random.uniform(survey.lower, survey.upper, (stage.periods // hold + 1, stage.control_count))
        controls = np.repeat(levels, hold, axis=0)[: stage.periods]
        for _ in range(6):
            if not stage.broken(stage.forward(controls)[0][-1]):
                break
            controls = (controls + survey.best) / 2
        return controls

    def _varied(self, controls: Array) -> Array:
        """The controls with one stretch shifted by a period or two, which changes the timing of pulses."""
        start, stop = np.sort(self._random.integers(0, len(controls) + 1, 2))
        varied = controls.copy()
        varied[start:stop] = np.roll(controls[start:stop], self._random.choice([-2, -1, 1, 2]), axis=0)
        return varied
