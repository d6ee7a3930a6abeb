"""Which columns of a table hold the year, the catch, the effort and the indices."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from harvestopt.models.arrays import Indices
from harvestopt.models.errors import ProblemError, briefly_listed, listed
from harvestopt.models.files.cells import is_number
from harvestopt.models.files.tables import Table
from harvestopt.models.inputs.dating import TIME_WORDS, YEAR_WORDS


def _set(words: str) -> set[str]:
    return set(words.split())


_WORDS = {
    "index": _set("index indices cpue lpue survey abundance obsi"),
    "catch": _set("catch catches ct landings landing yield removals harvest obsc"),
    "year": YEAR_WORDS,
    "effort": {"effort"},
}
_WHOLE_HEADINGS = {"year": TIME_WORDS, "catch": {"c"}, "index": {"i", "it"}}
_STOCK_SIZES = _set("bt biomass")  # an index only if nothing else is

ERROR_WORDS = _set("se cv sd std stdev stderr err error errors sigma")
_LIMIT_WORDS = _set("lower upper lo hi lwr upr lcl ucl lci uci ci cl conf confidence quantile percentile")
_ABOUT_A_SERIES = ERROR_WORDS | _LIMIT_WORDS | _set("var variance log ln")
_ENDS = _set("low high min max lb ub")  # also in names of places, so they count only first or last
_BOOKKEEPING = _set("row id records month months quarter qtr date timing timei timec hauls tows stations")
_COUNTS = _set("no nr obs n week day u")  # as a whole heading, or after "survey"
_DATE_WORDS = YEAR_WORDS | _set("time timei date dates")
_PRESSURE = _set("fbar fmsy mortality exploitation pressure")
_RATES = _set("rate rates ratio fraction proportion")
_PERCENTILE = re.compile(
    r"(?<![\d.])(2\.5|5|90|95|97\.5)\s*%|(?<![^\W_])[qpluQPLU](0?2\.?5|05|9[05]|97\.?5)\b"
)


def words_in(heading: str) -> list[str]:
    """As in `survey_month`, `Survey month` or `SurveyMonth`."""
    return re.findall(
        r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", heading).casefold()
    )


def _without_units(heading: str) -> str:
    return re.sub(r"[(\[].*[)\]]|/.*|[\s_]per[\s_].*", "", heading, flags=re.IGNORECASE)


def is_no_measure(heading: str) -> bool:
    """Whether it names an error, a confidence limit, a harvest rate or mere bookkeeping, such as a month."""
    every, named = words_in(heading), words_in(_without_units(heading))
    is_limit = _PERCENTILE.search(heading) or (
        "seas" not in every and _ENDS.intersection(every[:1] + every[-1:])
    )
    is_count = " ".join(word for word in named if word != "survey") in _COUNTS and not re.search(
        r"\d", heading
    )
    is_bookkeeping = _BOOKKEEPING.intersection(named[-1:]) or named[:1] in (["unnamed"], ["row"])
    return bool(
        _ABOUT_A_SERIES.intersection(every) or is_limit or is_count or is_bookkeeping
    ) or _is_harvest_rate(heading)


def _is_harvest_rate(heading: str) -> bool:
    named, divisor = words_in(_without_units(heading)), words_in(heading.partition("/")[2])[:1]
    over_the_stock = _WORDS["catch"].intersection(named) and _set("biomass ssb index survey").intersection(
        divisor
    )
    in_words = _RATES.intersection(named) and {"harvest", "fishing"}.intersection(named)
    by_symbol = named[:1] in (["f"], ["hr"]) and _set("f hr index").issuperset(named)
    return bool(_PRESSURE.intersection(named) or over_the_stock or in_words or by_symbol)


def role_of(heading: str) -> str:
    """One of "year", "catch", "index" and "effort", or nothing. Units, and numbers, do not count."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"[(\[].*[)\]]|/.*", "", heading).casefold())
    if is_no_measure(heading):
        return ""
    if words[:1] == ["catch"] and ("rate" in words or "effort" in heading.casefold()):
        return "index"
    if words[:1] == ["survey"] and words[-1] in YEAR_WORDS:
        return "year"
    roles = [role for role, known in _WORDS.items() if known.intersection(words)]
    roles += [role for role, known in _WHOLE_HEADINGS.items() if " ".join(words) in known]
    return next(iter(roles), "")


def is_heading_of(role: str, name: str | None) -> Callable[[str], bool]:
    return lambda heading: heading.casefold() == name.casefold() if name else role_of(heading) == role


def only_column(table: Table, role: str, name: str | None) -> int:
    if name is not None:
        return table.column(name)
    found = [k for k, heading in enumerate(table.headings) if role_of(heading) == role]
    if role == "year" and len(found) > 1:  # "year" beside "season" or "assessment year"
        found = [k for k in found if table.headings[k].casefold() == "year"] or found
    if len(found) != 1:
        headings = [table.headings[k] for k in found] or list(filter(None, table.headings))
        summed = (
            f", or several to add up, as in catch=[{listed(headings[:2])}]"
            if found and role == "catch"
            else ""
        )
        raise ProblemError(
            f"{table.label} has {'several columns' if found else 'no column'} for the {role}"
            f'{":" if found else " among"} {listed(headings[:12])}. Name one, as in {role}="..." or --{role}{summed}.'
        )
    return found[0]


def index_columns(table: Table, free: list[int], *, apart: bool) -> list[int]:
    """Those that are named as indices. Failing that, in a table of their own all that could be; or a lone biomass."""
    candidates = _measures(table, free)
    columns = [k for k in candidates if role_of(table.headings[k]) == "index"]
    if not columns and apart:
        columns = [k for k in candidates if not role_of(table.headings[k])]
    if not columns:
        sizes = [
            k for k in candidates if " ".join(words_in(_without_units(table.headings[k]))) in _STOCK_SIZES
        ]
        columns = sizes if len(sizes) == 1 else []
    return [table.column(table.headings[k]) for k in columns]  # which refuses a repeated heading


def holds_dates(table: Table, column: int, years: Indices) -> bool:
    """Such as a survey's 2003.5, whatever the heading. An index that is not in its date's row is refused."""
    try:
        values = table.numbers(column, gaps=True)
    except ProblemError:  # a column with text in it
        return False
    words, known = set(words_in(table.headings[column])), values[~np.isnan(values)]
    elsewhere = np.flatnonzero((values < years) | (values > years + 1))
    if len(known) < 3 or not len(elsewhere):
        return len(known) >= 3
    if words.isdisjoint(_DATE_WORDS) or known.min() < years.min() or known.max() >= years.max() + 2:
        return False
    if words.isdisjoint({*_WORDS["index"], "timei"}):
        return True
    row = elsewhere[0]
    raise ProblemError(
        f'{table.place(row)}: "{table.headings[column]}" is {values[row]:g} in the row for {years[row]}. Put each '
        "index in the row of its year, or in a table of its own, as indices=; or name it, as in index=."
    )


def effort_column(table: Table, free: list[int]) -> int:
    """For a table with no index."""
    candidates = [table.headings[k] for k in _measures(table, free) if role_of(table.headings[k]) != "catch"]
    efforts = [heading for heading in candidates if role_of(heading) == "effort"]
    if len(efforts) == 1:
        return table.column(efforts[0])
    raise ProblemError(
        f"{table.label} has no abundance index among {briefly_listed(filter(None, table.headings))}. "
        + (f"The candidates are {briefly_listed(candidates)}. " if candidates else "")
        + 'Name its column, as in index="..." or --index; name the effort, as in effort="..." or --effort; '
        "or give a separate table as indices= or --indices."
    )


def _measures(table: Table, free: list[int]) -> list[int]:
    return [
        k
        for k in free
        if table.headings[k]
        and not is_no_measure(table.headings[k])
        and any(map(is_number, table.cells(k)))
        and not _counts_rows(table, k)
    ]


def _counts_rows(table: Table, column: int) -> bool:
    """Whatever its heading: pandas calls the number of a row "index"."""
    with suppress(ProblemError):  # a column with text in it
        values = np.sort(table.numbers(column, gaps=True))
        return len(values) > 3 and values[0].is_integer() and bool((np.diff(values) == 1).all())
    return False
