"""The keys of a problem as plain values. The checks and the equations read these, and `Problem` builds on them."""

from collections.abc import Mapping
from dataclasses import dataclass

from harvestopt.models.problem.shocks import Shock


@dataclass(frozen=True, init=False, repr=False)
class Statement:
    states: Mapping[str, float]
    controls: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, float | tuple[float, ...]]
    shocks: Mapping[str, Shock]
    definitions: Mapping[str, str]
    dynamics: Mapping[str, str]
    rates: Mapping[str, str]
    scheme: str | None
    step: float | str | None
    order: float | str | None
    reward: str | None
    terminal_reward: str | None
    horizon: float
    discount_factor: float
    constraints: tuple[str, ...]
    terminal_constraints: tuple[str, ...]
    signed_states: tuple[str, ...]
    first_period: int
    name: str
    description: str
    source: str
