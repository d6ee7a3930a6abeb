"""The best fit, with a bootstrap of its residuals and a profile of each parameter."""

import numpy as np

from harvestopt.assessment.common.cases import Cases, Inference
from harvestopt.assessment.common.production import growth_rate
from harvestopt.assessment.common.specification import Specification
from harvestopt.assessment.data.series import Series
from harvestopt.assessment.observation_error.likelihood import Backward, Errors, Likelihood
from harvestopt.assessment.observation_error.search import descend, search
from harvestopt.models.arrays import Array
from harvestopt.solvers.errors import SolveError

_PLAUSIBLE = 1.92  # the rise in nll at the edge of a 95% interval
_REMEDIES = {
    "p": "Use the Schaefer or the Fox model.",
    "B0": 'If fishing began with the series, use initial="unfished".',
}
_AT_THE_LIMIT = 1e-2  # in the logarithm: within 1% of an end of the search
_SAME_NLL = 1e-4
_KNIFE_EDGE = 1e4
_FOX, _SCHAEFER = 1e-6, np.log(2)  # ln(1 + p); Fox's shape is the limit at zero


def maximum_likelihood(series: Series, specification: Specification, draws: int, seed: int) -> Inference:
    likelihood, best, nll = _best_fit(series, specification)
    if not np.isfinite(nll):
        fixed = ", and the values in fixed" if {"r", "K"} & specification.fixed.keys() else ""
        raise SolveError(
            f"No stock within the limits of the search can bear these catches. Check their units{fixed}."
        )
    doubts = {name: _unidentified(likelihood, best[0], nll, k) for k, name in enumerate(likelihood.names)}
    if doubts.get("K") or isinstance(likelihood, Backward):  # B0 follows K
        doubts.pop("B0", None)
    if (factor := _amplification(likelihood, best)) > _KNIFE_EDGE:
        doubts["path"] = (
            f"The fitted stock is on a knife edge: a change of one part in {factor:.0e} in an early year would halve "
            'or double it later. So the intervals mean little. Use process_error="estimate".'
        )
    errors = likelihood.errors(best, likelihood.observed)
    resampled = _cases(likelihood, *_bootstrap(likelihood, best, errors, draws, seed))
    return Inference(
        _cases(likelihood, best, errors), resampled, nll, list(filter(None, doubts.values())), []
    )


def _best_fit(series: Series, specification: Specification) -> tuple[Likelihood, Array, float]:
    """Backwards in time where that fits better, or as well and with a steadier path."""
    forward = Likelihood(series, specification.fixed)
    points, nll = search(forward)
    if "B0" in forward.names:
        backward = Backward(series, specification.fixed)
        is_unstable = _amplification(forward, points[:1]) > _KNIFE_EDGE
        to_beat = nll[0] + (_SAME_NLL if is_unstable else -_SAME_NLL)
        if search(backward, rough=True)[1][0] < to_beat:
            points, nll = search(backward)
            return backward, points[:1], float(nll[0])
    return forward, points[:1], float(nll[0])


def _amplification(likelihood: Likelihood, point: Array) -> float:
    """The most that a relative change in the biomass grows from one year to any later one."""
    r, capacity, _, shape = likelihood.natural(point)
    biomass = likelihood.biomass(point)[0]
    slopes = 1 - r + (1 + shape) * growth_rate(biomass[:-1] / capacity, r, shape)
    so_far = np.append(0, np.log(np.maximum(np.abs(slopes) * biomass[:-1] / biomass[1:], 1e-12)).cumsum())
    return float(np.exp((so_far - np.minimum.accumulate(so_far)).max()))


def _cases(likelihood: Likelihood, points: Array, errors: Errors) -> Cases:
    unit, (r, capacity, _, shape) = likelihood.unit, likelihood.natural(points)
    return Cases(
        r,
        unit * capacity,
        shape,
        unit * likelihood.biomass(points),
        np.exp(errors.log_q) / unit,
        errors.sigma,
    )


def _bootstrap(
    likelihood: Likelihood, best: Array, errors: Errors, draws: int, seed: int
) -> tuple[Array, Errors]:
    """Each index's standardised residuals are drawn with replacement, inflated by the share that the fit took up."""
    random, residuals, spread = np.random.default_rng(seed), errors.residuals[0], errors.spread[0]
    count = len(likelihood.observed)
    observed = np.tile(likelihood.observed - residuals, (draws, 1))
    inflation = np.sqrt(count / (count - likelihood.count))
    for index in np.unique(likelihood.index):
        own = likelihood.index == index
        observed[:, own] += (
            inflation * spread[own] * random.choice((residuals / spread)[own], (draws, own.sum()))
        )
    points = descend(likelihood, best.repeat(draws, axis=0), observed)[0]
    return points, likelihood.errors(points, observed)


def _unidentified(likelihood: Likelihood, point: Array, nll: float, k: int) -> str:
    """By the profile likelihood: whether a very different value fits about as well, the others fitted anew."""
    name, ends = likelihood.names[k], (likelihood.lower[k], likelihood.upper[k])
    remedy = _REMEDIES.get(name, "Do not base advice on this fit alone.")
    if np.abs(point[k] - ends).min() < _AT_THE_LIMIT:
        trend = "down" if point[k] < np.mean(ends) else "up"
        return f"{name} is not identified: it runs {trend} to the limit of the search. {remedy}"
    if name == "p":
        shapes = (_FOX, _SCHAEFER)
        both = all(search(likelihood, (k, value))[1][0] < nll + _PLAUSIBLE for value in shapes)
        return (
            f"p is not identified: the Schaefer and Fox shapes both fit about as well. {remedy}"
            if both
            else ""
        )
    values = {"a tenth of it": point[k] - np.log(10), "ten times it": point[k] + np.log(10)}
    alike = [
        label
        for label, value in values.items()
        if ends[0] <= value <= ends[1] and search(likelihood, (k, value))[1][0] < nll + _PLAUSIBLE
    ]
    return f"{name} is not identified: {' or '.join(alike)} fits about as well. {remedy}" if alike else ""
