"""Values that come labelled by year, put in the order of a problem's periods. docs/keys.md gives the rules."""

import datetime
import math
import re
from collections import Counter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.models.errors import ProblemError

YEAR_WORDS = {"year", "years", "yr", "season", "année", "annee", "año", "ano", "anno", "jahr", "år"}
TIME_WORDS = {"time", "period"}
FIRST_CALENDAR_YEAR = 1000  # a lower label, in an index with no name, may be the number of a row
_MOST_DIGITS = 9  # of a label that can be a period
_LABEL = re.compile(r"(-?\d+)(\.0*)?|(\d{4})[-/–]\d.*")  # 7, 2030, 2030/31 or 2030-01-01


class Dated(tuple[float, ...]):
    """Values in the order of some periods. They keep their `source`, so that other periods can be matched later."""

    source: pd.Series


def is_time_heading(heading: object) -> bool:
    words = re.findall(r"[^\W\d_]+", str(heading).casefold())
    return " ".join(words) in {*TIME_WORDS, *YEAR_WORDS, "date", "t", "calendar year", "fishing year"}


def in_period_order(values: Any, where: str, first_period: int, horizon: float | None) -> Any:
    """A Series indexed by year as its values for these periods. Anything else is returned as it is."""
    if not isinstance(values, pd.Series) or horizon is None or not len(values):
        return values
    labels = list(map(_year, values.index))
    years = np.array([year for year in labels if year is not None])
    if len(years) < len(labels) or np.array_equal(years, np.arange(len(years))):
        return values
    dates = not pd.api.types.is_numeric_dtype(values.index)
    order = np.lexsort((values.index.astype(str), years)) if dates else np.argsort(years, kind="stable")
    years, by_time = years[order], values.to_numpy()[order]
    calendar = years[0] >= FIRST_CALENDAR_YEAR
    dated = calendar or is_time_heading(values.index.name)

    stop = first_period + int(horizon) if math.isfinite(horizon) else max(years[-1], first_period) + 1
    wanted = (years >= first_period) & (years < stop)
    if len(np.unique(years[wanted])) == wanted.sum() == stop - first_period:
        return by_time[wanted]
    if years[0] == first_period and len(years) == horizon and _is_regular(years):
        return by_time
    same_calendar = first_period != 0 and (wanted.any() or (calendar and first_period >= FIRST_CALENDAR_YEAR))
    if not (same_calendar and (dated or years[0] > 0)):
        return by_time if dated else values
    counts = Counter(years.tolist())
    year = next(year for year in range(first_period, stop) if counts[year] != 1)
    raise ProblemError(
        f"{where} has {f'{counts[year]} values' if counts[year] else 'no value'} for {year}. Give one for each period "
        f"from {first_period} to {stop - 1}, or values without years to have them taken in order."
    )


def before_first_period(values: Any, where: str, first_period: int) -> Any:
    """Likewise for the periods that lead up to the first, as far back as a Series goes."""
    if not isinstance(values, pd.Series):
        return values
    years = [year for year in map(_year, values.index) if year is not None]
    if first_period == 0 or len(years) < len(values):
        return in_period_order(values, where, 0, len(values))
    count = max(1, sum(year < first_period for year in years))
    return in_period_order(values, where, first_period - count, count)


def _year(label: Any) -> int | None:
    if isinstance(label, datetime.date | pd.Period):
        return None if label is pd.NaT else label.year
    if isinstance(label, Real) and not isinstance(label, bool):
        return (
            int(float(label)) if float(label).is_integer() and abs(float(label)) < 10**_MOST_DIGITS else None
        )
    match = _LABEL.fullmatch(label.strip()) if isinstance(label, str) else None
    return int(match[1] or match[3]) if match and len(match[1] or "") <= _MOST_DIGITS else None


def _is_regular(years: np.ndarray) -> bool:
    """Whether the periods are all several years long, or all the same part of a year."""
    distinct, counts = np.unique(years, return_counts=True)
    steps = np.unique(np.diff(distinct))
    if counts.max() == 1:
        return len(steps) == 1
    whole_years = counts[1:-1] if len(counts) > 2 else counts.max(keepdims=True)
    return bool((steps == 1).all() and (whole_years == counts.max()).all() and counts[[0, -1]].max() > 1)
