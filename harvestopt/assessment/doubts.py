"""Reasons not to trust an estimate."""

import numpy as np

from harvestopt.assessment.likelihood import Likelihood
from harvestopt.models.arrays import Array

_PLAUSIBLE = 1.92  # the rise in nll at the edge of a 95% interval
_REMEDIES = {
    "p": "Use the Schaefer or the Fox model.",
    "B0": 'If fishing began with the series, use initial="unfished".',
}
_AT_THE_LIMIT = 1e-2  # in the logarithm: within 1% of an end of the search
_FOX, _SCHAEFER = 1e-6, np.log(2)  # ln(1 + p); Fox's shape is the limit at zero
_HIGHEST_START = 1.3  # times K


def doubts_about(likelihood: Likelihood, point: Array, nll: float) -> list[str]:
    _, capacity, start, _ = likelihood.natural(point)
    unidentified = {name: _unidentified(likelihood, point, nll, k) for k, name in enumerate(likelihood.names)}
    if unidentified["K"]:  # B0 follows K
        unidentified.pop("B0", None)
    doubts = list(filter(None, unidentified.values()))
    if start > _HIGHEST_START * capacity:
        doubts.append(
            f"B0 is {start / capacity:.2g} times K, more than an unfished stock would hold. "
            + _REMEDIES["B0"]
        )
    return doubts


def _unidentified(likelihood: Likelihood, point: Array, nll: float, k: int) -> str:
    """By the profile likelihood: whether a very different value fits about as well, the others fitted anew."""
    name, ends = likelihood.names[k], (likelihood.lower[k], likelihood.upper[k])
    remedy = _REMEDIES.get(name, "Do not base advice on this fit alone.")
    if np.abs(point[k] - ends).min() < _AT_THE_LIMIT:
        trend = "down" if point[k] < np.mean(ends) else "up"
        return f"{name} is not identified: it runs {trend} to the limit of the search. {remedy}"
    if name == "p":
        shapes = (_FOX, _SCHAEFER)
        both = all(likelihood.search((k, value))[1][0] < nll + _PLAUSIBLE for value in shapes)
        return (
            f"p is not identified: the Schaefer and Fox shapes both fit about as well. {remedy}"
            if both
            else ""
        )
    values = {"a tenth of it": point[k] - np.log(10), "ten times it": point[k] + np.log(10)}
    alike = [
        label
        for label, value in values.items()
        if ends[0] <= value <= ends[1] and likelihood.search((k, value))[1][0] < nll + _PLAUSIBLE
    ]
    return f"{name} is not identified: {' or '.join(alike)} fits about as well. {remedy}" if alike else ""
