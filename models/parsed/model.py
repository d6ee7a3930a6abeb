"""A problem once it is parsed. Every method and the certificate read this, and never the `Problem`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from harvestopt.models.indexed.lags import History
from harvestopt.models.indexed.members import Members
from harvestopt.models.inputs.shocks import Shock
from harvestopt.models.parsed.equations import Equations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """The numbers, member by member, and the equations. A copy with other numbers shares the equations."""

    name: str
    members: Members
    states: Mapping[str, float]  # their initial values
    signed_states: tuple[str, ...]
    history: History
    controls: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, float | tuple[float, ...]]
    shocks: Mapping[str, Shock]
    horizon: float
    discount_factor: float
    first_period: int
    equations: Equations
    last_change: int = 0  # on an infinite horizon, the last period in which a constraint comes in or lapses

    @property
    def numbers(self) -> dict[str, float | tuple[float, ...]]:
        """The parameters, and each shock at its mean."""
        return {**self.parameters, **{name: shock.mean() for name, shock in self.shocks.items()}}

    @property
    def constants(self) -> dict[str, float]:
        """The numbers that are the same in every period."""
        return {name: value for name, value in self.numbers.items() if isinstance(value, float)}

    @property
    def series(self) -> dict[str, tuple[float, ...]]:
        """The parameters with one value per period."""
        return {name: value for name, value in self.parameters.items() if isinstance(value, tuple)}

    @property
    def depends_on_time(self) -> bool:
        return bool(self.series) or self.equations.uses("t")

    def with_equations(self, **changes: Any) -> "Model":
        return replace(self, equations=replace(self.equations, **changes))

    def at_mean_shocks(self) -> "Model":
        """With each shock as a parameter."""
        if not self.shocks:
            return self
        roles = {**self.equations.roles, **dict.fromkeys(self.shocks, "parameter")}
        return replace(self, shocks={}, parameters=self.numbers).with_equations(roles=roles)
