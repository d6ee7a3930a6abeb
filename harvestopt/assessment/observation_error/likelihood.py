"""The observation-error likelihood, ln I = ln q + ln B + N(0, σ² + se²), for many cases at once.

Given the biomass, each q and σ has a closed form, or with known errors se a few steps of Fisher scoring. The rest are
the coordinates of a point: ln r, ln K, ln B0 and ln(1 + p), with biomass in units of the mean catch.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from harvestopt.assessment.common.production import growth, growth_rate
from harvestopt.assessment.common.specification import RANGES, of_each_index
from harvestopt.assessment.data.series import Series
from harvestopt.models.arrays import Array

LIMITS = {
    "r": (1e-4, RANGES["r"][1]),
    "K": (1e-2, 1e5),
    "B0": (1e-2, 1e5),
    "p": (1 + RANGES["p"][0], 1 + RANGES["p"][1]),
}
_SCORING_STEPS, _INVERSION_STEPS = 25, 7
_LEAST_SIGMA = 1e-6  # an exact fit would have an infinite likelihood
_OWN_SIGMA = 6  # values; fewer could be fitted exactly, which would make the likelihood infinite
_TINY_STEP = 1e-30  # imaginary, for exact derivatives


class Errors(NamedTuple):
    """By case, then by observation or by index."""

    residuals: Array
    log_q: Array
    sigma: Array
    spread: Array  # of each observation: σ and its known error together
    nll: Array


class Likelihood:
    def __init__(self, series: Series, fixed: Mapping[str, float]) -> None:
        self.fixed, self.unit = fixed, float(series.catch.mean())
        self.catches = series.catch.to_numpy() / self.unit
        self.names = [name.removesuffix("/K") for name in ("r", "K", "B0/K", "p") if name not in fixed]
        self.lower, self.upper = np.log([LIMITS[name] for name in self.names]).reshape(-1, 2).T
        table = series.indices.to_numpy().T
        self.index, self.time = np.nonzero(np.isfinite(table))
        self.observed = np.log(table[self.index, self.time])
        self._known = series.errors.to_numpy().T[self.index, self.time] ** 2
        q, self._fixed_sigma = (
            np.array([fixed.get(each, np.nan) for each in of_each_index(series, name)])
            for name in ("q", "sigma")
        )
        self._fixed_log_q = np.log(q * self.unit)
        counts = np.bincount(self.index)
        pool = np.where(counts >= _OWN_SIGMA, np.arange(len(counts)), counts.argmax())
        self._by_index = (self.index[:, None] == np.arange(len(counts))).astype(float)
        self._by_pool = (pool[self.index][:, None] == pool).astype(float)
        self.count = len(self.names) + np.isnan(q).sum()  # of the estimates that take up residual error

    def natural(self, points: Any) -> tuple[Any, Any, Any, Any]:
        """r, K, B0 and p."""
        values = dict(zip(self.names, np.exp(np.moveaxis(points, -1, 0)), strict=True))
        ones, fixed = np.ones(points.shape[:-1]), self.fixed
        r = values["r"] if "r" in values else fixed["r"] * ones
        capacity = values["K"] if "K" in values else fixed["K"] / self.unit * ones
        start = values["B0"] if "B0" in values else fixed["B0/K"] * capacity
        return r, capacity, start, values["p"] - 1 if "p" in values else fixed["p"]

    def biomass(self, points: Any) -> Any:
        """At the start of each year and of the next; NaN once the catches have exhausted it."""
        r, capacity, stock, shape = self.natural(points)
        history = [stock]
        for catch in self.catches:
            stock = stock + growth(stock, r, capacity, shape) - catch
            history.append(stock := np.where(stock.real > 0, stock, np.nan))
        return np.stack(history, axis=-1)

    def errors(self, points: Array, observed: Array) -> Errors:
        biomass = self.biomass(points)
        ratios = observed - np.log(biomass[:, self.time])
        weights = np.ones((1, len(self._known)))
        for _ in range(_SCORING_STEPS if self._known.any() else 1):
            log_q = np.where(
                np.isnan(self._fixed_log_q), _means(ratios, weights, self._by_index), self._fixed_log_q
            )
            residuals = ratios - log_q[:, self.index]
            variance = np.maximum(
                _means(residuals**2 - self._known, weights**2, self._by_pool), _LEAST_SIGMA**2
            )
            sigma = np.where(np.isnan(self._fixed_sigma), np.sqrt(variance), self._fixed_sigma)
            weights = 1 / (sigma[:, self.index] ** 2 + self._known)
        nll = (np.log(2 * np.pi / weights) + residuals**2 * weights).sum(axis=1) / 2
        return Errors(
            residuals, log_q, sigma, weights**-0.5, np.where(np.isfinite(nll + biomass[:, -1]), nll, np.inf)
        )

    def jacobian(self, points: Array, weights: Array) -> Array:
        """Of the fitted log index, by case, coordinate and observation."""
        biomass = self.biomass(points[:, None] + 1j * _TINY_STEP * np.eye(points.shape[1]))[:, :, self.time]
        jacobian = np.nan_to_num(biomass.imag / biomass.real / _TINY_STEP, posinf=0, neginf=0)
        taken_by_q = _means(jacobian, weights[:, None] ** 2, self._by_index) * np.isnan(self._fixed_log_q)
        return np.asarray(jacobian - taken_by_q[:, :, self.index])


class Backward(Likelihood):
    """With the last biomass as the coordinate in place of B0.

    Under given catches a stock below its level for MSY is unstable. Over a long series only a sliver of first biomasses
    then neither collapses nor recovers, while backwards in time the same path is stable.
    """

    def biomass(self, points: Any) -> Any:
        r, capacity, stock, shape = self.natural(points)
        history = [stock]
        for catch in self.catches[::-1]:
            history.append(capacity * _before_growth((history[-1] + catch) / capacity, r, shape))
        return np.stack(history[::-1], axis=-1)


def _before_growth(grown: Any, r: Any, shape: Any) -> Any:
    """The smaller B/K that grows to so much, or NaN. Growth is concave, so Newton's method finds it from below."""
    if np.ndim(shape) == 0 and shape == 1:
        discriminant = (1 + r) ** 2 - 4 * r * grown
        return 2 * grown / (1 + r + np.sqrt(np.where(discriminant.real > 0, discriminant, np.nan)))
    stock = grown / (1 + growth_rate(grown / 20, r, shape))
    for _ in range(_INVERSION_STEPS):
        rate = growth_rate(stock, r, shape)
        stock = stock + (step := (grown - stock * (1 + rate)) / (1 - r + (1 + shape) * rate))
    return np.where(np.abs(step / stock) < 1e-6, stock, np.nan)


def _means(values: Array, weights: Array, groups: Array) -> Array:
    """For each index, the weighted mean over its group of observations."""
    return (values * weights) @ groups / (weights @ groups)
