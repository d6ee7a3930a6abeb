"""Many possible stocks, from a bootstrap or a posterior, and the quantities that follow from each."""

from typing import Any, NamedTuple

import pandas as pd

from harvestopt.assessment.common.production import MODELS, peak
from harvestopt.assessment.common.specification import Specification, of_each_index
from harvestopt.assessment.data.series import Series
from harvestopt.models.arrays import Array


class Cases(NamedTuple):
    """In the user's units. Each has a row for each case, or is one number for all."""

    r: Any
    capacity: Any
    shape: Any
    biomass: Array  # by year, and for the year after
    q: Array  # by index
    sigma: Array
    process_error: Any = 0.0

    def quantities(self, series: Series, specification: Specification) -> pd.DataFrame:
        table: dict[str, Any] = {"r": self.r, "K": self.capacity, "B0": self.biomass[:, 0]}
        table |= {"p": self.shape} if MODELS[specification.model].shape is None else {}
        for name, columns in (("q", self.q), ("sigma", self.sigma)):
            table |= dict(zip(of_each_index(series, name), columns.T, strict=True))
        table |= {"process_error": self.process_error} if specification.has_process_error else {}
        level, rate, status = self._level, self._rate, self.by_year(series)
        table |= {"msy": self.msy, "B_msy": level, "F_msy": rate, "B_next": self.biomass[:, -1]}
        table |= {"B/Bmsy": status["B/Bmsy"].iloc[:, -1], "F/Fmsy": status["F/Fmsy"].iloc[:, -2]}
        return pd.DataFrame(table)

    def by_year(self, series: Series) -> dict[str, pd.DataFrame]:
        biomass = pd.DataFrame(self.biomass, columns=series.indices.index)
        return {
            "biomass": biomass,
            "B/Bmsy": biomass.div(self._level, axis=0),
            "F/Fmsy": biomass.rdiv(series.catch.reindex(biomass.columns)).div(self._rate, axis=0),
        }

    @property
    def msy(self) -> Any:
        return self._level * self._rate

    @property
    def _level(self) -> Any:
        return self.capacity * peak(self.shape)

    @property
    def _rate(self) -> Any:
        return self.r / (1 + self.shape)


class Inference(NamedTuple):
    """What either way of fitting gives."""

    centre: Cases  # whose medians are the estimates
    spread: Cases  # whose quantiles are the intervals
    nll: float
    doubts: list[str]
    notes: list[str]
