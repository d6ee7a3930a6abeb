"""Each lag becomes a further state: `x[t-1]` takes the value of `x`, and `x[t-2]` that of `x[t-1]`.

Results show these states, so a path needs no inverting.
"""

from dataclasses import replace

from harvestopt.models.indexed.lags import initial_lags
from harvestopt.models.indexed.names import split_lag
from harvestopt.models.parsed.model import Model
from harvestopt.models.reductions.reduction import Reduction


class Lags(Reduction):
    def accepts(self) -> bool:
        return bool(self.model.equations.lags)

    def apply(self) -> Model:
        model, equations = self.model, self.model.equations
        lags, stocks = equations.lags, model.states.keys() - set(model.signed_states)
        signed = [lag for lag in lags if split_lag(lag)[0] not in stocks]  # only a stock's lag is a stock
        return replace(
            model,
            states={**model.states, **initial_lags(lags, model.history)},
            signed_states=(*model.signed_states, *signed),
        ).with_equations(
            roles={**equations.roles, **dict.fromkeys(lags, "state")},
            next_states={**equations.next_states, **lags},
        )
