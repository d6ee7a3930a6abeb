"""The retrospective check: how the estimates for a year change as later data come in (Mohn 1999)."""

import logging
from dataclasses import dataclass
from typing import Any

import pandas as pd

from harvestopt.assessment.common.specification import Specification, require_enough
from harvestopt.assessment.data.series import Series
from harvestopt.assessment.estimation import estimate
from harvestopt.models.errors import ProblemError, in_words
from harvestopt.models.inputs import fields
from harvestopt.models.printable import Printable

QUANTITIES = ["biomass", "B/Bmsy", "F/Fmsy"]
_USUAL = -0.15, 0.20  # the rule of thumb of Hurtado-Ferro et al. (2015) for long-lived species
log = logging.getLogger("harvestopt")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Retrospective(Printable):
    """The same model fitted without its last years, from `Fit.retrospective`.

    Attributes
    ----------
    name : str
    rho : pandas.Series
        Mohn's rho for the biomass, B/Bmsy and F/Fmsy: the mean of the relative errors in `to_frame()`.
    histories : pandas.DataFrame
        Those quantities by each fit's last year and by year.
    warnings : tuple of str
    """

    name: str
    histories: pd.DataFrame
    warnings: tuple[str, ...]

    @property
    def rho(self) -> pd.Series:
        return self.to_frame().mean().rename("rho")

    def to_frame(self) -> pd.DataFrame:
        """For each shorter fit: its estimate for its last year, over the whole fit's for that year, less 1."""
        return _relative_errors(self.histories)

    def summary(self) -> str:
        values = in_words(f"{value:+.2f} for {name}" for name, value in self.rho.items())
        first = f"{self.name}: Mohn's rho over {len(self.to_frame())} years is {values}."
        meaning = "A value above 0 means that the latest estimate was too high, and was revised down as data came in."
        return "\n".join([first, meaning, *(f"Warning: {warning}" for warning in self.warnings)])


def retrospective(
    name: str, series: Series, specification: Specification, whole: pd.DataFrame, years: Any, seed: int
) -> Retrospective:
    years, last = fields.whole_number(years, "years", least=1), int(series.catch.index[-1])
    try:
        require_enough(series.without_the_last(years), specification)
    except ProblemError:
        raise ProblemError(
            f"Without its last {years} years the series is too short to fit. Give fewer years."
        ) from None
    histories, doubtful = {last: whole}, []
    for dropped in range(1, years + 1):
        log.info("fitting up to %d", last - dropped)
        shorter = series.without_the_last(dropped)
        found = estimate(shorter, specification.for_the_indices_of(series, shorter), 0, seed)
        histories[last - dropped] = found.history
        doubtful += [str(last - dropped)] if found.warnings else []
    table = pd.concat(
        {end: history[QUANTITIES].loc[:end] for end, history in histories.items()}, names=["last_year"]
    )
    rho = _relative_errors(table).mean()
    warnings = []
    if large := list(rho.index[~rho.between(*_USUAL)]):
        warnings.append(
            f"Rho for {in_words(large)} is outside the usual range of {_USUAL[0]} to {_USUAL[1]}, so the "
            f"latest estimates may be off in the same direction."
        )
    if doubtful:
        warnings.append(
            f"The fit has warnings of its own when it ends in {in_words(doubtful, 'or')}. Fit those with years=."
        )
    return Retrospective(name=name, histories=table, warnings=tuple(warnings))


def _relative_errors(histories: pd.DataFrame) -> pd.DataFrame:
    last, *ends = histories.index.unique("last_year")
    rows = [histories.loc[(end, end)] / histories.loc[(last, end)] - 1 for end in ends]
    return pd.DataFrame(rows, pd.Index(ends, name="last_year"))
