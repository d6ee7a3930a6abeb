"""A series and a specification, fitted in the way that they call for, and summed up as tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from harvestopt.assessment.common.cases import Cases
from harvestopt.assessment.common.doubts import absurdities
from harvestopt.assessment.common.specification import Specification, require_enough
from harvestopt.assessment.data.series import Series
from harvestopt.assessment.observation_error.maximum import maximum_likelihood
from harvestopt.assessment.state_space.posterior import posterior

_RUNS_TOGETHER = 0.5  # lag-one autocorrelation


class Estimates(NamedTuple):
    intervals: pd.DataFrame
    history: pd.DataFrame
    residuals: pd.DataFrame
    cases: pd.DataFrame  # a row of quantities for each bootstrap draw, or each sample of the posterior
    nll: float
    warnings: list[str]
    notes: list[str]


@np.errstate(all="ignore")
def estimate(series: Series, specification: Specification, draws: int, seed: int) -> Estimates:
    require_enough(series, specification)
    inference = (posterior if specification.is_sampled else maximum_likelihood)(
        series, specification, draws, seed
    )
    centre, cases = (each.quantities(series, specification) for each in (inference.centre, inference.spread))
    intervals = _intervals(centre, cases).rename_axis("quantity")
    by_year = inference.centre.by_year(series)
    history = _intervals(by_year.pop("biomass"), inference.spread.by_year(series)["biomass"])
    history = history.rename(columns={"estimate": "biomass"}).rename_axis("year")
    history = history.assign(catch=series.catch, **{name: table.median() for name, table in by_year.items()})
    residuals = _residuals(series, inference.centre)
    warnings = inference.doubts + absurdities(intervals["estimate"], history)
    notes = _about_indices(residuals) + inference.notes
    return Estimates(intervals, history, residuals, cases, inference.nll, warnings, notes)


def _intervals(centre: pd.DataFrame, spread: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimate": centre.median(), "lower": spread.quantile(0.025), "upper": spread.quantile(0.975)}
    )


def _residuals(series: Series, centre: Cases) -> pd.DataFrame:
    table = series.indices.to_numpy()
    index, time = np.nonzero(np.isfinite(table.T))
    fitted = np.median(centre.q[:, index] * centre.biomass[:, time], axis=0)
    return pd.DataFrame(
        {
            "year": series.indices.index[time],
            "index": series.indices.columns[index],
            "observed": table[time, index],
            "fitted": fitted,
            "residual": np.log(table[time, index] / fitted),
        }
    )


def _about_indices(residuals: pd.DataFrame) -> list[str]:
    counts = residuals.groupby("index", sort=False).size()
    notes = ["Index: " + ", ".join(f'"{name}" ({count} values)' for name, count in counts.items()) + "."]
    before = residuals.groupby("index")["residual"].shift()
    if (
        correlation := (before * residuals["residual"]).sum() / (residuals["residual"] ** 2).sum()
    ) > _RUNS_TOGETHER:
        notes.append(
            f"Residuals come in runs (autocorrelation {correlation:.2f}), so the intervals are too narrow."
        )
    return notes
