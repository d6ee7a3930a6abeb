"""The model that is to be fitted: its growth, its process error, and what is known beforehand."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from harvestopt.assessment.common.production import MODELS
from harvestopt.assessment.data.series import Series
from harvestopt.models import limits
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.inputs import fields
from harvestopt.models.inputs.shocks import Shock, read_shock

ESTIMATE = "estimate"
# Past r = 2 the unfished stock oscillates, and such a model fits the noise.
RANGES = {"r": (0.0, 2.0), "p": (-0.9, 10.0), "B0/K": (0.0, 10.0), "process_error": (0.0, 2.0)}
_SPARE_VALUES = 3  # beyond the number of estimates


class Specification(NamedTuple):
    model: str
    initial: str
    priors: Mapping[str, Shock]
    fixed: Mapping[str, float]  # with all that `model`, `initial` and `process_error` fix

    @property
    def has_process_error(self) -> bool:
        return self.fixed.get("process_error") != 0

    @property
    def is_sampled(self) -> bool:
        return self.has_process_error or bool(self.priors)

    def for_the_indices_of(self, whole: Series, part: Series) -> "Specification":
        """For a part of the series that may have lost some of its indices."""
        names: dict[str, str | None] = {}
        for kind in ("q", "sigma"):
            kept = dict(zip(part.indices, of_each_index(part, kind), strict=True))
            names |= {
                old: kept.get(index)
                for index, old in zip(whole.indices, of_each_index(whole, kind), strict=True)
            }

        def renamed(given: Mapping[str, Any]) -> dict[str, Any]:
            return {new: value for name, value in given.items() if (new := names.get(name, name))}

        return self._replace(priors=renamed(self.priors), fixed=renamed(self.fixed))


def range_of(name: str) -> tuple[float, float]:
    return RANGES.get(name, (0.0, np.inf))


def of_each_index(series: Series, name: str) -> list[str]:
    """The names of the indices' q or sigma."""
    return [f"{name}_{index}" for index in series.indices] if series.indices.shape[1] > 1 else [name]


def read_model(model: Any, initial: Any) -> tuple[str, str]:
    model = re.sub(r"[_ ]", "-", fields.text(model, "model").casefold())
    require_known([model], MODELS, "a production model")
    require_known([initial], ("free", "unfished"), "a choice for initial")
    return model, initial


def read_specification(
    series: Series, model: str, initial: str, process_error: Any, priors: Any, fixed: Any
) -> Specification:
    believed = {name: _read_prior(prior, name) for name, prior in _by_name(series, priors, "priors").items()}
    given = {name: _read_fixed(value, name) for name, value in _by_name(series, fixed, "fixed").items()}
    for name in sorted(believed.keys() & given.keys()):
        raise ProblemError(f'"{name}" is in both priors and fixed. Leave it out of one.')
    implied: dict[str, tuple[float, str]] = {}
    if (shape := MODELS[model].shape) is not None:
        implied["p"] = shape, f'model="{model}" fixes it at {shape:g}. Use model="pella-tomlinson"'
    if initial == "unfished":
        implied["B0/K"] = 1.0, 'initial="unfished" fixes it at 1. Use initial="free"'
    if (sigma := _read_process_error(process_error)) is not None:
        implied["process_error"] = (
            sigma,
            f'process_error fixes it at {sigma:g}. Use process_error="{ESTIMATE}"',
        )
    for name, (value, remedy) in implied.items():
        if name in believed or given.setdefault(name, value) != value:
            raise ProblemError(f'"{name}" is in {"priors" if name in believed else "fixed"}, but {remedy}.')
    return Specification("fox" if given.get("p") == 0 else model, initial, believed, given)


def require_enough(series: Series, specification: Specification) -> None:
    unknown = sum(name not in specification.fixed for name in ("r", "K", "B0/K", "p", "process_error"))
    needed = unknown + max(1, series.indices.shape[1]) + _SPARE_VALUES
    if (count := int(series.indices.count().sum())) < needed:
        raise ProblemError(
            f"There are {count} index values, and this model needs {needed}. Give a longer series."
        )
    limits.require_at_most(count, limits.INDEX_VALUES, "The number of index values", "Use fewer indices.")
    if specification.is_sampled:
        limits.require_at_most(
            len(series.catch), limits.SAMPLED_YEARS, "The number of years", "Choose some with years=."
        )
        limits.require_at_most(
            series.indices.shape[1],
            limits.SAMPLED_INDICES,
            "The number of indices",
            "Choose some with index=.",
        )


def _read_process_error(value: Any) -> float | None:
    """None if it is to be estimated."""
    if isinstance(value, str) and value.casefold() == ESTIMATE:
        return None
    most = RANGES["process_error"][1]
    if isinstance(value, str | bool | None) or not 0 <= fields.number(value, "process_error") <= most:
        raise ProblemError(
            f'process_error is {fields.brief(value)}. Give "{ESTIMATE}", or the standard deviation of its '
            f"logarithm, from 0 to {most:g}, such as 0.1."
        )
    return float(value)


def _by_name(series: Series, given: Any, where: str) -> dict[str, Any]:
    """A plain "q" or "sigma" is for each index that has no entry of its own."""
    entries = dict(fields.items(given, where))
    own = {name: of_each_index(series, name) for name in ("q", "sigma")}
    known = ["r", "K", "B0/K", "p", "process_error", "q", "sigma", *own["q"], *own["sigma"]]
    require_known(entries, known, f"a parameter, so it cannot be in {where}")
    shared = {each: entries[name] for name in own if name in entries for each in own[name]}
    return shared | {name: value for name, value in entries.items() if name not in own}


def _read_prior(value: Any, name: str) -> Shock:
    where = f'priors["{name}"]'
    prior = read_shock(value, where)
    if prior.is_discrete():
        raise ProblemError(f"{where} is discrete. Give a continuous distribution, or one value in fixed.")
    low, high = range_of(name)
    if np.diff(prior.probabilities_below(np.array([low, high]))).item() < 0.5:
        raise ProblemError(
            f"{where} lies mostly outside the range of {name}, from {low:g} to {high:g}. Correct its numbers: "
            "those of a lognormal, mu and sigma, are of the logarithm."
        )
    return prior


def _read_fixed(value: Any, name: str) -> float:
    number, (low, high) = fields.number(value, f'fixed["{name}"]'), range_of(name)
    if not low <= number <= high or (number == 0 and name not in ("p", "process_error")):
        upper = f" and at most {high:g}" if high < np.inf else ""
        raise ProblemError(f'fixed["{name}"] is {number:g}. Give a number above {low:g}{upper}.')
    return number
