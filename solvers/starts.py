"""Starting paths, from the most promising to the most varied."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count, product

import numpy as np

from harvestopt.models.kernel import Array
from harvestopt.models.stage import Path, Stage
from harvestopt.solvers.attempt import Attempt
from harvestopt.solvers.beam import beam_search
from harvestopt.solvers.survey import Survey


class Starts:
    def __init__(self, stage: Stage) -> None:
        self.stage, self._random = stage, np.random.default_rng(0)

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.stage)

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

    def sequence(self, incumbent: Callable[[], Attempt | None]) -> Iterator[Path]:
        """An endless, seeded sequence, which draws on the best optimum met so far."""
        stage, survey = self.stage, self.survey
        yield (constant := self.simulated(survey.best))
        best = incumbent()
        if path := beam_search(stage, self._levels(best), best.shadow_prices if best else None):
            yield path
        yield Path(np.tile(stage.initial, (stage.periods + 1, 1)), constant.controls)
        for number in count():
            best = incumbent()
            yield self.simulated(
                self._varied(best.path.controls) if best and number % 2 else self._scattered()
            )

    def _levels(self, best: Attempt | None) -> Array:
        survey, controls = self.survey, self.stage.control_count
        if controls > 3:
            return np.vstack([survey.best, survey.sample(26, self._random)])
        typical = survey.best if best is None else np.median(best.path.controls, axis=0)
        steps = {1: 5, 2: 3, 3: 2}[controls]
        axes = [
            np.unique([*np.linspace(low, high, steps), usual])
            for low, high, usual in zip(survey.lower, survey.upper, typical, strict=True)
        ]
        return np.array(list(product(*axes)))

    def _scattered(self) -> Array:
        """Random levels, each held for a random while, drawn towards the best constant until the stock survives."""
        stage, survey, random = self.stage, self.survey, self._random
        hold = int(stage.periods ** random.uniform(0, 0.8))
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
