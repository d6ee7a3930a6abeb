"""Values that come labelled by year, put in the order of a problem's periods. docs/keys.md gives the rules."""

import datetime
import math
import re
from collections import Counter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.models.errors import ProblemError, briefly_listed
from harvestopt.models.files.cells import folded

YEAR_WORDS = {"year", "years", "yr", "season", "année", "annee", "año", "ano", "anno", "jahr", "år"}
TIME_WORDS = {"time", "period"}
FIRST_CALENDAR_YEAR = 1000  # a lower label, in an index with no name, may be the number of a row
_LAST_CALENDAR_YEAR = 3000
_MOST_DIGITS = 9  # of a label that can be a period
_COUNTED = re.compile(
    r"(?P<word>x|t|y|yr|year|period|time)?[ ._]?(?P<number>-?\d{1,9})(\.0*)?", re.IGNORECASE
)
_YEAR_FIRST = re.compile(
    r"[^\W\d]{0,2}(\d{4})(?:[-/–._ ]?[QMWHS]|[-/–._])\d.*"
)  # 2030/31, X2030.01.01, 2030Q1
_YEAR_WITHIN = re.compile(r"\D*(?:\d{1,2}\D+){0,2}((?:19|20|21)\d\d)\D*")  # FY2030, Jan 2030, 31/01/2030


class Dated(tuple[float, ...]):
    """Values in the order of some periods. They keep their `source`, so that other periods can be matched later."""

    source: pd.Series


def is_time_heading(heading: object) -> bool:
    words = re.findall(r"[^\W\d_]+", folded(heading))
    return " ".join(words) in {*TIME_WORDS, *YEAR_WORDS, "date", "t", "calendar year", "fishing year"}


def in_period_order(values: Any, where: str, first_period: int, horizon: float | None) -> Any:
    """A Series indexed by year as its values for these periods. Anything else is returned as it is."""
    if not isinstance(values, pd.Series) or horizon is None or not len(values):
        return values
    if any(
        map(is_calendar_year, values.index)
    ):  # a row with neither a year nor a number holds units or a note
        values = values[
            [year_of(at) is not None or not isinstance(v, ProblemError) for at, v in values.items()]
        ]
    labels = list(map(year_of, values.index))
    years = np.array([year for year in labels if year is not None])
    if len(years) < len(labels) and (years >= FIRST_CALENDAR_YEAR).any():
        others = [label for label, year in zip(values.index, labels, strict=True) if year is None]
        raise ProblemError(
            f"{where} is labelled by year, but {briefly_listed(others)} cannot be read as one. Correct or remove that."
        )
    if len(years) < len(labels) or np.array_equal(years, np.arange(len(years))):
        return values
    order = _by_time(values.index, years, where)
    years, by_time = years[order], values.to_numpy()[order]
    calendar = years[0] >= FIRST_CALENDAR_YEAR
    dated = calendar or is_time_heading(values.index.name) or all(map(_names_a_time, values.index))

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
    years = [year for year in map(year_of, values.index) if year is not None]
    if first_period == 0 or len(years) < len(values):
        return in_period_order(values, where, 0, len(values))
    count = max(1, sum(year < first_period for year in years))
    return in_period_order(values, where, first_period - count, count)


def year_of(label: Any) -> int | None:
    if isinstance(label, datetime.date | pd.Period):
        return None if label is pd.NaT else label.year
    if isinstance(label, Real) and not isinstance(label, bool):
        return (
            int(float(label)) if float(label).is_integer() and abs(float(label)) < 10**_MOST_DIGITS else None
        )
    text = label.strip() if isinstance(label, str) else ""
    if counted := _COUNTED.fullmatch(text):
        return int(counted["number"])
    match = _YEAR_FIRST.fullmatch(text) or _YEAR_WITHIN.fullmatch(text)
    return int(match[1]) if match else None


def is_calendar_year(label: Any) -> bool:
    return FIRST_CALENDAR_YEAR <= (year_of(label) or 0) < _LAST_CALENDAR_YEAR


def _names_a_time(label: Any) -> bool:
    """As t3 and "year 3" do, while 3 and R's X3 may only number the rows."""
    counted = _COUNTED.fullmatch(str(label).strip())
    return bool(counted and (counted["word"] or "x").casefold() != "x")


def _by_time(labels: pd.Index, years: np.ndarray, where: str) -> np.ndarray:
    """Within a year, the order is that of dates that start with the year. Any others must be in order already."""
    if len(np.unique(years)) < len(years):
        texts = [str(label).strip() for label in labels]
        if all(map(_YEAR_FIRST.fullmatch, texts)):
            padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(4), text) for text in texts]
            return np.lexsort((np.array(padded), years))
        if (np.diff(years) < 0).any() and not all(map(_COUNTED.fullmatch, texts)):
            raise ProblemError(
                f'{where} has dates such as "{texts[0]}" that are not in order. Sort them, or write them as 2030-01-31.'
            )
    return np.argsort(years, kind="stable")


def _is_regular(years: np.ndarray) -> bool:
    """Whether the periods are all several years long, or all the same part of a year."""
    distinct, counts = np.unique(years, return_counts=True)
    steps = np.unique(np.diff(distinct))
    if counts.max() == 1:
        return len(steps) == 1
    whole_years = counts[1:-1] if len(counts) > 2 else counts.max(keepdims=True)
    return bool((steps == 1).all() and (whole_years == counts.max()).all() and counts[[0, -1]].max() > 1)
