"""Starting paths that take no search: the best constant harvest, and then ever more varied ones."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.parsed.timeline import Path
from harvestopt.solvers.attempt import Attempt, Start
from harvestopt.solvers.search.signs import is_pulsed
from harvestopt.solvers.search.survey import Survey

_LONGEST_HOLD = 0.8  # as a power of the horizon, so that a random path still has several levels


class Starts:
    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self._random = horizon, np.random.default_rng(0)
        self.allowed: Callable[[Array], Array] = (
            horizon.allowed_by_period
        )  # an edited model has bounds of its own

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.horizon)

    def best_constant(self) -> Path:
        """The path under the survey's best constant harvest, as far as it can be followed."""
        controls = self.horizon.held(self.survey.best)
        return Path(self.horizon.forward(controls)[0], controls)

    def simulated(self, controls: Array) -> Path:
        """The path under these controls. From where it breaks down, if it does, the states are held."""
        horizon = self.horizon
        controls = self.allowed(np.broadcast_to(controls, (horizon.periods, horizon.control_count)))
        states = horizon.forward(controls)[0]
        if (broken := horizon.broken(states)).any():
            states[broken.argmax() :] = horizon.initial
        return Path(states, controls)

    def varied(self, incumbent: Callable[[], Attempt | None]) -> Iterator[Start]:
        """An endless, seeded sequence, which draws on the best optimum met so far."""
        horizon = self.horizon
        if not horizon.equations.modes:  # a flat path says nothing of the modes that its controls lead to
            flat = np.tile(horizon.initial, (horizon.periods + 1, 1))
            yield Start(Path(flat, self.simulated(self.survey.best).controls), "a flat path")
        for number in count():
            if (best := incumbent()) and number % 2:
                varied = self.simulated(self._shifted(best.path.controls))
                yield Start(
                    varied,
                    "the best plan, shifted in time",
                    warm=is_pulsed(best.path.controls),
                    helpers=best.helpers,
                )
            else:
                yield Start(self.simulated(self._scattered()), "a random plan")

    def _scattered(self) -> Array:
        """Random levels, each held for a random while, drawn towards the best constant until the stock survives."""
        horizon, survey, random = self.horizon, self.survey, self._random
        hold = int(horizon.periods ** random.uniform(0, _LONGEST_HOLD))
        levels = random.uniform(
            survey.lower, survey.upper, (horizon.periods // hold + 1, horizon.control_count)
        )
        controls = np.repeat(levels, hold, axis=0)[: horizon.periods]
        for _ in range(6):
            if not horizon.broken(horizon.forward(controls)[0][-1]):
                break
            controls = (controls + survey.best) / 2
        return controls

    def _shifted(self, controls: Array) -> Array:
        """The controls with one stretch shifted by a period or two, which changes the timing of pulses."""
        start, stop = np.sort(self._random.integers(0, len(controls) + 1, 2))
        varied = controls.copy()
        varied[start:stop] = np.roll(controls[start:stop], self._random.choice([-2, -1, 1, 2]), axis=0)
        return varied
