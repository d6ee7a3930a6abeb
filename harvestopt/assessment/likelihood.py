"""The observation-error likelihood, ln I = ln q + ln B + N(0, σ²), and its maximum for many cases at once.

Given the biomass, each q and σ has a closed form. The rest, ln r, ln K, ln B0 and ln(1 + p), with biomass in
units of the mean catch, is found by Levenberg-Marquardt steps with geodesic acceleration (Transtrum & Sethna 2012).
A case stops when a lightly damped step changes its nll by less than the tolerance. All starts, profile points or
bootstrap draws step together, which is some fifty times quicker than a call of SciPy's optimiser for each.
"""

from typing import Any, NamedTuple

import numpy as np

from harvestopt.assessment.production import Model, growth
from harvestopt.assessment.series import Series
from harvestopt.models.arrays import Array, Mask

# Past r = 2 the unfished stock oscillates, and such a model fits the noise.
LIMITS = {"r": (1e-4, 2.0), "K": (1e-2, 1e5), "B0": (1e-2, 1e5), "p": (0.1, 11.0)}
_SAMPLES, _STARTS = 6000, 40
_MOST_STEPS = 400
# Of the nll: for the estimates; for a bootstrap draw; and for a profile, which is only compared with 1.92.
_TOLERANCE, _DRAW_TOLERANCE, _PROFILE_TOLERANCE = 1e-10, 1e-7, 1e-4
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-10, 1e12  # at the most, no step can gain
_AFTER_SUCCESS, _AFTER_FAILURE = 0.3, 4  # factors on the damping
_RIDGE = 1e-13  # of the trace, so that rounding cannot make the normal equations singular
_PROBE = 0.1  # of a step, for its second directional derivative
_LEAST_SIGMA = 1e-6  # an exact fit would have an infinite likelihood
_OWN_SIGMA = 6  # values; fewer could be fitted exactly, which would make the likelihood infinite
_TINY_STEP = 1e-30  # imaginary, for exact derivatives


class Errors(NamedTuple):
    """By case, then by observation or by index."""

    residuals: Array
    log_q: Array
    sigma: Array
    nll: Array


class Likelihood:
    def __init__(self, series: Series, model: Model, *, free_start: bool) -> None:
        self.model, self.unit = model, float(series.catch.mean())
        self.catches = series.catch.to_numpy() / self.unit
        self.names = ["r", "K", *(["B0"] if free_start else []), *(["p"] if model.shape is None else [])]
        self.lower, self.upper = np.log([LIMITS[name] for name in self.names]).T
        table = series.indices.to_numpy().T
        self.index, self.time = np.nonzero(np.isfinite(table))
        self.observed = np.log(table[self.index, self.time])
        counts = np.bincount(self.index)
        pool = np.where(counts >= _OWN_SIGMA, np.arange(len(counts)), counts.argmax())
        self._by_index = _averages(self.index, np.arange(len(counts)))
        self._by_pool = _averages(pool[self.index], pool)
        self.count = len(self.names) + len(counts)  # of the estimates that take up residual error

    def natural(self, points: Any) -> tuple[Any, Any, Any, Any]:
        """r, K, B0 and p."""
        values = dict(zip(self.names, np.exp(np.moveaxis(points, -1, 0)), strict=True))
        shape = values["p"] - 1 if "p" in values else self.model.shape
        return values["r"], values["K"], values.get("B0", values["K"]), shape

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
        log_q = ratios @ self._by_index
        residuals = ratios - log_q[:, self.index]
        sigma = np.sqrt(np.maximum(residuals**2 @ self._by_pool, _LEAST_SIGMA**2))
        each = sigma[:, self.index]
        nll = (np.log(2 * np.pi) / 2 + np.log(each) + (residuals / each) ** 2 / 2).sum(axis=1)
        return Errors(residuals, log_q, sigma, np.where(np.isfinite(nll + biomass[:, -1]), nll, np.inf))

    def search(self, profiled: tuple[int, float] | None = None) -> tuple[Array, Array]:
        """Local optima and their nll, best first, from the best of a wide sample. One coordinate may be fixed."""
        shares = np.random.default_rng(0).uniform(size=(_SAMPLES, 4))
        spread = {
            "r": np.log(0.01) + np.log(180) * shares[:, 0],
            "K": np.log(1.5) + np.log(2000) * shares[:, 1] ** 1.5,
        }
        spread |= {
            "B0": spread["K"] + np.log(0.1) + np.log(20) * shares[:, 2],
            "p": np.log(0.5) + 2 * shares[:, 3],
        }
        points = np.clip(np.column_stack([spread[name] for name in self.names]), self.lower, self.upper)
        fixed = np.zeros(len(self.names), bool)
        if profiled:
            points[:, profiled[0]], fixed[profiled[0]] = profiled[1], True
        # The best in each band of r: the best of all may lie in a single valley.
        ranked = np.argsort(self.errors(points, self.observed).nll)
        bands = (shares[ranked, 0] * 8).astype(int)
        starts = np.concatenate([ranked[bands == band][: _STARTS // 8] for band in range(8)])
        points, nll = self.descend(
            points[starts],
            np.tile(self.observed, (len(starts), 1)),
            fixed,
            _PROFILE_TOLERANCE if profiled else _TOLERANCE,
        )
        return points[np.argsort(nll)], np.sort(nll)

    def descend(
        self, points: Array, observed: Array, fixed: Mask | bool = False, tolerance: float = _DRAW_TOLERANCE
    ) -> tuple[Array, Array]:
        points, nll = points.copy(), self.errors(points, observed).nll
        damping = np.full(len(points), _FIRST_DAMPING)
        eye = np.eye(points.shape[1])
        live = np.flatnonzero(np.isfinite(nll))
        for _ in range(_MOST_STEPS if tolerance < _DRAW_TOLERANCE else _MOST_STEPS // 4):
            if not len(live):
                break
            here, data = points[live], observed[live]
            errors, jacobian = self.errors(here, data), self._jacobian(here)
            weights = 1 / errors.sigma[:, self.index]
            jacobian *= weights[:, None]
            descent = np.einsum("cko,co->ck", jacobian, errors.residuals * weights)
            free = ~(fixed | np.where(descent > 0, here >= self.upper, here <= self.lower))
            jacobian *= free[:, :, None]
            normal = jacobian @ jacobian.swapaxes(1, 2)
            normal += (damping[live] + _RIDGE * np.trace(normal, axis1=1, axis2=2))[:, None, None] * eye

            def least_squares_step(gaps: Array, normal: Array = normal, jacobian: Array = jacobian) -> Any:
                return np.linalg.solve(normal, jacobian @ np.nan_to_num(gaps)[:, :, None])[:, :, 0]

            # The valleys are narrow and curved, so a second solve corrects the step to follow them.
            step = least_squares_step(errors.residuals * weights)
            change = (self.errors(here + _PROBE * step, data).residuals - errors.residuals) * weights
            step += least_squares_step(
                (1 / _PROBE) ** 2 * (change + _PROBE * np.einsum("cko,ck->co", jacobian, step))
            )
            trial = np.clip(here + step, self.lower, self.upper)
            gain = nll[live] - self.errors(trial, data).nll
            better = gain > 0
            points[live[better]], nll[live[better]] = trial[better], (nll[live] - gain)[better]
            settled = (np.abs(gain) < tolerance) & (damping[live] < 1) | (damping[live] > _MOST_DAMPING)
            damping[live] = np.maximum(
                damping[live] * np.where(better, _AFTER_SUCCESS, _AFTER_FAILURE), _LEAST_DAMPING
            )
            live = live[~settled]
        return points, nll

    def _jacobian(self, points: Array) -> Array:
        """Of the fitted log index, by case, coordinate and observation."""
        biomass = self.biomass(points[:, None] + 1j * _TINY_STEP * np.eye(points.shape[1]))[:, :, self.time]
        jacobian = np.nan_to_num(biomass.imag / biomass.real / _TINY_STEP, posinf=0, neginf=0)
        return jacobian - (jacobian @ self._by_index)[:, :, self.index]


def _averages(group_of_observation: Any, group_of_index: Any) -> Array:
    """The matrix that gives each index the mean over its group of observations."""
    members = group_of_observation[:, None] == group_of_index
    return members / members.sum(axis=0)
