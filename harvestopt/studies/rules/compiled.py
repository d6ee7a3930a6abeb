"""A rule's text as a function of what it sees, with a memory for its lags."""

from collections.abc import Mapping, Sequence

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.transition import as_observed, called, compiled, period_data
from harvestopt.models.errors import ProblemError, first_few
from harvestopt.models.indexed.names import split_lag
from harvestopt.models.parsed.layout import Layout
from harvestopt.models.problem.problem import model_of
from harvestopt.studies.rules.text import RuleText, own
from harvestopt.studies.trials.closed_loop import Decider


class CompiledRule(Decider):
    """Set `numbers` before use: a value for each of the rule's own, or a row of them for each run."""

    def __init__(self, text: RuleText, observed: Sequence[str] = ()) -> None:
        problem, self.text, self.numbers = text.problem, text, np.empty(0)
        errors, definitions = as_observed(text.definitions, observed)
        followed = [name for name in text.lags.values() if not split_lag(name)[1]]
        seen = [name for name in followed if name not in text.later]
        self.remembers = [name for name in followed if name in text.later]
        self._misreported = {
            k: observed.index(name) for k, name in enumerate(self.remembers) if name in observed
        }
        sources = [*text.lags, *seen, *self.remembers]
        self._next_lags = [sources.index(name) for name in text.lags.values()]

        names, self._series = [*problem.states, *text.given], model_of(problem).series
        self.columns = {
            name: k for k, name in enumerate(names) if name in text.used and name not in text.lags
        }
        inputs = [*self.columns, *text.lags, *errors, *map(own, text.ranges), *self._series, "t"]
        self._function = compiled([*text.trees, *seen], definitions, inputs, model_of(problem).constants)
        self._is_missed = bool(self.columns and errors) and text.used.isdisjoint(observed)
        layout = Layout(model_of(problem))
        self._lower, self._upper = layout.lower, layout.upper

    def controls(self, states: Array, errors: Array, t: int) -> Array:
        if t == 0:
            self._past = np.tile(list(self.text.history.values()), (len(states), 1))
        self._errors = errors
        wanted, self._seen = self.decide(states[:, list(self.columns.values())], self._past, errors, t)
        return wanted

    def decide(self, states: Array, past: Array, errors: Array, t: int) -> tuple[Array, Array]:
        """The controls, and what is to be remembered of this period. `states` has only the `columns`."""
        outputs = called(
            self._function, states, past, errors, self.numbers, period_data(self._series.values(), t)
        )
        wanted = outputs[:, : len(self._lower)]
        if not np.isfinite(wanted).all():
            wanted = np.where(np.isinf(wanted), np.clip(wanted, self._lower, self._upper), wanted)
            for run, column in np.argwhere(~np.isfinite(wanted))[:1]:
                numbers = np.broadcast_to(self.numbers, (len(wanted), len(self.text.ranges)))
                names = [*self.text.ranges, *self.columns, *self.text.lags]
                values = dict(zip(names, [*numbers[run], *states[run], *past[run]], strict=True))
                raise self._undefined(int(column), wanted[run, column], values, t)
        return wanted, outputs[:, len(self._lower) :]

    def remember(self, values: Array) -> None:
        if self._next_lags:
            for column, error in self._misreported.items():
                values[:, column] *= self._errors[:, error]
            self._past = np.hstack([self._past, self._seen, values])[:, self._next_lags]

    def note(self) -> str:
        return "it uses nothing that is in observed, so it sees no errors" if self._is_missed else ""

    def _undefined(self, column: int, result: float, values: Mapping[str, float], t: int) -> ProblemError:
        known = first_few(f"{name} = {value:.4g}" for name, value in values.items() if not np.isnan(value))
        return ProblemError(
            f'{self.text.where}["{list(self.text.problem.controls)[column]}"] gives '
            f"{'NaN' if np.isnan(result) else result} at {', '.join([*known, f't = {t}'])}. "
            "Guard a root, a logarithm or a quotient with max or a condition"
            + (", or narrow the ranges." if self.text.ranges else ".")
        )
