"""A shock's distribution, kept as the plain keys of a problem file so that it can be saved and compared."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.inputs import fields

_Array = NDArray[np.float64]
_EXAMPLES = {
    "lognormal": "mean = 1, sigma = 0.2",
    "normal": "mean = 0, sd = 0.1",
    "uniform": "low = 0.8, high = 1.2",
    "discrete": "values = [0.5, 1.1], probabilities = [0.2, 0.8]",
}
_FORMS = {
    "lognormal": [{"mean", "sigma"}, {"mean", "sd"}, {"mu", "sigma"}],
    "normal": [{"mean", "sd"}],
    "uniform": [{"low", "high"}],
    "discrete": [{"values", "probabilities"}, {"values"}],
}
_SCIPY = "scipy."
_MOST_VALUES = 40  # of a discrete distribution, that are each a node of the quadrature
_NEGLIGIBLE_TAIL = 1e-7  # the probability of the outcomes that are left out on each side
_MOST_STEPS, _LEAST_TAIL = (
    100_000,
    1e-15,
)  # in a table of quantiles, and the probability beyond each of its ends
_GUARDED_TAIL = 0.001  # constraints are kept against all but this, on each side
_FARTHEST_NODE = 7  # standard deviations; further out, the probability rounds to one
_TYPED_ACCURACY = 1e-6  # to which probabilities must sum to one


class Shock(Mapping[str, Any]):
    def __init__(self, keys: Mapping[str, Any]) -> None:
        self._keys = dict(keys)

    def __getitem__(self, key: str) -> Any:
        return self._keys[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return repr(self._keys)

    def mean(self) -> float:
        return self._mean

    def quantiles(self, probabilities: _Array) -> _Array:
        if self._steps is None:
            return np.asarray(self._frozen.ppf(probabilities), float)
        values, cumulative = self._steps
        return values[np.minimum(cumulative.searchsorted(probabilities), len(values) - 1)]

    def is_discrete(self) -> bool:
        return self["distribution"] == "discrete" or hasattr(self._frozen, "pmf")

    def is_bounded(self) -> bool:
        return self["distribution"] == "discrete" or bool(np.isfinite(self._frozen.support()).all())

    def probabilities_below(self, values: _Array) -> _Array:
        """Or at them. It is not for a listed distribution."""
        return np.asarray(self._frozen.cdf(values), float)

    def quadrature(self, count: int) -> tuple[_Array, _Array]:
        """Nodes and weights: every outcome if they are few, else a Gauss rule mapped through the quantiles."""
        from scipy.special import ndtr

        if self._few_outcomes:
            return self._few_outcomes
        if self.is_bounded():
            nodes, weights = np.polynomial.legendre.leggauss(count)
            return self.quantiles((nodes + 1) / 2), weights / 2
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return self.quantiles(ndtr(nodes.clip(-_FARTHEST_NODE, _FARTHEST_NODE))), weights / weights.sum()

    def has_few_outcomes(self) -> bool:
        return self._few_outcomes is not None

    def extremes(self) -> _Array:
        """What to guard against: each listed outcome, or the ends of the range, or its 0.1% and 99.9% points."""
        if self["distribution"] == "discrete":
            return self._outcomes[0]
        ends = np.array(self._frozen.support(), float)
        return (
            ends if np.isfinite(ends).all() else self.quantiles(np.array([_GUARDED_TAIL, 1 - _GUARDED_TAIL]))
        )

    @cached_property
    def _mean(self) -> float:
        return float(np.dot(*self._outcomes) if self["distribution"] == "discrete" else self._frozen.mean())

    @cached_property
    def _steps(self) -> tuple[_Array, _Array] | None:
        """A discrete distribution's values and cumulative probabilities. SciPy searches for each quantile anew."""
        if self["distribution"] == "discrete":
            return self._outcomes[0], self._outcomes[1].cumsum()
        if self.is_discrete() and self._frozen.stats("k") < np.inf:  # or else its far quantiles take for ever
            low, high = self._frozen.ppf([_LEAST_TAIL, 1 - _LEAST_TAIL])
            if high - low < _MOST_STEPS:
                return (values := np.arange(low, high + 1)), self._frozen.cdf(values)
        return None

    @cached_property
    def _few_outcomes(self) -> tuple[_Array, _Array] | None:
        if self["distribution"] == "discrete":
            return self._outcomes
        if hasattr(self._frozen, "pmf"):
            low, high = self.quantiles(np.array([_NEGLIGIBLE_TAIL, 1 - _NEGLIGIBLE_TAIL]))
            values = np.arange(low, min(high, low + _MOST_VALUES) + 1)
            if values[-1] == high:
                return values, self._frozen.pmf(values) / self._frozen.pmf(values).sum()
        return None

    @cached_property
    def _outcomes(self) -> tuple[_Array, _Array]:
        values = np.array(self["values"])
        weights = np.array(self.get("probabilities", np.ones(len(values))))
        order = np.flatnonzero(weights)[np.argsort(values[weights > 0])]
        return values[order], weights[order] / weights.sum()

    @cached_property
    def _frozen(self) -> Any:
        from scipy import stats

        keys = dict(self)
        match keys.pop("distribution"):
            case "normal":
                return stats.norm(keys["mean"], keys["sd"])
            case "uniform":
                return stats.uniform(keys["low"], keys["high"] - keys["low"])
            case "lognormal":
                sigma = (
                    keys["sigma"]
                    if "sigma" in keys
                    else np.sqrt(np.log1p(np.square(keys["sd"] / keys["mean"])))
                )
                median = np.exp(keys["mu"]) if "mu" in keys else keys["mean"] * np.exp(-np.square(sigma) / 2)
                return stats.lognorm(sigma, scale=median)
            case name:
                return getattr(stats, name.removeprefix(_SCIPY))(**keys)


def read_shock(value: Any, where: str) -> Shock:
    if isinstance(value, Shock):
        return value
    keys = dict(value) if isinstance(value, Mapping) else _from_scipy(value, where)
    if "distribution" not in keys:
        raise ProblemError(f"{where} names no distribution. Write {_example('lognormal')}.")
    name = fields.text(keys.pop("distribution"), f"The distribution of {where}")
    if not name.startswith(_SCIPY):
        require_known([name], _FORMS, f"a distribution, in {where}")
        if set(keys) not in _FORMS[name]:
            forms = ", or ".join(" and ".join(sorted(form, key=len)) for form in _FORMS[name])
            raise ProblemError(
                f"{where} has {', '.join(keys) or 'no numbers'}. Give {forms}: {_example(name)}."
            )
    for key, entry in keys.items():
        label = f"{key} in {where}"
        keys[key] = (
            fields.several(entry, label, fields.number) if name == "discrete" else fields.number(entry, label)
        )
    shock = Shock({"distribution": name, **keys})
    _check(shock, where)
    return shock


def _example(name: str) -> str:
    return f'{{distribution = "{name}", {_EXAMPLES[name]}}}'


def _from_scipy(value: Any, where: str) -> dict[str, Any]:
    from scipy import stats

    family: Any = getattr(value, "dist", value)
    if hasattr(family, "xk"):  # rv_discrete(values=...)
        shift = value.mean() - family.mean()
        return {"distribution": "discrete", "values": family.xk + shift, "probabilities": family.pk}
    name = getattr(family, "name", None)
    if family is value or type(family) is not type(getattr(stats, str(name), None)):
        raise ProblemError(
            f"{where} is a {type(value).__name__}. Give a frozen distribution of scipy.stats, such as "
            f"uniform(0.8, 0.4), or a mapping such as {_example('discrete')}."
        )
    order = [*(getattr(family, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
    return {"distribution": _SCIPY + str(name), **dict(zip(order, value.args, strict=False)), **value.kwds}


@np.errstate(all="ignore")
def _check(shock: Shock, where: str) -> None:
    name = shock["distribution"]
    if name == "discrete":
        count = len(shock["values"])
        weights = np.array(shock.get("probabilities", np.ones(count) / count))
        if (
            not count
            or len(weights) != count
            or weights.min() < 0
            or abs(weights.sum() - 1) > _TYPED_ACCURACY
        ):
            raise ProblemError(f"{where} needs a probability for each value, none negative, that sum to 1.")
        return
    for key in ("sd", "sigma", "mean" if name == "lognormal" else "scale"):
        if shock.get(key, 1) <= 0:
            raise ProblemError(f"{key} in {where} is {shock[key]:g}. Give a number above 0.")
    if name == "uniform" and shock["low"] >= shock["high"]:
        raise ProblemError(f"{where} has low at or above high. Write {_example(name)}.")
    if name.startswith(_SCIPY):
        from scipy import stats

        if not isinstance(
            getattr(stats, name.removeprefix(_SCIPY), None), stats.rv_continuous | stats.rv_discrete
        ):
            raise ProblemError(
                f'{where} names "{name}", which is not a distribution of scipy.stats. Correct it.'
            )
    try:
        mean = shock.mean()
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"{where} does not have the numbers that {name} takes ({error}). Correct them."
        ) from None
    if not math.isfinite(mean):
        raise ProblemError(
            f"{where} has no finite mean. Check its numbers, or choose a distribution that has one."
        )
