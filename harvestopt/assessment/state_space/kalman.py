"""The likelihood of the state-space model, by an extended Kalman filter on ln(B/K), for many parameters at once.

    B' = (B + g(B) - C) exp(η - s²/2),  η ~ N(0, s²);        ln I = ln q + ln B + N(0, σ² + se²)

Each year's step is linearised at the filtered mean. A year's indices are first merged into one observation, weighted by
their precisions. Paths of the biomass are drawn backwards from the filtered normals.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvestopt.assessment.common.production import growth_rate
from harvestopt.assessment.data.series import Series
from harvestopt.models.arrays import Array

_NO_PRECISION = 1e-300  # in a year without an index


class Year(NamedTuple):
    """Means and variances of ln(B/K), before and after its indices are seen."""

    predicted: Array
    predicted_variance: Array
    mean: Array
    variance: Array
    jacobian: Array  # of the step that led here


class Filter:
    def __init__(self, series: Series, q: Sequence[str], sigma: Sequence[str]) -> None:
        self._catches, self._q, self._sigma = series.catch.to_numpy(), q, sigma
        self._indices = []  # of each: the places of its years, its logarithms, and their known variances
        for name, index in series.indices.items():
            times = np.flatnonzero(index.notna())
            variances = series.errors[name].to_numpy()[times, None] ** 2
            alike = np.ptp(variances) == 0  # then one row serves for all years
            self._indices.append(
                (times, np.log(index.to_numpy()[times, None]), variances[:1] if alike else variances)
            )

    def run(self, values: Mapping[str, Any], count: int) -> tuple[Array, list[Year]]:
        """The log-likelihood at `count` points, which is -inf where the catches exhaust the stock; and each year."""
        observed, precision, log_likelihood = self._merged(values, count)
        r, shape, noise = values["r"], values["p"], values["process_error"] ** 2
        catches, drift = self._catches[:, None] / values["K"], noise / 2
        predicted = np.log(values["B0/K"]) + np.zeros(count)
        spread = np.zeros(count)
        jacobian = np.ones(count)
        years, surprises, ratios = [], np.empty_like(observed), np.empty_like(observed)
        for t in range(len(observed)):
            surprise = np.subtract(observed[t], predicted, out=surprises[t])
            ratio = np.add(1, spread * precision[t], out=ratios[t])
            variance = spread / ratio
            mean = predicted + variance * precision[t] * surprise
            years.append(Year(predicted, spread, mean, variance, jacobian))
            if t < len(catches):
                stock = np.exp(mean)
                rate = growth_rate(stock, r, shape)
                left = stock * (1 + rate) - catches[t]
                jacobian = stock * (1 - r + (1 + shape) * rate) / left
                predicted, spread = np.log(left) - drift, jacobian * jacobian * variance + noise
        log_likelihood -= (np.log(ratios) + surprises**2 * precision / ratios).sum(axis=0) / 2
        return np.where(np.isfinite(log_likelihood), log_likelihood, -np.inf), years

    def _merged(self, values: Mapping[str, Any], count: int) -> tuple[Array, Array, Array]:
        """By year and point: one observation, and its precision. Then the log-likelihood of the scatter about it."""
        precision = np.full((len(self._catches) + 1, count), _NO_PRECISION)
        weighted, squares = np.zeros_like(precision), np.zeros(count)
        for (times, logarithms, known), q, sigma in zip(self._indices, self._q, self._sigma, strict=True):
            variances = known + values[sigma] ** 2
            observed = logarithms - np.log(values[q] * values["K"])
            precision[times] += 1 / variances
            weighted[times] += (scaled := observed / variances)
            squares += (scaled * observed).sum(axis=0) + len(times) * np.log(2 * np.pi * variances).mean(
                axis=0
            )
        merged = weighted / precision
        return merged, precision, ((merged * weighted).sum(axis=0) - squares) / 2


def drawn_paths(years: list[Year], random: np.random.Generator) -> Array:
    """B/K by point and year, given all the data."""
    mean, variance, path = years[-1].mean, years[-1].variance, list[Array]()
    for year, following in zip(years[::-1], [None, *years[:0:-1]], strict=True):
        if following:
            gain = np.nan_to_num(year.variance * following.jacobian / following.predicted_variance)
            mean = year.mean + gain * (path[-1] - following.predicted)
            variance = np.maximum(year.variance * (1 - gain * following.jacobian), 0)
        path.append(mean + np.sqrt(variance) * random.standard_normal(len(mean)))
    return np.exp(np.transpose(path[::-1]))
