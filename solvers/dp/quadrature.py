"""The outcomes over which an expectation is taken, and their weights.

One or two continuous shocks get a product of Gauss rules. With more, such a product can afford only three nodes each,
and a policy then learns to exploit the gaps between them. So they share the points of a Sobol' sequence, on which each
shock takes as many different values as there are points. A discrete shock has all its outcomes either way.
A shock that enters through a condition is left to `events`.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from harvestopt.models.arrays import TINY, Array
from harvestopt.models.compiled.transition import Transition
from harvestopt.models.inputs.shocks import Shock
from harvestopt.models.parsed.model import Model
from harvestopt.solvers.dp.events import Event, Pieces, events_of

_PARTS = 32  # of a point's share of the probability, over which its value is averaged


class Quadrature(NamedTuple):
    nodes: int  # of each Gauss rule
    sobol_points: int = 0  # a power of two, in their place

    def coarser(self) -> "Quadrature":
        odd = 2 * self.nodes // 3 | 1  # so that a node stays in the middle
        return Quadrature(min(odd, self.nodes - 1) or 1, self.sobol_points // 2)

    def count(self, model: Model) -> int:
        """Of the outcomes, without listing them."""
        events = events_of(model)
        shocks = without_events(model, events)
        separate = [shock for shock in shocks.values() if not self._shares_points(shock)]
        count = self.sobol_points if len(separate) < len(shocks) else 1
        count *= math.prod(len(shock.quadrature(self.nodes)[0]) for shock in separate)
        return count * math.prod(
            event.pieces() * (self.nodes if event.also_smooth else 1) for event in events
        )

    def outcomes(self, shocks: Mapping[str, Shock]) -> tuple[Array, Array]:
        """A row of independent shocks for each outcome, and the weights."""
        joint = {name: shock for name, shock in shocks.items() if self._shares_points(shock)}
        separate = {name: shock.quadrature(self.nodes) for name, shock in shocks.items() if name not in joint}
        rules = [(nodes[:, None], weights) for nodes, weights in separate.values()]
        if joint:
            rules.append(
                (_sobol(joint, self.sobol_points), np.full(self.sobol_points, 1 / self.sobol_points))
            )
        rows = np.array([np.concatenate([[], *row]) for row in product(*(nodes for nodes, _ in rules))])
        weights = np.array(list(product(*(weights for _, weights in rules)))).prod(axis=1)
        return rows[:, list(map([*separate, *joint].index, shocks))], weights

    def _shares_points(self, shock: Shock) -> bool:
        return self.sobol_points > 0 and not shock.has_few_outcomes()


def without_events(model: Model, events: list[Event]) -> dict[str, Shock]:
    return {name: shock for name, shock in model.shocks.items() if all(name != each.shock for each in events)}


class ShockOutcomes:
    """Those that `Chooser` averages over, and those under which the constraints must hold, which may weigh nothing."""

    def __init__(self, transition: Transition, quadrature: Quadrature) -> None:
        model = transition.model
        events = events_of(model)
        shocks = without_events(model, events)
        draws, self._weights = quadrature.outcomes(shocks)
        self._draws = np.tile(transition.means, (len(draws), 1))
        self._draws[:, np.isin(list(model.shocks), list(shocks))] = draws
        self._pieces = [Pieces(transition, event, quadrature.nodes) for event in events]

        distances = np.abs(self._draws - transition.means) / np.ptp(self._draws, axis=0).clip(TINY)
        self.typical = int(distances.sum(axis=1).argmin())
        self._unweighted = self._draws[[self.typical] if events else []]
        if model.shocks and model.equations.constraints_meet_shocks:
            extremes = list(product(*(shock.extremes() for shock in model.shocks.values())))
            self._unweighted = np.vstack([self._unweighted, extremes])
        self.guarded = list(range(-len(self._unweighted), 0))
        if events:
            self.typical = self.guarded[0]
        else:
            self.guarded.append(self.typical)
        self.count = quadrature.count(model) + len(self._unweighted)

    def at(self, states: Array, controls: Array, t: int) -> tuple[Array, Array]:
        """The draws and their weights, by outcome, control and state. Where all are alike those axes have one entry."""
        draws, weights = self._draws[:, None, None], self._weights[:, None, None]
        for pieces in self._pieces:
            draws, weights = pieces.spread(states, controls, t, draws, weights)
        if count := len(self._unweighted):
            more = np.broadcast_to(self._unweighted[:, None, None], (count, *draws.shape[1:]))
            return np.concatenate([draws, more]), np.concatenate([weights, np.zeros(more.shape[:-1])])
        return draws, weights


def _sobol(shocks: Mapping[str, Shock], count: int) -> Array:
    """Each value is the mean over an equal share of its shock's probability, so that the tails count in full."""
    from scipy.stats import qmc

    cells = np.rint(count * qmc.Sobol(len(shocks), scramble=False).random(count)).astype(int)
    probabilities = (np.arange(count * _PARTS) + 0.5) / (count * _PARTS)
    values = [shock.quantiles(probabilities).reshape(count, _PARTS).mean(axis=1) for shock in shocks.values()]
    return np.take_along_axis(np.transpose(values), cells, axis=0)
