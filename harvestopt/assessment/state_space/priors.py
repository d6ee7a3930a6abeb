"""The priors, as a map from independent standard normal coordinates to the parameters.

A coordinate z gives the prior's quantile at the normal probability of z. So every prior is N(0, 1) to the sampler, and
a lognormal one stays a straight line in the logarithm.

Unless they are given priors, an index's q has a flat one on its logarithm, and several sigmas scatter about a common
level. With independent sigmas, the process error would follow the smoothest index, and the others would hardly count.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from harvestopt.assessment.common.specification import Specification, of_each_index, range_of
from harvestopt.assessment.data.series import Series
from harvestopt.models.arrays import Array
from harvestopt.models.inputs.shocks import Shock

# The median of each lognormal, and the standard deviation of its logarithm. docs/assessment.md gives their 95% ranges.
DEFAULTS = {
    "r": (0.35, 0.7),
    "K": (7.0, 0.8),  # times the largest catch
    "B0/K": (0.8, 0.45),
    "p": (2.0, 0.5),  # of 1 + p
    "process_error": (0.1, 0.8),
    "sigma": (0.15, 1.0),
}
_SIGMA_SCATTER = 0.3  # of the logarithm, between indices
_COORDINATES = np.linspace(-7, 7, 1401)  # further out, the probability rounds to 1
_TYPICAL_DEPLETION = 0.6  # about which q is first drawn


class Priors:
    def __init__(self, series: Series, specification: Specification) -> None:
        self.fixed = specification.fixed
        self.q = of_each_index(series, "q")
        self.sigma = of_each_index(series, "sigma")
        defaults = {name: _default(name, series) for name in DEFAULTS}
        usual = [name for name in self.sigma if name not in (*self.fixed, *specification.priors)]
        common = defaults.pop("sigma")
        self._scattered = usual if len(usual) > 1 else []
        defaults |= dict.fromkeys(["sigma"] if self._scattered else usual, common)
        priors = {
            name: prior
            for name, prior in (defaults | dict(specification.priors)).items()
            if name not in self.fixed
        }
        self._quantiles = {name: _quantiles(prior, *range_of(name)) for name, prior in priors.items()}
        typical = np.exp(np.log(series.indices).mean()) / _TYPICAL_DEPLETION
        self._flat = {
            name: level
            for name, level in zip(self.q, typical, strict=True)
            if name not in (*priors, *self.fixed)
        }
        self.names = [*self._flat, *priors, *self._scattered]  # of the coordinates

    def parameters(self, points: Array) -> Mapping[str, Any]:
        """A value for each point, or one for all if it is fixed."""
        coordinates = dict(zip(self.names, points.T, strict=True))
        values: dict[str, Any] = dict(self.fixed)
        for name, quantiles in self._quantiles.items():
            values[name] = np.interp(coordinates[name], _COORDINATES, quantiles, left=np.nan, right=np.nan)
        for name, level in self._flat.items():
            values[name] = level * np.exp(coordinates[name]) / values["K"]
        for name in self._scattered:
            values[name] = values["sigma"] * np.exp(_SIGMA_SCATTER * coordinates[name])
        return values

    def log_ratio_to_normal(self, points: Array) -> Array:
        """It undoes the normal density in the coordinates whose prior is flat."""
        return np.asarray((points[:, : len(self._flat)] ** 2).sum(axis=1) / 2)


def _default(name: str, series: Series) -> Shock:
    median, sigma = DEFAULTS[name]
    scale = median * (series.catch.max() if name == "K" else 1)
    return Shock(
        {"distribution": "scipy.lognorm", "s": sigma, "scale": scale, "loc": -1 if name == "p" else 0}
    )


def _quantiles(prior: Shock, low: float, high: float) -> Array:
    """Of the prior, cut off at the ends of the parameter's range."""
    below, within = prior.probabilities_below(np.array([low, high]))
    return prior.quantiles(below + (within - below) * ndtr(_COORDINATES))
